"""What every filter carries from one observation to the next."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from jaxpf._jax import trees
from jaxpf._jax.random.prng import KeyData
from jaxpf._model import state_space
from jaxpf._model.series import Series
from jaxpf._model.state_space import Step
from jaxpf._model.tick import Tick
from jaxpf.filters._shared import beliefs
from jaxpf.filters._shared.beliefs import Belief

# The leaves of a state that hold the increment, the total, and what rounding took from the total.
SUMS = ("log_likelihood_increment", "_total", "_lost_digits")


class Tangents(eqx.Module):
    """What a state carries besides, if `init` was asked for a score or a smoothed sum."""

    slopes: dict[str, Float[Array, "directions ..."]]
    """Of the state's leaves, by their paths. They are saved in that order: never rename a leaf."""
    score: PyTree
    smoothed_sum: PyTree
    summand: Callable[..., PyTree] | None = eqx.field(static=True)


class FilterState(eqx.Module):
    """A filter, just after the observation at time `t`.

    Its size never changes, and its leaves are plain arrays, so `equinox.tree_serialise_leaves`
    saves it. To load it, pass any state from the same filter and model as the template.

    Attributes:
        t: the index of the latest observation.
        log_likelihood_increment: `log p(ys[t] | ys[:t])`.
        failed_at: the first step at which no particle survived or a weight was NaN, else -1.
    """

    # Saved states are read back by position: never reorder these, or the fields of a belief.
    t: Int[Array, ""]
    log_likelihood_increment: Float[Array, ""]
    failed_at: Int[Array, ""]
    _total: Float[Array, ""]
    _lost_digits: Float[Array, ""]
    _words: KeyData  # Pickles name these fields too.
    _past_observations: PyTree
    _belief: Belief
    _tangents: Tangents | None = eqx.field(default=None, kw_only=True)
    _last_input: trees.Aside[PyTree] = eqx.field(default=trees.Aside(), kw_only=True)

    __setstate__ = trees.unpickle

    @property
    def log_likelihood(self) -> Float[Array, ""]:
        """Of all the observations so far."""
        return self._total - self._lost_digits

    @property
    def filtered(self) -> Any:
        """The law of `xs[t]` given the data so far, with `mean`, `variance` and `quantile`."""
        return beliefs.filtered(self._belief)

    @property
    def belief(self) -> Any:
        """What the filter's `update` last returned."""
        return self._belief

    def with_particles(self, particles: PyTree, log_weights: ArrayLike | None = None) -> Self:
        """The same state with other particles, for `step`, `run` or `forecast` to go on from.

        Args:
            particles: shaped like `filtered.particles`. With memory, each keeps its own past.
            log_weights: up to a constant. By default they stay. The log-likelihood so far does too.
        """
        if self._tangents is not None:
            raise ValueError(
                "This state carries a score or a sum, which would not follow the new particles. "
                "Start without `score` and `summand`."
            )
        belief = beliefs.with_particles(self._belief, particles, log_weights)  # pyright: ignore[reportArgumentType]
        return dataclasses.replace(self, _belief=belief)

    @property
    def score(self) -> Any:
        """The gradient of `log_likelihood_increment` in the model, through all the earlier steps.

        It is shaped like the model, on the parameters' natural scale, and 0 in a frozen one.
        """
        if self._tangents is None or self._tangents.score is None:
            raise ValueError("This state carries no score. Start with init(..., score=True).")
        return self._tangents.score

    @property
    def smoothed_sum(self) -> PyTree:
        """The mean of the sum of `summand` over the steps from 1 to `t`, given the data so far."""
        if self._tangents is None or self._tangents.summand is None:
            raise ValueError("This state carries no sum. Start with init(..., summand=...).")
        return self._tangents.smoothed_sum


def before_start(key_data: KeyData, y: PyTree, memory: int) -> FilterState:
    zero, minus_one = jnp.zeros((), float), jnp.full((), -1, np.int32)
    past = state_space.blank_memory(y, memory)
    return FilterState(minus_one, zero, minus_one, zero, zero, key_data, past, None)


def with_belief(state: FilterState, belief: Belief) -> FilterState:
    return dataclasses.replace(state, _belief=belief)


def with_key(state: FilterState, key_data: KeyData) -> FilterState:
    return dataclasses.replace(state, _words=key_data)


def tangents_of(state: FilterState) -> Tangents | None:
    return state._tangents


def with_tangents(state: FilterState, tangents: Tangents | None) -> FilterState:
    return dataclasses.replace(state, _tangents=tangents)


def last_input_of(state: FilterState) -> PyTree:
    """The latest row of a timeline, unless the state has since been through `jit` or a file."""
    return state._last_input.value


def with_last_input(state: FilterState, row: PyTree) -> FilterState:
    return trees.replaced(state, _last_input=trees.Aside(row))


def with_added(state: FilterState, amount: Float[Array, ""]) -> FilterState:
    """With more in the log-likelihood, but not in its increment."""
    return dataclasses.replace(state, _total=state._total + amount)


def next_tick(state: FilterState, row: Series, is_padding: ArrayLike = False) -> Tick:
    step = Step((state.t + 1).astype(int), row.inputs, None, state._past_observations)
    return Tick(row.ys, step, state._words, jnp.asarray(is_padding))


def after(
    state: FilterState, y: PyTree, belief: Belief, increment: Float[Array, ""]
) -> FilterState:
    """Books one step. The first failure stands, and later steps add nothing to it."""
    t, has_failed = state.t + 1, state.failed_at >= 0
    increment = jnp.where(has_failed, 0, increment)
    failed_at = jnp.where(jnp.isfinite(increment), state.failed_at, t)
    # Kahan's compensated sum keeps float32's digits over millions of steps.
    corrected = increment - state._lost_digits
    total = state._total + corrected
    lost = jnp.where(failed_at >= 0, 0, (total - state._total) - corrected)
    past = state_space.remember(state._past_observations, y)
    return FilterState(t, increment, failed_at, total, lost, state._words, past, belief)


def with_matching_memory(
    state: FilterState, ys: PyTree, *, has_time: bool = False
) -> tuple[FilterState, PyTree]:
    """Counts that arrive one by one may be integers, until one is missing and so a float."""
    past, y = state._past_observations, trees.index(ys, 0) if has_time else ys
    if past is None or trees.describe(trees.index(past, 0)) == trees.describe(y):
        return state, ys
    past, ys = jax.tree.map(trees.as_float, (past, ys))
    return eqx.tree_at(lambda s: s._past_observations, state, past), ys
