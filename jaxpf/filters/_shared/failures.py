"""Tells the user, outside `jit`, what went wrong in a run."""

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from jaxpf import _errors
from jaxpf._data import observation_law
from jaxpf._jax import trees
from jaxpf._model.series import Series
from jaxpf._model.state_space import StateSpaceModel
from jaxpf.distributions._reading import density
from jaxpf.distributions._reading.factorised import Law
from jaxpf.distributions._reading.kinds import is_discrete
from jaxpf.filters._shared.state import FilterState


def report(
    model: StateSpaceModel,
    series: Series,
    value: Float[Array, ""],
    failed_at: Int[Array, ""],
    earlier: FilterState | None = None,
) -> None:
    """`earlier` is the state that the run went on from. A failure of its own has been reported."""
    if trees.is_traced((value, failed_at)):
        return
    first = 0 if earlier is None else int(earlier.t) + 1
    if (t := int(failed_at)) >= first:
        _explain(model, trees.index(series, t - first), t, float(value))


def is_nan(value: Float[Array, ""]) -> bool:
    return not trees.is_traced(value) and bool(np.isnan(value))


def report_step(model: StateSpaceModel, row: Series, state: FilterState) -> None:
    if not trees.is_traced(state) and (t := int(state.failed_at)) == int(state.t):
        _explain(model, row, t, float(state.log_likelihood))


def _explain(model: StateSpaceModel, row: Series, t: int, value: float) -> None:
    if fault := _impossible_count(model, row):
        cause = fault
    elif value == -np.inf:
        cause = (
            "no particle could have produced the observation. Check it for errors, use more "
            "particles, or give the observation a wider distribution"
        )
    else:
        _check_partly_missing(model, row, t)
        cause = (
            "the model gave NaN or an infinite density. Look for a negative scale or rate, a "
            "singular covariance, an overflow, a NaN input, or a proposal's Delta that disagrees "
            "with the model's"
        )
    _errors.warn(
        f"The filter failed at step {t}, so the log-likelihood is {value}: {cause}.",
        _errors.OutcomeWarning,
    )


def _impossible_count(model: StateSpaceModel, row: Series) -> str | None:
    def find(law: Law) -> str | None:
        pieces = law.split(row.ys, "each observation")
        for label, part, piece in zip(law.labels, law.parts, pieces, strict=True):
            y = np.concatenate([np.ravel(x).astype(float) for x in jax.tree.leaves(piece)])
            lowest = getattr(getattr(part, "support", None), "lower_bound", 0)
            is_negative = (y < 0) & (isinstance(lowest, int | float) and lowest >= 0)
            if (wrong := y[(y % 1 > 0) | is_negative]).size and is_discrete(part):
                return (
                    f"the observation holds {wrong[0]:g}, but {label} describes counts, which are "
                    "whole numbers and not negative. Correct it, or mark it missing with NaN"
                )
        return None

    return None if trees.is_traced(row.ys) else observation_law.ask(model, row, find)


def _check_partly_missing(model: StateSpaceModel, row: Series, t: int) -> None:
    def check(law: Law) -> None:
        pieces = law.split(row.ys, "each observation")
        for label, part, piece in zip(law.labels, law.parts, pieces, strict=True):
            missing = np.concatenate([np.isnan(x).ravel() for x in jax.tree.leaves(piece)])
            is_partial = missing.any() and not missing.all()
            if is_partial and not density.can_marginalise(part) and density.is_joint(part, piece):
                raise ValueError(
                    f"The observation at step {t} is partly missing, but {label} is a joint "
                    f"{type(part).__name__} whose marginals are not known. Mark the whole of it "
                    "missing, or use independent components or a MultivariateNormal."
                )

    if not trees.is_traced(row.ys):
        observation_law.ask(model, row, check)
