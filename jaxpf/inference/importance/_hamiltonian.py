"""A Hamiltonian move of every member of a population, by BlackJAX."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxpf._jax import trees
from jaxpf._jax.random import prng
from jaxpf.inference._shared import population_moves
from jaxpf.inference._shared.population import Members
from jaxpf.inference._shared.population_moves import Moves
from jaxpf.proposals._importance.interface import Point

# In units of the population's spread. The mean path is then a quarter of a normal law's orbit.
_NUM_LEAPS, MAX_STEP_SIZE = 8, 0.3
_MIN_STEP_SIZE = 1e-6
# Each member takes its own share of the step size, from this to 1, so that no path is periodic.
_LEAST_JITTER = 0.3
_TARGET_ACCEPTANCE = 0.75
# With nothing accepted, the step size falls to about a fifth.
_ADAPTATION_RATE = 2.0


def has_gradient(evaluate: Callable[[Point], Members], point: Point) -> bool:
    """A callback has none, and a `while_loop` has none in reverse mode."""
    try:
        jax.eval_shape(jax.grad(lambda point: evaluate(point).log_factor), point)
    except Exception:
        # A fault of the likelihood's own was raised by its first evaluation.
        return False
    return True


def move(
    evaluate: Callable[[Point], Members], moves: Moves, step_size: Array, stream: int
) -> tuple[Moves, Float[Array, ""]]:
    """The population after one move, and the step size for the next.

    The move keeps the target even where the gradient is wrong, as it is across a jump.
    """
    from blackjax.mcmc import hmc

    def one(point: Point, half: Int[Array, ""], key: PRNGKeyArray) -> tuple[Point, Array]:
        def at(white: Point) -> Point:
            return point + moves.shape.coloured(white, half)

        def log_density(white: Point) -> Float[Array, ""]:
            return evaluate(at(white)).log_density(moves.power)

        jitter_key, key = jax.random.split(key)
        size: Any = step_size * jax.random.uniform(jitter_key, (), float, _LEAST_JITTER, 1)
        state = hmc.init(jnp.zeros_like(point), log_density)
        kernel = hmc.build_kernel()
        state, info = kernel(key, state, log_density, size, jnp.ones_like(point), _NUM_LEAPS)
        return at(jnp.asarray(state.position)), jnp.asarray(info.is_accepted)

    old = moves.members
    count = len(old.points)
    keys = prng.particle_keys(moves.stream(stream), count)
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        points, is_accepted = jax.vmap(one)(old.points, population_moves.halves(count), keys)
    new = jax.vmap(evaluate)(points)
    # Rounding may differ between the two evaluations, and a point may lie on a cliff.
    is_accepted &= new.log_density(moves.power) > -jnp.inf
    error = jnp.mean(is_accepted.astype(float)) - _TARGET_ACCEPTANCE
    return (
        population_moves.moved_to(moves, trees.where(is_accepted, new, old)),
        jnp.clip(step_size * jnp.exp(_ADAPTATION_RATE * error), _MIN_STEP_SIZE, MAX_STEP_SIZE),
    )
