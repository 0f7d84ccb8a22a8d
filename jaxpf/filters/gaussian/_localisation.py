"""Which entries of an observation may move which entries of the state, and how much."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from jaxpf._jax import trees

Localisation = Float[Array, "states observed"] | tuple[Array, Array]
Neighbours = Int[Array, "states near"]


class Near(NamedTuple):
    """For each entry of the state, some entries of the observation, and their weights."""

    indices: Neighbours
    weights: Float[Array, "states near"]

    def homes(self, size: int) -> tuple[Int[Array, " observed"], Bool[Array, " observed"]]:
        """For each entry of the observation, the first of the state that it moves most, if any."""
        most = jnp.zeros(size, self.weights.dtype).at[self.indices].max(self.weights)
        rows = jnp.arange(len(self.indices), dtype=np.int32)[:, None]
        last = len(rows) - 1
        rows = jnp.where(self.weights == most[self.indices], rows, last)
        return jnp.full(size, last, np.int32).at[self.indices].min(rows), most > 0


def gaspari_cohn(distances: ArrayLike, radius: ArrayLike) -> Float[Array, "..."]:
    """Weights for `localisation`, which fall smoothly from 1, and are 0 from `radius` on.

    This is the function of Gaspari and Cohn (1999), whose half-width is `radius / 2`. It is like a
    normal curve whose standard deviation is 0.27 of the radius. It has a gradient in both.

    Args:
        distances: from each entry of the state to each entry of the observation, in any shape.
    """
    xp = jnp if trees.is_traced((distances, radius)) else np
    distances, radius = xp.asarray(distances), xp.asarray(radius)
    if xp is np and not (np.all(distances >= 0) and np.all(radius > 0)):
        raise ValueError("`distances` must not be negative or NaN, and `radius` must be positive.")
    is_near = distances < radius
    z = 2 * xp.where(is_near, distances, 0) / radius
    inner = 1 + z * z * (-5 / 3 + z * (5 / 8 + z * (1 / 2 - z / 4)))
    # In factors, since the sum of its terms would round to less than 0.
    outer = (2 - z) ** 4 * (z * z + 2 * z - 1 / 2) / (12 * xp.maximum(z, 1))
    return _as_array(xp.where(is_near, xp.where(z <= 1, inner, outer), 0), float)


def as_localisation(given: PyTree) -> Localisation | None:
    if given is None:
        return None
    is_pair = isinstance(given, tuple) and len(given) == 2 and np.ndim(given[0]) == 2
    indices, weights = (_as_array(given[0], None), given[1]) if is_pair else (None, given)
    weights = _as_array(weights, float)
    is_index = indices is None or jnp.issubdtype(indices.dtype, jnp.integer)
    if (
        weights.ndim != 2
        or not is_index
        or (indices is not None and indices.shape != weights.shape)
    ):
        raise ValueError(
            "`localisation` must be a matrix of weights, or a pair of matrices of one shape: "
            f"integer indices, and their weights. It is {trees.describe(given)}."
        )
    if not trees.is_traced(weights) and not np.all(np.abs(np.asarray(weights) - 0.5) <= 0.5 + 1e-6):
        raise ValueError("The weights in `localisation` must lie from 0 to 1.")
    return weights if indices is None else (indices, weights)


def neighbours_in(localisation: Localisation | None) -> Neighbours | None:
    """Where a known matrix is not 0, so that a step need not read it all."""
    if localisation is None or isinstance(localisation, tuple) or trees.is_traced(localisation):
        return None
    is_zero = np.asarray(localisation) == 0
    width = max(int(np.sum(~is_zero, axis=1).max()), 1)
    return _as_array(np.argsort(is_zero, axis=1, kind="stable")[:, :width], np.int32)


def near(localisation: Localisation, neighbours: Neighbours | None, shape: tuple[int, int]) -> Near:
    """`shape` has the numbers of entries in the state and in an observation."""
    is_pair = isinstance(localisation, tuple)
    found = localisation[0].shape if is_pair else localisation.shape
    if found[0] != shape[0] or not (is_pair or found == shape):
        raise ValueError(
            f"`localisation` has the shape {found}, but the state has {shape[0]} entries and an "
            f"observation {shape[1]}. It needs a row for each entry of the flattened state."
        )
    if is_pair:
        return Near(localisation[0].astype(np.int32), localisation[1])
    if neighbours is None:
        return Near(jnp.broadcast_to(np.arange(shape[1], dtype=np.int32), shape), localisation)
    return Near(neighbours, jnp.take_along_axis(localisation, neighbours, axis=1))


def is_sound(localisation: Localisation, found: Near, size: int) -> Bool[Array, ""]:
    """What cannot be checked of traced or edited weights, until they are used."""
    used = jnp.sort(jnp.where(found.weights > 0, found.indices, -1), axis=1)
    is_repeated = (used[:, 1:] == used[:, :-1]) & (used[:, 1:] >= 0)
    whole = localisation[1] if isinstance(localisation, tuple) else localisation
    return (
        jnp.all((found.weights == 0) | ((found.indices >= 0) & (found.indices < size)))
        & jnp.all(found.weights >= 0)
        & ~is_repeated.any()
        & (jnp.count_nonzero(whole) == jnp.count_nonzero(found.weights))
    )


def _as_array(values: PyTree, dtype: PyTree) -> Array:
    """Known values stay known, even under `jit`."""
    with jax.ensure_compile_time_eval():
        return jnp.asarray(values, dtype)
