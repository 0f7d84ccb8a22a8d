"""What a smoothing method is given, and what it must provide."""

import abc
from typing import NamedTuple

import equinox as eqx
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jaxpf import _errors
from jaxpf._jax import trees
from jaxpf._model.state_space import StateSpaceModel, Step
from jaxpf._model.weighted_sample import WeightedSample
from jaxpf.gradients import AbstractGradient


class History(NamedTuple):
    """A run of a particle filter. Every array has time first.

    Attributes:
        particles: leaves `[T, N, ...]`.
        past_states: each particle's own `step.past_states`, or `None`.
        log_weights: normalised.
        ancestors: the index at `t-1` of each particle's parent. `None` if the resampler has none.
        steps: what the model was told at each time, but for `past_states`.
    """

    model: StateSpaceModel
    ys: PyTree
    steps: Step
    particles: PyTree
    past_states: PyTree
    log_weights: Float[Array, "time particles"]
    ancestors: Int[Array, "time particles"] | None

    def lineage(self) -> Int[Array, "time particles"]:
        """`ancestors`, or an error if there are none."""
        if self.ancestors is None:
            raise ValueError(
                "There are no ancestors to trace: the resampler makes new particles, or the "
                "filter's `update` gives none. Use BackwardSampling(exact=True), a resampler that "
                "picks indices, or a filter with a method `smooth` of its own."
            )
        return self.ancestors


class SmoothingResult(WeightedSample):
    """The law of each state given all the data, as a weighted sample with leaves `[T, M, ...]`.

    Attributes:
        distinct_ancestors: how many different filter particles the sample rests on at each time.
            Where it is small, the sample is degenerate, however large M is, and a bare call warns.
            Where the filter's particles are all alike, it counts them all.
        log_likelihood, failed_at: of the filter's run.
        method: the method that ran.
    """

    distinct_ancestors: Int[Array, " time"]
    log_likelihood: Float[Array, ""]
    failed_at: Int[Array, ""]
    method: "AbstractSmoother"
    _remedy: str = eqx.field(static=True, default="", kw_only=True, repr=False)
    """For paths that have collapsed."""

    __setstate__ = trees.unpickle

    def draw(self, num_draws: int, *, key: PRNGKeyArray) -> PyTree:
        """Equally weighted draws, with leaves `[T, num_draws, ...]`.

        They are whole paths, except from `FixedLag`, which warns: its draws are right at each time
        alone, and say nothing of how two times go together.
        """
        if not self.method._gives_paths(self.log_weights.shape[-2]):  # noqa: SLF001
            _errors.warn(
                f"{type(self.method).__name__} does not draw the times jointly, so these draws are "
                "not paths: each time is right alone, but changes, sums and peaks over time are "
                "not. For paths, smooth with BackwardSampling() or Genealogy()."
            )
        return super().draw(num_draws, key=key)


class AbstractSmoother(eqx.Module):
    """Chooses, at each time, among the filter's particles."""

    @abc.abstractmethod
    def select(
        self, key: PRNGKeyArray, history: History
    ) -> tuple[Int[Array, "time paths"], Float[Array, "time paths"]]:
        """The indices of the chosen particles, and their normalised log-weights."""

    def gradient_for(self, gradient: AbstractGradient | None) -> AbstractGradient | None:
        """The estimator that the filter must use, for this method's derivatives to be right."""
        return gradient

    def _gives_paths(self, length: int) -> bool:
        return True
