"""The derivative rules of a run, as a filter calls them. None of them changes a value."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray, PyTree

from jaxpf._differentiation import lost_noise, one_pass, retrace
from jaxpf._differentiation.backward_pass import Outcome, replayed_scan
from jaxpf._differentiation.custom_jvp import Mode
from jaxpf._differentiation.plan import Plan, Treatment
from jaxpf._differentiation.window import Window, forgetting
from jaxpf._jax import trees
from jaxpf._jax.derivatives import autodiff
from jaxpf._jax.speed import factoring
from jaxpf._model.particles import Ancestors, Cloud, LogWeights, Moved, Parents
from jaxpf._model.state_space import State, StateSpaceModel
from jaxpf._model.tick import Tick
from jaxpf.distributions import Simulator
from jaxpf.distributions._reading import draws

T = TypeVar("T")


class Derivatives(NamedTuple):
    mode: Mode
    plan: Plan
    known: tuple[PyTree, PyTree] | None = None
    """In a replay, the belief that this step came to, and its extra output: the ancestors."""

    is_unused: Bool[ArrayLike, ""] = False
    """Whether a stored step is padding."""

    @property
    def is_reverse(self) -> bool:
        return self.mode in ("reverse", "stored")

    def gated(
        self, model: StateSpaceModel, belief: T, is_unused: Bool[Array, ""], has_failed: Array
    ) -> tuple["Derivatives", StateSpaceModel, T]:
        """Padding may hold anything, and a zero cotangent times NaN is NaN."""
        if self.mode == "stored":
            belief = autodiff.differentiate_if(~is_unused & ~has_failed, belief)
            return self._replace(is_unused=is_unused), model, belief
        if self.mode == "reverse":
            model, belief = autodiff.differentiate_if(~is_unused, (model, belief))
        return self, model, belief

    def scan(
        self,
        step: Callable[..., Outcome[T]],
        given: PyTree,
        record: Callable[[T, PyTree], PyTree],
        first: Outcome[T],
        rows: PyTree,
        *,
        is_early: bool,
    ) -> tuple[T, PyTree]:
        """Takes `step(derivatives, given, carry, row, known)` over the rows that follow `first`.

        `first` is the outcome of the first row, or if it `is_early`, comes before them all.
        """
        if trees.length(rows) == 1 and not is_early:
            return first[0], trees.repeat(record(*first), 1)

        def body(carry: T, row: PyTree) -> tuple[T, PyTree]:
            outcome = step(self, given, carry, row)
            return outcome[0], record(*outcome)

        def forward() -> tuple[T, PyTree]:
            if is_early:
                return lax.scan(body, first[0], rows)
            if self.mode == "stored":
                carry, rest = lax.scan(body, first[0], trees.index(rows, slice(1, None)))
                return carry, trees.prepend(record(*first), rest)
            return trees.scan_in_place(body, first[0], record(*first), rows)

        def replayed() -> tuple[T, PyTree]:
            fixed = self._replace(mode="value"), autodiff.stop_gradient(given)
            steps = functools.partial(step, *fixed), functools.partial(step, self, given)
            if is_early:
                return replayed_scan(*steps, record, first, rows)
            carry, rest = replayed_scan(*steps, record, first, trees.index(rows, slice(1, None)))
            return carry, trees.prepend(record(*first), rest)

        return factoring.once(replayed if self.mode == "reverse" else forward)

    def draw(
        self, law: Simulator, tick: Tick, key: PRNGKeyArray
    ) -> tuple[State, Float[Array, "..."]]:
        """A draw, and a log-weight that has its score's derivative: 0, or NaN if it is faulty."""
        state, score = draws.from_noise(
            law, key, scored=self.mode != "value", summed=tick.summed_scores
        )
        return state, jnp.where(jnp.isnan(score), jnp.nan, autodiff.derivative_of(score))

    def ancestors(self, pick: Callable[[], Ancestors]) -> Ancestors:
        return pick() if self.known is None else self.known[1]

    def cloud(self, moved: Moved, window: Window | None) -> Cloud:
        return Cloud.of(*moved, window, self.known and self.known[0])

    def normalised(self, cloud: Cloud) -> Cloud:
        """The cloud, with the derivative of its total moved into its weights."""
        log_weights = cloud.raw_log_weights - autodiff.derivative_of(cloud.log_total)
        total = lax.stop_gradient(cloud.total)
        return dataclasses.replace(cloud, raw_log_weights=log_weights, total=total)

    def inherited(self, log_weights: LogWeights) -> LogWeights:
        """The offspring's log-weights, with as much of their derivative as the estimator keeps."""
        if self.plan.estimator is None:
            return log_weights
        kept = autodiff.derivative_of(self.plan.estimator.inherited(log_weights))
        return lax.stop_gradient(log_weights) + kept

    def with_window(self, cloud: Cloud) -> Cloud:
        """A cloud from an early start or an earlier run, ready for this one."""
        if self.plan.lag is None or cloud.window is not None:
            return cloud
        window = Window.first(self.plan, cloud.particles, is_held=False)
        return dataclasses.replace(cloud, window=window)

    def forgetting(self, cloud: Cloud) -> Cloud:
        """The normalised cloud, without the old terms of its gradient if they are due to go."""
        if self.plan.lag is None or cloud.window.mark is None:
            return cloud
        return forgetting(cloud, self.plan.lag)

    def by_densities(
        self, model: StateSpaceModel, parents: Parents, noise: list[Array], cloud: Cloud, tick: Tick
    ) -> Cloud:
        """Children with no derivatives, given those of their densities, however they were moved."""
        moved = cloud.particles, cloud.raw_log_weights
        args = model, parents, noise, tick
        moved = retrace.with_derivatives(self.plan, self.is_reverse, moved, None, *args)
        return dataclasses.replace(Cloud.of(*moved), ess=cloud.ess)

    def through(
        self,
        move: Callable[..., Moved],
        model: StateSpaceModel,
        parents: Parents,
        noise: list[Array],
        tick: Tick,
    ) -> tuple[Moved, Window | None]:
        """`move(model, parents, noise, tick)`, with the derivatives of the plan."""
        args = model, parents, noise, tick
        in_one_pass = functools.partial(one_pass.moved_with_derivatives, self.plan, self.is_unused)
        if self.mode == "value":
            moved = move(*args)
            return moved, self._window(model, parents, moved, tick)
        if self.mode == "stored" and not (self.plan.followable and parents.window):
            moved = in_one_pass({}, *args)
            window = self._window(model, parents, autodiff.stop_gradient(moved), tick)
            return lost_noise.checked(self.plan, model, parents, moved, tick), window
        if self.known is None:
            # The outputs too, for a traced value that the model closes over.
            moved = autodiff.stop_gradient(move(*autodiff.stop_gradient(args)))
        else:
            moved = self.known[0].particles, self.known[0].raw_log_weights
        window = self._window(model, parents, moved, tick)
        if self.mode == "stored" and window:
            moved = in_one_pass(window.followed, *args)
        else:
            moved = retrace.with_derivatives(self.plan, self.is_reverse, moved, window, *args)
        return lost_noise.checked(self.plan, model, parents, moved, tick), window

    def _window(
        self, model: StateSpaceModel, parents: Parents, moved: Moved, tick: Tick
    ) -> Window | None:
        if parents.window is None:
            is_held = set(self.plan.initial) == {Treatment.HELD}
            has_window = self.plan.lag is not None
            return Window.first(self.plan, moved[0], is_held=is_held) if has_window else None
        read = functools.partial(parents.window.read, self.plan, model, parents, moved, tick)
        return (self.known[0].window if self.known else read()).marked(self.plan, parents)
