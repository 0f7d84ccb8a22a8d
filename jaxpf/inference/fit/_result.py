"""What `fit` returns."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxpf._jax import trees
from jaxpf._model import frames, parameters
from jaxpf.gradients import AbstractGradient
from jaxpf.inference._shared import summary_table
from jaxpf.inference.fit import _advice
from jaxpf.inference.fit._verdict import SUCCESSES, Verdict

# Two starts agree if their log-likelihoods are as close as a converged one is to its maximum.
_AGREEMENT = 1.0
_SWITCHED = " The plain filter was too noisy, so the fit went on with a TwistedFilter."


class FitResult(eqx.Module):
    """A fitted model.

    Attributes:
        model: the model at the estimates.
        log_likelihood: there, averaged over several runs, and without the log-prior.
        standard_errors: shaped like the model. 0 for a frozen parameter, and NaN where they were
            not computed or the data do not determine the parameter.
        history: the log-likelihood at each step of the optimiser.
        trajectory: the learned parameters at each step, shaped like the model with leaves
            `[steps, ...]`. `None` for a model with too many for standard errors by default.
        num_skipped: the steps whose value or gradient was not finite.
        shortfall: an estimate of how far the objective is below its local maximum, or NaN.
        num_particles: how many the fit ended with, or `None` for a Kalman filter.
        starts: with several starts, the result from each. This one is the best of them.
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
    # A pickle may lack these.
    num_particles: Int[Array, ""] | None = None
    starts: tuple["FitResult", ...] = ()
    _loss: Float[Array, ""] | None = None
    _growth: Float[Array, ""] | None = None
    _edges: PyTree = None
    _gain: Float[Array, ""] | None = None
    _is_switched: bool = eqx.field(static=True, default=False)
    _level: PyTree = None
    _options: tuple[str, ...] = eqx.field(static=True, default=())
    _caveat: str = eqx.field(static=True, default="", repr=False)

    __setstate__ = trees.unpickle

    @property
    def converged(self) -> Bool[Array, ""]:
        """Whether the exact log-likelihood is within about 1 of a local maximum.

        Without standard errors, it says only that the history has levelled off. With an
        approximate filter, it speaks of the limit of that filter's likelihood as N grows.
        """
        return jnp.isin(self._verdict, np.array(SUCCESSES, np.int32))

    @property
    def verdict(self) -> str:
        """Whether the fit converged and, if not, what to do."""
        summary_table.check_single(self._verdict, "fits")
        facts = _advice.Facts(
            shortfall=float(self.shortfall),
            loss=float(0 if self._loss is None else self._loss),
            growth=None if self._growth is None else float(self._growth),
            num_particles=None if self.num_particles is None else int(self.num_particles),
            options=self._options,
        )
        words = _advice.words(Verdict(int(self._verdict)), facts)
        words += _listed("At the edge of its range", self._edges)
        words += _listed("Level for a long way, as the others follow", self._level)
        return f"{words}{_SWITCHED * self._is_switched} {self._caveat}".rstrip()

    @property
    def gradient(self) -> AbstractGradient | None:
        """The estimator that was in use at the end, or `None` for a Kalman filter."""
        summary_table.check_single(self._verdict, "fits")
        return self._estimators[int(self._choice)]

    def summary(self) -> str:
        """A table of the estimates and their standard errors, with the verdict."""
        verdict = self.verdict
        columns = {"estimate": self.model}
        columns |= {"standard error": self.standard_errors} if self._has_curvature else {}
        facts = f"log-likelihood {self.log_likelihood:.2f}, after {len(self.history)} steps"
        facts += f", of which {int(self.num_skipped)} were skipped" * bool(self.num_skipped)
        if self.num_particles is not None:
            facts += f", {int(self.num_particles):,} particles"
        if self._gain is not None:
            facts += f", twisted for a gain of {float(self._gain):.2g}"
        facts += f", with {type(self.gradient).__name__} gradients" * bool(self.gradient)
        table = summary_table.table(self.model, self._names, columns)
        return f"{self._table_of_starts()}{table}\n{facts}\n{verdict}"

    def to_frame(self) -> Any:
        """A pandas table with a row for each estimated number, and its standard error."""
        summary_table.check_single(self._verdict, "fits")
        columns = {"estimate": self.model, "standard_error": self.standard_errors}
        table = {what: summary_table.numbers(x, self._names) for what, x in columns.items()}
        return frames.pandas().DataFrame(table).rename_axis("parameter")

    @property
    def _has_curvature(self) -> bool:
        return not np.isnan(self.shortfall)

    def _table_of_starts(self) -> str:
        if not self.starts:
            return ""
        columns = {f"start {i}": each.model for i, each in enumerate(self.starts)}
        values = np.array([each.log_likelihood for each in self.starts])
        rows = [
            ["log-likelihood", *(f"{value:.2f}" for value in values)],
            ["converged", *("yes" if each.converged else "no" for each in self.starts)],
        ]
        count = np.sum(np.abs(values - float(self.log_likelihood)) < _AGREEMENT)
        return (
            f"{summary_table.table(self.model, self._names, columns, rows)}\n"
            f"{count} of {len(values)} starts end within {_AGREEMENT:g} of the best, which is:\n\n"
        )


def was_interrupted(result: FitResult) -> bool:
    return int(result._verdict) == Verdict.INTERRUPTED  # noqa: SLF001


def _listed(what: str, flags: PyTree) -> str:
    names = [
        d.name + (str(list(map(int, index))) if len(index) else "")
        for d, own in parameters.declared(flags)
        for index in np.argwhere(np.asarray(own))
    ]
    return f" {what}: {', '.join(names)}." * bool(names)
