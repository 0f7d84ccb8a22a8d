import functools
import numbers

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jaxpf._jax.derivatives import autodiff
from jaxpf._jax.random import prng
from jaxpf.gradients._interface import AbstractGradient, Move

_MAX_UNROLLED = 4


class Marginal(AbstractGradient):
    """Holds the states fixed, and averages each one's score over `num_parents` possible parents.

    Always consistent. With two or more parents the variance grows like T, not T², which needs a
    transition density and no `state_memory`. Costs O(N × num_parents) a step, and O(N) memory.

    1 is Fisher's identity along the genealogy, and reparameterises any part that has no density.
    2 is akin to PaRIS (Olsson and Westerborn, 2017). More parents help a state with many
    dimensions. N or more is the O(N²) estimator of Poyiadjis, Doucet and Singh (2011).
    """

    num_parents: int = eqx.field(static=True, default=2)

    def __check_init__(self) -> None:
        if not isinstance(self.num_parents, numbers.Integral) or self.num_parents < 1:
            raise ValueError(
                f"Marginal's `num_parents` must be a positive integer, but is {self.num_parents!r}."
            )

    @property
    def holds_states(self) -> bool:
        return True

    @property
    def num_other_parents(self) -> int:
        return self.num_parents - 1

    def moved(self, key: PRNGKeyArray, move: Move) -> Float[Array, " n"]:
        own = move.log_weights + move.log_density
        shifts = self._shifts(key, len(own))
        if len(shifts) == 0:
            return own

        def other(shift: Int[Array, ""]) -> Float[Array, " n"]:
            parents, log_weights = _rolled((move.parents, move.log_weights), shift)
            return log_weights + move.log_density_from(parents)

        if len(shifts) == 1:
            return _mixed(own, other(shifts[0]))
        # What follows has the derivatives of logsumexp over the candidates, and skips its value.
        if len(shifts) < _MAX_UNROLLED:
            candidates = [own, *map(other, shifts)]
            top = lax.stop_gradient(functools.reduce(jnp.maximum, candidates))
            total = functools.reduce(jnp.add, [_share(c, top) for c in candidates])
        else:
            top, _ = lax.scan(
                lambda top, shift: (jnp.maximum(top, lax.stop_gradient(other(shift))), None),
                lax.stop_gradient(own),
                shifts,
            )
            term = jax.checkpoint(lambda shift: _share(other(shift), top))  # pyright: ignore[reportPrivateImportUsage]
            total, _ = lax.scan(lambda t, shift: (t + term(shift), None), _share(own, top), shifts)
        return jnp.log1p(autodiff.derivative_of(total / lax.stop_gradient(_positive(total))))

    def _shifts(self, key: PRNGKeyArray, size: int) -> Int[Array, " others"]:
        """Rolling the parents by a uniform shift offers each particle a uniform other parent."""
        if self.num_parents >= size:
            return jnp.arange(1, size, dtype=jnp.int32)
        key = prng.particle_keys(jax.random.key_data(key), 1)[0]
        bits = jax.random.bits(key, (self.num_parents - 1,), jnp.uint32)
        return (bits % size).astype(jnp.int32)


def _rolled(tree: PyTree, shift: Int[Array, ""]) -> PyTree:
    """Moves the leading axis round by `0 <= shift <= n` places."""

    def rolled(x: Array) -> Array:
        # XLA would join two vectors inside the kernel that reads them, one number at a time.
        doubled = jnp.concatenate([x[None], x[None]], axis=1)
        return lax.dynamic_slice_in_dim(doubled, shift, len(x), 1, allow_negative_indices=False)[0]

    return jax.tree.map(rolled, tree)


def _mixed(own: Float[Array, " n"], other: Float[Array, " n"]) -> Float[Array, " n"]:
    """The derivatives of `logaddexp`, for one exponential. A share of 0 has none, not even NaN."""
    share = 1 / (1 + jnp.exp(lax.stop_gradient(own - other)))
    share = jnp.where(jnp.isnan(share), 0, share)
    own, other = (
        jnp.where(share == unused, 1, jnp.exp(autodiff.derivative_of(x)))
        for x, unused in ((own, 1), (other, 0))
    )
    return jnp.log1p(autodiff.derivative_of((1 - share) * own + share * other))


def _share(candidate: Float[Array, " n"], top: Float[Array, " n"]) -> Float[Array, " n"]:
    """`exp(candidate - top)`. A share of 0 has no derivative, not even NaN."""
    value = lax.stop_gradient(candidate)
    share = jnp.where(value == -jnp.inf, 0, jnp.exp(value - top))
    return share * jnp.exp(jnp.where(share == 0, 0, autodiff.derivative_of(candidate)))


def _positive(total: Float[Array, " n"]) -> Float[Array, " n"]:
    return jnp.where(total == 0, 1, total)
