"""What `fit` returns, and how it judges convergence."""

import enum

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxpf.gradients import AbstractGradient
from jaxpf.inference._shared import summary_table
from jaxpf.inference.fit._refine import Refinement

# In units of log-likelihood. A shortfall of 0.1 is under half a standard error.
_TOLERANCE = 0.1


class Verdict(enum.IntEnum):
    CONVERGED = 0
    FLAT = 1
    LEVEL = 2
    SHORT = 3
    NOISY = 4
    RISING = 5
    FAILED = 6
    INTERRUPTED = 7


_WORDS = {
    Verdict.CONVERGED: "Converged, to about {:.1g} below a maximum.",
    Verdict.FLAT: "Converged, but the maximum is flat or on an edge. The data do not determine the "
    "parameters whose standard error is NaN.",
    Verdict.LEVEL: "Converged, as far as the history shows: it has stopped rising.",
    Verdict.SHORT: "Not converged: this is not a maximum, or is about {:.2g} below one. Fit again "
    "from this model, or take more steps.",
    Verdict.NOISY: "Not converged: the gradient's noise leaves about {:.2g}. Use more particles.",
    Verdict.RISING: "Not converged: the history is still rising. Take more steps.",
    Verdict.FAILED: "Failed: the log-likelihood or its gradient is not finite here. Start from "
    "other values, or use more particles.",
    Verdict.INTERRUPTED: "Interrupted.",
}


class FitResult(eqx.Module):
    """A fitted model.

    Attributes:
        model: the model at the estimates.
        log_likelihood: there, averaged over several runs, and without the log-prior.
        standard_errors: shaped like the model. 0 for a frozen parameter, and NaN where they were
            not computed or the data do not determine the parameter.
        history: the log-likelihood at each step of the optimiser.
        trajectory: the learned parameters at each step, shaped like the model with leaves
            `[steps, ...]`. `None` for a model with more than 20 of them.
        num_skipped: the steps whose value or gradient was not finite.
        shortfall: an estimate of how far the objective is below its local maximum, or NaN.
    """

    model: PyTree
    log_likelihood: Float[Array, ""]
    standard_errors: PyTree
    history: Float[Array, " steps"]
    trajectory: PyTree
    num_skipped: Int[Array, ""]
    shortfall: Float[Array, ""]
    _verdict: Int[Array, ""]
    _choice: Int[Array, ""]
    _estimators: tuple[AbstractGradient | None, ...]
    _names: tuple[str, ...] = eqx.field(static=True)

    @property
    def converged(self) -> Bool[Array, ""]:
        return self._verdict <= int(Verdict.LEVEL)

    @property
    def verdict(self) -> str:
        """Whether the fit converged and, if not, what to do."""
        summary_table.check_single(self._verdict, "fits")
        return _WORDS[Verdict(int(self._verdict))].format(float(self.shortfall))

    @property
    def gradient(self) -> AbstractGradient | None:
        """The estimator that was in use at the end, or `None` for a Kalman filter."""
        summary_table.check_single(self._verdict, "fits")
        return self._estimators[int(self._choice)]

    def summary(self) -> str:
        verdict = self.verdict
        columns = {"estimate": self.model, "standard error": self.standard_errors}
        facts = f"log-likelihood {self.log_likelihood:.2f}, after {len(self.history)} steps"
        facts += f", of which {int(self.num_skipped)} were skipped" * bool(self.num_skipped)
        facts += f", with {type(self.gradient).__name__} gradients" * bool(self.gradient)
        return f"{summary_table.table(self.model, self._names, columns)}\n{facts}\n{verdict}"


def by_curvature(state: Refinement, is_flat: Array, curves_upwards: Array) -> Int[Array, ""]:
    is_near = (state.shortfall < _TOLERANCE) & (state.num_settled > 0) & ~curves_upwards
    is_noisy = (state.noise > _TOLERANCE / 2) & (state.shortfall < 4 * state.noise)
    return jnp.select(
        [is_noisy, ~is_near, is_flat],
        [int(Verdict.NOISY), int(Verdict.SHORT), int(Verdict.FLAT)],
        int(Verdict.CONVERGED),
    )


def by_history(history: Float[Array, " steps"]) -> Int[Array, ""]:
    """Compares the last quarter of the history with the one before."""
    size = max(len(history) // 4, 1)
    history = jnp.where(jnp.isfinite(history), history, jnp.nan)
    before, last = history[-2 * size : -size], history[-size:]
    # Differences of neighbours measure the noise, and not the trend.
    error = jnp.nanstd(jnp.diff(last)) / size**0.5
    is_level = jnp.abs(jnp.nanmean(last) - jnp.nanmean(before)) < _TOLERANCE + 2 * error
    return jnp.where(is_level, int(Verdict.LEVEL), int(Verdict.RISING))
