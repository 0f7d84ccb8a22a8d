"""Iterated filtering: passes of a cooling walk, and a check that they led uphill."""

import dataclasses
import functools
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jaxpf import _errors
from jaxpf._jax import trees
from jaxpf._jax.derivatives import autodiff
from jaxpf._jax.random import prng
from jaxpf._jax.speed import independent
from jaxpf._jax.verbs import verb
from jaxpf._model import frames, parameters
from jaxpf._model.state_space import StateSpaceModel
from jaxpf.filters._shared.recursion import is_built_in
from jaxpf.filters.block._filter import BlockFilter
from jaxpf.filters.particle._particle_filter import ParticleFilter
from jaxpf.inference._shared import summary_table
from jaxpf.inference._shared.checkpoint import File, checkpoint_of
from jaxpf.inference._shared.fingerprint import digest
from jaxpf.inference._shared.likelihood import Estimate, Likelihood, checked_likelihood
from jaxpf.inference._shared.progress_loop import Loop
from jaxpf.inference._shared.starts import Box, best_of, starting_models
from jaxpf.inference._shared.unconstrained_space import Point, Space, model_at
from jaxpf.inference.iterated_filtering import _walk
from jaxpf.inference.iterated_filtering._searches import AFTER, BEFORE, Rows, Searches
from jaxpf.inference.iterated_filtering._walk import Layout, Scales

# A fall of fewer Monte Carlo standard errors could be chance.
_CLEAR_OF_NOISE = 3.0
# A fall of this much is a move of one standard error from a maximum, which the last passes' walk
# may well leave.
_HARMLESS_FALL = 0.5
_NO_GRADIENT = "IF2 has no gradient."


class _AtMost(float):
    """A scale that is an upper limit. The same number from a user is taken as it is."""


_DEFAULT_SCALE = _AtMost(0.02)


class IteratedFilteringResult(eqx.Module):
    """The end of an iterated filter. `model` can start `fit` or `pmmh`.

    Attributes:
        model: the model at the swarm's mean over the last quarter of the passes.
        log_likelihood: there, averaged over several plain runs.
        history: the log-likelihood of each pass, which the perturbations lower. It is `-inf` for
            one with a failed step.
        trajectory: the swarm's mean after each pass, shaped like the model.
        num_skipped: the passes in which the model gave NaN on a dataset, which then left the swarm
            as it was.
        start_log_likelihood: as `log_likelihood`, at the starting model.
        scale: by name, the scales of the last pass before their cooling.
        num_failed_steps: in each pass, the observations that no particle could have made, and that
            were passed over.
        starts: with several starts, the result from each. This one is the best of them.
    """

    model: PyTree
    log_likelihood: Float[Array, ""]
    history: Float[Array, " iterations"]
    trajectory: PyTree
    num_skipped: Int[Array, ""]
    start_log_likelihood: Float[Array, ""] | None = None
    scale: dict[str, Array] | None = None
    num_failed_steps: Int[Array, " iterations"] | None = None
    starts: tuple["IteratedFilteringResult", ...] = ()
    _is_interrupted: bool = eqx.field(static=True, default=False)

    __setstate__ = trees.unpickle

    def to_frame(self) -> Any:
        """A pandas table with a row for each start: its end, and the log-likelihood there."""
        summary_table.check_single(self.log_likelihood, "searches")
        names = [d.name for d, _ in parameters.declared(self.trajectory)]
        rows = [
            summary_table.numbers(each.model, names)
            | {"log_likelihood": float(each.log_likelihood)}
            for each in self.starts or [self]
        ]
        return frames.pandas().DataFrame(rows).rename_axis("start")


