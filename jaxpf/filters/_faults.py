"""Tells the user, outside `jit`, what went wrong in a run."""

import sys
import traceback
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jaxpf import _data, _tree
from jaxpf._model import Step, blank_memory
from jaxpf.distributions import _density
from jaxpf.distributions._law import Law, inspect
from jaxpf.distributions._structure import is_discrete
from jaxpf.filters._state import FilterState


def report(
    model: Any, ys: PyTree, inputs: PyTree, value: Float[Array, ""], failed_at: Int[Array, ""]
) -> None:
    if not _tree.is_traced((value, failed_at)) and (t := int(failed_at)) >= 0:
        _explain(model, *_tree.index((ys, inputs), t), t, float(value))


def report_step(model: Any, y: PyTree, input: PyTree, state: FilterState) -> None:
    if not _tree.is_traced(state) and (t := int(state.failed_at)) == int(state.t):
        _explain(model, y, input, t, float(state.log_likelihood))


def check_counts(model: Any, raw: Any, clean: tuple[PyTree, PyTree], axes: int) -> None:
    """Raises if float32 has rounded observations that the model takes as counts."""
    largest = _data.largest_rounded_count(raw)
    if largest is None:
        return
    y, input = _tree.index(clean, (0,) * axes)
    if _about_observation(model, y, input, lambda law: any(map(is_discrete, law.parts))):
        raise ValueError(
            f"The data hold counts up to {largest:.0f} as floats, and float32 would round them. "
            'Pass integers, or call jax.config.update("jax_enable_x64", True) first.'
        )


def _explain(model: Any, y: PyTree, input: PyTree, t: int, value: float) -> None:
    if value == -np.inf:
        cause = (
            "no particle could have produced the observation. Check it for errors, use more "
            "particles, or give the observation a wider distribution"
        )
    else:
        _check_partly_missing(model, y, input, t)
        cause = (
            "the model gave NaN or an infinite density. Look for a negative scale or rate, a "
            "singular covariance, an overflow, or a NaN input"
        )
    warnings.warn(
        f"The filter failed at step {t}, so the log-likelihood is {value}: {cause}.",
        RuntimeWarning,
        stacklevel=_users_level(),
    )


def _users_level() -> int:
    """The depth of the user's own call, whichever verb and wrappers lie between."""
    names = [
        frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(sys._getframe())
    ]
    is_ours = [name.partition(".")[0] in ("jaxpf", "equinox") for name in names]
    return [*is_ours, False].index(False)


def _check_partly_missing(model: Any, y: PyTree, input: PyTree, t: int) -> None:
    def check(law: Law) -> None:
        pieces = law.split(y, "each observation")
        for label, part, piece in zip(law.labels, law.parts, pieces, strict=True):
            missing = np.concatenate([np.isnan(x).ravel() for x in jax.tree.leaves(piece)])
            is_partial = missing.any() and not missing.all()
            if is_partial and not _density.can_marginalise(part) and _density.is_joint(part, piece):
                raise ValueError(
                    f"The observation at step {t} is partly missing, but {label} is a joint "
                    f"{type(part).__name__} whose marginals are not known. Mark the whole of it "
                    "missing, or use independent components or a MultivariateNormal."
                )

    if not _tree.is_traced(y):
        _about_observation(model, y, input, check)


def _about_observation(model: Any, y: PyTree, input: PyTree, ask: Callable[[Law], Any]) -> Any:
    def observation() -> Law:
        step = Step(
            jax.numpy.zeros((), int), input, None, blank_memory(y, model.observation_memory)
        )
        x = Law(model.initial(step), model, "initial").draw(jax.random.key(0))
        step = step._remembering(blank_memory(x, model.state_memory))
        return Law(model.observation(x, step), model, "observation")

    return inspect(observation, ask)
