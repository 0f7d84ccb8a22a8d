"""What every filter carries from one observation to the next."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree, UInt32

from jaxpf import _model, _tree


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
    _words: UInt32[Array, "2"]
    _past_observations: PyTree
    _belief: Any

    @property
    def log_likelihood(self) -> Float[Array, ""]:
        """Of all the observations so far."""
        return self._total - self._lost_digits

    @property
    def filtered(self) -> Any:
        """The law of `xs[t]` given `ys[:t+1]`, with `mean()`, `variance()` and `quantile(q)`."""
        return self._belief.filtered()


def before_start(words: UInt32[Array, "2"], y: PyTree, memory: int) -> FilterState:
    zero, minus_one = jnp.zeros((), float), jnp.full((), -1, np.int32)
    past = _model.blank_memory(y, memory)
    return FilterState(minus_one, zero, minus_one, zero, zero, words, past, None)


def next_step(state: FilterState, input: PyTree) -> _model.Step:
    return _model.Step((state.t + 1).astype(int), input, None, state._past_observations)


def after(state: FilterState, y: PyTree, belief: Any, increment: Float[Array, ""]) -> FilterState:
    """Books one step. The first failure stands, and later steps add nothing to it."""
    t, has_failed = state.t + 1, state.failed_at >= 0
    increment = jnp.where(has_failed, 0, increment)
    failed_at = jnp.where(jnp.isfinite(increment), state.failed_at, t)
    # Kahan's compensated sum keeps float32's digits over millions of steps.
    corrected = increment - state._lost_digits
    total = state._total + corrected
    lost = jnp.where(failed_at >= 0, 0, (total - state._total) - corrected)
    past = _model.remember(state._past_observations, y)
    return FilterState(t, increment, failed_at, total, lost, state._words, past, belief)


def with_belief(state: FilterState, belief: Any) -> FilterState:
    return eqx.tree_at(lambda s: s._belief, state, belief, is_leaf=lambda node: node is None)


def with_matching_memory(state: FilterState, y: PyTree) -> tuple[FilterState, PyTree]:
    """Counts that arrive one by one may be integers, until one is missing and so a float."""
    past = state._past_observations
    if past is None or _tree.describe(_tree.index(past, 0)) == _tree.describe(y):
        return state, y
    past, y = jax.tree.map(_tree.as_float, (past, y))
    return eqx.tree_at(lambda s: s._past_observations, state, past), y