@verb
def iterated_filtering(
    model: StateSpaceModel,
    ys: PyTree,
    pf: ParticleFilter | BlockFilter,
    *,
    key: PRNGKeyArray,
    inputs: PyTree = None,
    num_iterations: int = 100,
    scale: float | Scales = _DEFAULT_SCALE,
    cooling: float = 0.1,
    initial_scale: Scales | None = None,
    frozen: Collection[str] = (),
    batched: bool = False,
    per_dataset: Collection[str] = (),
    starts: int | Sequence[StateSpaceModel] = 1,
    box: Box | None = None,
    checkpoint: File = None,
    progress: bool = True,
) -> IteratedFilteringResult:
    """Maximum likelihood with no gradient: IF2 (Ionides, Nguyen, Atchadé, Stoev and King, 2015).

    Use it for a simulator that `fit` refuses. It gives no standard errors and no verdict, so look
    at the history. It warns if it ends below its start. It passes over an observation that no
    particle could have made, and so can leave a start whose likelihood is zero. Ctrl-C returns the
    work so far.

    Args:
        pf: the passes use neither its proposal, its rejuvenation, nor an `AbstractSelection`.
            With a `BlockFilter`, a parameter whose leading axis is as long as the units has a value
            for each. Any other is shared, and its `scale` sets only the first pass's.
        scale: the standard deviation of each step of the parameters' walk, in the unconstrained
            space. A dict gives a number or an array by name, and holds the others fixed. One number
            applies to all, times the starting size of a parameter with no constraint, if that is
            over 1. Left out, it is 0.02, or less for a parameter to which the likelihood is
            sensitive.
        cooling: the share of `scale` that is left in the last pass.
        initial_scale: by name, the steps of parameters that are to move only at time 0. Any other
            that only `initial` reads moves only then too, by `scale` times the root of the length.
        frozen: names of parameters to keep as they are.
        batched: the leading axis of `ys` and `inputs` counts datasets that share the parameters.
        per_dataset: with `batched`, names of parameters of which each dataset has its own value.
        starts, box, checkpoint: as for `fit`. The searches run side by side.
    """
    initial_scale = {} if initial_scale is None else initial_scale
    _check(pf, num_iterations, scale, cooling, initial_scale)
    pf = trees.replaced(pf, proposal=None) if isinstance(pf, ParticleFilter) else pf
    key, model, likelihood = checked_likelihood(pf, model, ys, key, inputs, batched, per_dataset)
    model, series = autodiff.refuse_derivative((model, likelihood.series), _NO_GRADIENT)
    likelihood = dataclasses.replace(likelihood, series=series)
    space = _space(model, scale, initial_scale, frozen)
    spread = functools.partial(likelihood.panel.spread, num_datasets=likelihood.num_datasets)
    models = autodiff.refuse_derivative(
        starting_models(space, starts, box, key, spread), _NO_GRADIENT
    )
    layout = trees.on_host(Layout.of(likelihood, space, dict(initial_scale)))
    given = dict(scale) if isinstance(scale, Mapping) else scale
    spaces = [Space.of(each, lambda d: d.name in space.names) for each in models]
    rows = trees.on_host([_walk.largest(each, layout, given) for each in spaces])
    key_data = trees.on_host(prng.mixed_key_data(key))
    loop = Loop.over((likelihood, space, layout, rows, key_data), progress)
    points, largest = map(loop.xp.stack, zip(*rows, strict=True))
    shares = (cooling ** np.linspace(0, 1, num_iterations)).astype(points.dtype)
    searches = Searches(loop, likelihood, space, layout, key_data, points, largest, shares)

    is_measured = isinstance(scale, _AtMost)
    settings = (
        digest((largest, shares, layout, is_measured)) if checkpoint and loop.is_eager else None
    )
    file = checkpoint_of(
        "iterated_filtering", checkpoint, loop, space, likelihood, key_data, settings, points
    )
    before = _estimates(searches, points, BEFORE)
    state = searches.run(file, is_measured=is_measured)
    done = slice(int(state.step) if loop.is_interrupted else None)
    means = state.means[done]
    ends = means[len(means) * 3 // 4 :].mean(axis=0) if len(means) else points
    after = _estimates(searches, ends, AFTER)

    def result_of(i: int) -> IteratedFilteringResult:
        history = state.history[done, i]
        arrays = {
            "log_likelihood": after.value[i],
            "history": history,
            "trajectory": independent.of_each(space.values, means[:, i]),
            "num_skipped": loop.xp.isnan(history).sum(),
            "start_log_likelihood": before.value[i],
            "scale": _by_name(space, state.scales[i]),
            "num_failed_steps": state.num_failed_steps[done, i],
        }
        return IteratedFilteringResult(
            model=model_at(space, ends[i]),
            _is_interrupted=loop.is_interrupted,
            **trees.on_device(arrays),
        )

    results = list(map(result_of, range(len(models))))
    result = best_of(results) if len(results) > 1 else results[0]
    if loop.is_eager and not loop.is_interrupted:
        best = [each.model is result.model for each in results].index(True)
        _warn(result, likelihood, key, *trees.index((before, after), best))
    return result


def _estimates(searches: Searches, points: Rows, purpose: int) -> Estimate:
    loop = searches.loop
    try:
        if not loop.is_interrupted:
            with loop.waiting("IF2"):
                return searches.estimates(points, purpose)
    except KeyboardInterrupt:
        loop.is_interrupted = True
        _errors.warn("IF2 was interrupted, and keeps the passes so far.", _errors.OutcomeWarning)
    return Estimate(*loop.xp.full((2, len(points)), np.nan))


@eqx.filter_jit
def _by_name(space: Space, scales: Point) -> dict[str, Array]:
    return dict(zip(space.names, jax.tree.leaves(space.tree(scales)), strict=True))


def _check(
    pf: object, num_iterations: int, scale: float | Scales, cooling: float, initial_scale: Scales
) -> None:
    if not (isinstance(pf, ParticleFilter | BlockFilter) and is_built_in(pf)):
        raise TypeError(
            "iterated_filtering needs a ParticleFilter or a BlockFilter with the usual `update`, "
            f"not {pf!r}. Give it one of those, or use fit."
        )
    _errors.check_count("num_iterations", num_iterations)
    if not 0 < cooling <= 1:
        raise ValueError(f"`cooling` must be in (0, 1], not {cooling}.")
    if not isinstance(initial_scale, Mapping):
        raise TypeError(f'`initial_scale` must be like {{"x0": 0.1}}, not {initial_scale!r}.')
    for size in scale.values() if isinstance(scale, Mapping) else [scale]:
        _walk.check_scale(size, "scale")
    for size in initial_scale.values():
        _walk.check_scale(size, "initial_scale")


def _space(
    model: StateSpaceModel, scale: float | Scales, initial_scale: Scales, frozen: Collection[str]
) -> Space:
    frozen = (frozen,) if isinstance(frozen, str) else frozen
    parameters.check_names(model, frozen, "frozen")
    is_listed = isinstance(scale, Mapping)
    named = {"scale": scale if is_listed else {}, "initial_scale": initial_scale}
    for argument, names in named.items():
        parameters.check_names(model, names, argument)
        for d, _ in parameters.declared(model):
            if d.name in names and (d.frozen or any(map(d.is_named, frozen))):
                raise ValueError(f"`{argument}` names {d.name!r}, which is frozen.")
    if not is_listed:
        return Space.without(model, frozen)
    moving = [*named["scale"], *initial_scale]
    return Space.of(
        model, lambda d: any(map(d.is_named, moving)) and not any(map(d.is_named, frozen))
    )


def _warn(
    result: IteratedFilteringResult,
    likelihood: Likelihood,
    key: PRNGKeyArray,
    before: Estimate,
    after: Estimate,
) -> None:
    num_failed = np.sum(~np.isfinite(np.asarray(result.history)))
    if int(result.num_skipped) > len(result.history) / 2 or (
        num_failed and not np.isfinite(after.value)
    ):
        likelihood.report_failure(result.model, key)
        _errors.warn(
            f"iterated_filtering: the filter failed in {num_failed} of {len(result.history)} "
            "passes. Start from other values, or use more particles or another `scale`.",
            _errors.OutcomeWarning,
        )
        return
    error = float(np.hypot(before.error, after.error))
    floor = before.value - _HARMLESS_FALL - _CLEAR_OF_NOISE * error
    if np.isfinite(floor) and not after.value >= floor:
        _errors.warn(
            f"iterated_filtering ended below its start: the log-likelihood fell from "
            f"{before.value:.2f} to {after.value:.2f}, with a Monte Carlo error of {error:.2g}. "
            "Keep the starting model, or use a smaller `scale` or `cooling`, or more particles.",
            _errors.OutcomeWarning,
        )
