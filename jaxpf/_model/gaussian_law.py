"""What the Kalman filters give where the others give a weighted sample."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from jaxpf._jax.numerics.square_roots import clipped_root, product
from jaxpf._jax.random import prng
from jaxpf._model import frames
from jaxpf._model.weighted_sample import NOTHING_KEPT, as_levels


class GaussianLaw(frames.Labelled):
    """A normal law, or one for each time, with the summaries of a weighted sample.

    Attributes:
        location: the mean, shaped like the state.
        covariance: of the state's leaves, flattened and joined in order.
    """

    location: PyTree
    covariance: Float[Array, "*time d d"]

    def mean(self) -> PyTree:
        """Of each component, shaped like the state after any axis of time."""
        if self.location is None:
            raise ValueError(NOTHING_KEPT)
        return self.location

    def variance(self) -> PyTree:
        """Of each component, shaped like the mean."""
        self.mean()
        return self._unflatten(jnp.diagonal(self.covariance, axis1=-2, axis2=-1))

    def quantile(self, q: ArrayLike | list[float] | tuple[float, ...]) -> PyTree:
        """Of each component. Several values of `q` give a new leading axis."""
        at = functools.partial(_quantiles, as_levels(q))
        return jax.tree.map(at, self.mean(), self.variance())

    def draw(self, num_draws: int, *, key: PRNGKeyArray) -> PyTree:
        """Draws with leaves `[..., num_draws, *shape]`, independent from one time to the next."""
        mean, (*time, size, _) = self.mean(), self.covariance.shape
        noise = jax.random.normal(prng.batchable(key), (*time, num_draws, size), float)
        offsets = self._unflatten(product(noise, clipped_root(self.covariance).mT))
        return jax.tree.map(lambda m, x: jnp.expand_dims(m, len(time)) + x, mean, offsets)

    def to_frame(self, quantiles: Sequence[float] = (0.025, 0.5, 0.975)) -> Any:
        """A pandas table of the mean, `sd` and quantiles, with a row for each time.

        A state with several entries has a level of columns for their names. The index is that of
        the data or their timeline, unless the result has been through `jit` or `vmap`.
        """
        self.mean()
        return frames.of_law(self, self.covariance.ndim - 2, quantiles)

    def _unflatten(self, flat: Float[Array, "... d"]) -> PyTree:
        leaves, structure = jax.tree.flatten(self.location)
        shapes = [leaf.shape[self.covariance.ndim - 2 :] for leaf in leaves]
        pieces = jnp.split(flat, np.cumsum([math.prod(s) for s in shapes])[:-1], axis=-1)
        pairs = zip(pieces, shapes, strict=True)
        return jax.tree.unflatten(structure, [x.reshape(flat.shape[:-1] + s) for x, s in pairs])


@jax.jit
def _quantiles(levels: Array, mean: Array, variance: Array) -> Array:
    scale = jnp.where(variance <= 0, 0, jnp.sqrt(jnp.where(variance <= 0, 1, variance)))
    at = jax.vmap(lambda z: mean + jnp.where(scale == 0, 0, z) * scale)(ndtri(levels).ravel())
    return at.reshape(levels.shape + mean.shape)
