"""Tells the user, outside `jit`, what went wrong in a run."""

from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jaxpf import _errors
from jaxpf._jax import trees
from jaxpf._model import conditionals, data
from jaxpf._model.conditionals import example_particle
from jaxpf._model.data import Series
from jaxpf._model.state_space import StateSpaceModel
from jaxpf._model.tick import Tick
from jaxpf.distributions._reading import density
from jaxpf.distributions._reading.factorised import Law, inspect
from jaxpf.distributions._reading.kinds import is_discrete
from jaxpf.filters._shared.state import FilterState


def report(
    model: StateSpaceModel, series: Series, value: Float[Array, ""], failed_at: Int[Array, ""]
) -> None:
    if not trees.is_traced((value, failed_at)) and (t := int(failed_at)) >= 0:
        _explain(model, trees.index(series, t), t, float(value))


def report_step(model: StateSpaceModel, row: Series, state: FilterState) -> None:
    if not trees.is_traced(state) and (t := int(state.failed_at)) == int(state.t):
        _explain(model, row, t, float(state.log_likelihood))


def check_counts(model: StateSpaceModel, raw: PyTree, series: Series, axes: int) -> None:
    """Raises if float32 has rounded observations that the model takes as counts."""
    largest = data.largest_rounded_count(raw)
    if largest is None:
        return
    row = trees.index(series, (0,) * axes)
    if _about_observation(model, row, lambda law: any(map(is_discrete, law.parts))):
        raise ValueError(
            f"The data hold counts up to {largest:.0f} as floats, and float32 would round them. "
            'Pass integers, or call jax.config.update("jax_enable_x64", True) first.'
        )


def _explain(model: StateSpaceModel, row: Series, t: int, value: float) -> None:
    if value == -np.inf:
        cause = (
            "no particle could have produced the observation. Check it for errors, use more "
            "particles, or give the observation a wider distribution"
        )
    else:
        _check_partly_missing(model, row, t)
        cause = (
            "the model gave NaN or an infinite density. Look for a negative scale or rate, a "
            "singular covariance, an overflow, or a NaN input"
        )
    _errors.warn(f"The filter failed at step {t}, so the log-likelihood is {value}: {cause}.")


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
        _about_observation(model, row, check)


def _about_observation(
    model: StateSpaceModel, row: Series, ask: Callable[[Law], bool | None]
) -> bool | None:
    def observation() -> Law:
        step = Tick.first(model, trees.index(row, None)).step
        return conditionals.observation(model, example_particle(model, step), step)

    return inspect(observation, ask)
