"""Moves of one parameter whose prior spans hundreds of orders of magnitude.

If the likelihood levels off, as it does when a variance vanishes, the posterior has a peak and a
distant plain. No gradient leads from one to the other, and tuning learns only the one that it sees.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxpf._jax import trees
from jaxpf.inference._shared.prior import PriorSpace
from jaxpf.inference._shared.unconstrained_space import Point

# Of a chain's steps, where a jump takes the place of another move.
_SHARE_OF_JUMPS = 0.3
# Of the jumps. The rest are steps of a random walk, of any of these sizes.
_SHARE_OF_FRESH_DRAWS, _STEPS = 0.6, (0.1, 0.3, 1.0)
# Of the Laplace law of a fresh draw. One in six goes beyond ±500 on the log scale.
_WIDTH = 4.0
# Callers split the same key for their own draws, into fewer parts than this.
_FOLD = 1000


class Jump(NamedTuple):
    point: Point
    correction: Float[Array, ""]
    """The log-ratio of the proposal's density for the way back to that for this way."""
    is_due: Bool[Array, ""]
    """For a sampler that makes only one move in a step."""
    log_coin: Float[Array, ""]
    """For one that makes this move besides its own."""


class Jumps(NamedTuple):
    centre: Point
    is_vague: Bool[Array, " parameters"]

    @classmethod
    def of(cls, space: PriorSpace) -> "Jumps | None":
        """`None` if it is known that no prior is vague."""
        is_vague = _is_vague(space)
        return (
            cls(space.start(), is_vague)
            if trees.is_traced(is_vague) or np.any(np.asarray(is_vague))
            else None
        )

    def propose(self, point: Point, key: PRNGKeyArray) -> Jump:
        index_key, size_key, noise_key, key = jax.random.split(jax.random.fold_in(key, _FOLD), 4)
        index = jax.random.categorical(index_key, jnp.where(self.is_vague, 0.0, -jnp.inf))
        size = jax.random.choice(size_key, jnp.array(_STEPS, point.dtype))
        noise = jax.random.laplace(noise_key, (), point.dtype)
        kind, turn, coin = jax.random.uniform(key, (3,), point.dtype)
        old, centre, is_fresh = point[index], self.centre[index], kind < _SHARE_OF_FRESH_DRAWS
        return Jump(
            point=point.at[index].set(
                jnp.where(is_fresh, centre + _WIDTH * noise, old + size * noise)
            ),
            correction=jnp.where(is_fresh, jnp.abs(noise) - jnp.abs(old - centre) / _WIDTH, 0),
            is_due=self.is_vague.any() & (turn < _SHARE_OF_JUMPS),
            log_coin=jnp.where(self.is_vague.any(), jnp.log(coin), jnp.inf),
        )


def propose(
    jumps: Jumps | None,
    point: Point,
    key: PRNGKeyArray,
    step: Int[Array, ""],
    num_warmup: Int[Array, ""],
) -> Jump:
    """None is due early in the warm-up, when even a plain of no weight beats a poor start."""
    if jumps is None:
        zero = jnp.zeros((), point.dtype)
        return Jump(point, zero, jnp.array(False), zero + jnp.inf)
    jump = jumps.propose(point, key)
    return jump._replace(is_due=jump.is_due & (step > num_warmup // 3))


@eqx.filter_jit
def _is_vague(space: PriorSpace) -> Bool[Array, " parameters"]:
    return space.joint().is_vague
