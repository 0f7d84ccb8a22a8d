"""A function of two consecutive states, put where a gradient estimator will smooth it."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxpf._jax import trees
from jaxpf._jax.derivatives import autodiff
from jaxpf._jax.vectorise import columns
from jaxpf._model.conditionals import example_particle
from jaxpf._model.particles import Particle
from jaxpf._model.series import Series
from jaxpf._model.state_space import Observation, State, StateSpaceModel, Step, with_past
from jaxpf._model.tick import Tick
from jaxpf.filters._shared.recursion import Recursion
from jaxpf.filters._shared.state import FilterState, next_tick
from jaxpf.gradients import Marginal, Move
from jaxpf.resampling._selection import has_own_derivative

Summand = Callable[[State, State, Observation, Step], PyTree]
"""Given `xs[t-1]`, `xs[t]`, `ys[t]` and the step."""


def zeros(
    summand: Summand, pf: Recursion, model: StateSpaceModel, start: FilterState, row: Series
) -> PyTree:
    """Shaped like one term. Raises unless this filter can smooth it."""
    _check_filter(pf)
    if not callable(summand):
        raise TypeError(f"`summand` must be a function of (previous, x, y, step), not {summand!r}.")
    tick = next_tick(start, row)
    particle = example_particle(model, tick.step)
    try:
        term = jax.eval_shape(lambda: _term(summand, tick, particle.as_parent(), particle.state))
    except TypeError as error:
        error.add_note("`summand` is given (previous, x, y, step), and must return arrays.")
        raise
    if not jax.tree.leaves(term):
        raise ValueError("`summand` must return an array, or a pytree of them, but returned none.")
    return jax.tree.map(jnp.zeros_like, term)


def tilted(summand: Summand, tilts: PyTree, tick: Tick, move: Move, states: State) -> Move:
    """The move, with each pair's term as the slope of its log-density in the tilts."""

    def one(parent: Particle, state: State) -> Float[Array, ""]:
        term = autodiff.stop_gradient(_term(summand, tick, parent, state))
        return sum(map(jnp.sum, jax.tree.leaves(jax.tree.map(jnp.multiply, tilts, term))))  # pyright: ignore[reportReturnType]

    def tilt(parents: Particle) -> Float[Array, " n"]:
        found = jax.vmap(one)(*autodiff.stop_gradient(columns.joined((parents, states))))
        # A filter that starts one step early has parents at time 0, which are no part of the model.
        return autodiff.derivative_of(jnp.where(tick.step.t > 0, found, 0))

    return move._replace(
        log_density=move.log_density + tilt(move.parents),
        log_density_from=lambda others: move.log_density_from(others) + tilt(others),
    )


def _term(summand: Summand, tick: Tick, parent: Particle, state: State) -> PyTree:
    term = summand(*trees.copied((parent.state, state, tick.y, with_past(tick.step, parent.past))))
    return jax.tree.map(lambda x: trees.as_float(x).astype(float), term)


def _check_filter(pf: PyTree) -> None:
    if not hasattr(pf, "gradient"):
        raise ValueError(
            f"{type(getattr(pf, 'pf', pf)).__name__} gives no smoothed sums. ParticleFilter takes "
            "the same model, and `smooth` gives whole paths."
        )
    if has_own_derivative(pf.resampler) or not isinstance(pf.gradient, Marginal | None):
        cause = pf.resampler if has_own_derivative(pf.resampler) else pf.gradient
        raise ValueError(
            f"A smoothed sum is carried as a gradient is, and {type(cause).__name__} may bias it. "
            "Use a resampler such as Systematic(), and leave `gradient` out or use Marginal."
        )
