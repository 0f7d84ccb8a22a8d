"""Iterated filtering: passes of a cooling walk, and a check that they led uphill."""

import dataclasses
from collections.abc import Collection, Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jaxpf import _errors
from jaxpf._jax import trees
from jaxpf._jax.derivatives import autodiff
from jaxpf._jax.random import prng
from jaxpf._jax.verbs import verb
from jaxpf._model import parameters
from jaxpf._model.state_space import StateSpaceModel
from jaxpf.filters._shared.recursion import is_built_in
from jaxpf.filters.particle._particle_filter import ParticleFilter
from jaxpf.inference._shared.likelihood import Estimate, Likelihood, checked_likelihood
from jaxpf.inference._shared.progress_loop import Loop
from jaxpf.inference._shared.unconstrained_space import Point, Space
from jaxpf.inference.iterated_filtering import _sensitivity, _walk
from jaxpf.inference.iterated_filtering._swarm import Pass, Swarm
from jaxpf.inference.iterated_filtering._walk import Layout, Scales

# A fall of fewer Monte Carlo standard errors could be chance.
_CLEAR_OF_NOISE = 3.0
# A fall of this much is a move of one standard error from a maximum, which the last passes' walk
# may well leave.
_HARMLESS_FALL = 0.5


class _AtMost(float):
    """A scale that is an upper limit. The same number from a user is taken as it is."""


_DEFAULT_SCALE = _AtMost(0.02)


class IteratedFilteringResult(eqx.Module):
    """The end of an iterated filter. `model` can start `fit` or `pmmh`.

    Attributes:
        model: the model at the swarm's mean over the last quarter of the passes.
        log_likelihood: there, averaged over several plain runs.
        history: the log-likelihood of each pass, which the perturbations lower.
        trajectory: the swarm's mean after each pass, shaped like the model.
        num_skipped: the passes that failed on a dataset, which then left the swarm as it was.
        start_log_likelihood: as `log_likelihood`, at the starting model.
        scale: by name, the scales of the last pass before their cooling.
    """

    model: PyTree
    log_likelihood: Float[Array, ""]
    history: Float[Array, " iterations"]
    trajectory: PyTree
    num_skipped: Int[Array, ""]
    start_log_likelihood: Float[Array, ""] | None = None
    scale: dict[str, Array] | None = None


@verb
def iterated_filtering(
    model: StateSpaceModel,
    ys: PyTree,
    pf: ParticleFilter,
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
    progress: bool = True,
) -> IteratedFilteringResult:
    """Maximum likelihood with no gradient: IF2 (Ionides, Nguyen, Atchadé, Stoev and King, 2015).

    Use it for a simulator that `fit` refuses. It gives no standard errors and no verdict, so look
    at the history. It warns if it ends below its start. Ctrl-C returns the work so far.

    Args:
        pf: the passes use neither its proposal, its rejuvenation, nor an `AbstractSelection`.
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
    """
    initial_scale = {} if initial_scale is None else initial_scale
    _check(pf, num_iterations, scale, cooling, initial_scale)
    pf = trees.replaced(pf, proposal=None)
    key, model, likelihood = checked_likelihood(pf, model, ys, key, inputs, batched, per_dataset)
    model, series = autodiff.refuse_derivative((model, likelihood.series), "IF2 has no gradient.")
    likelihood = dataclasses.replace(likelihood, series=series)
    space = _space(model, scale, initial_scale, frozen)
    layout = Layout.of(likelihood, space, dict(initial_scale))
    largest = _walk.as_vector(space, dict(scale) if isinstance(scale, Mapping) else scale)
    scales = largest = jnp.where(layout.is_given, 0, largest)
    shares = jnp.asarray(cooling ** np.linspace(0, 1, num_iterations), scales.dtype)
    key_data, start_key, end_key, *stage_keys = _keys(key)
    loop = Loop.over((likelihood, space, layout, largest, key_data), progress)

    def remark(swarm: Swarm) -> str:
        return f"log-likelihood {np.asarray(swarm.history)[int(swarm.step) - 1]:.2f}"

    before = _estimate(loop, likelihood, model, start_key)
    swarm = Swarm.at(space, pf.num_particles, num_iterations)
    is_measured = isinstance(scale, _AtMost)
    # The sensitivity at a poor start says little of that at the maximum, so it is measured twice.
    stops = [num_iterations // 4] * (is_measured and num_iterations >= 4) + [num_iterations]
    for stage, stop in enumerate(stops):
        if is_measured and not loop.is_interrupted:
            point, stage_key = swarm.points.mean(axis=0), stage_keys[stage]
            here = (
                _estimate(loop, likelihood, space.model_at(point), stage_key) if stage else before
            )
            widths = largest * layout.reach()
            widths = _sensitivity.tolerated(loop, likelihood, space, point, here, widths, stage_key)
            scales = widths / layout.reach()
        one_pass = Pass(likelihood, space, layout.walk(scales), shares, key_data)
        swarm = loop.run("IF2", stop, one_pass, swarm, after=remark, in_blocks=True)

    done = slice(int(swarm.step) if loop.is_interrupted else None)
    result = _summarise(space, swarm.history[done], swarm.means[done], scales, before)
    if loop.is_interrupted:
        return result
    after = _estimate(loop, likelihood, result.model, end_key)
    if loop.is_eager and int(result.num_skipped) > num_iterations / 2:
        likelihood.report_failure(model, start_key)
        _errors.warn(
            f"iterated_filtering: the filter failed in {result.num_skipped} of {num_iterations} "
            "passes. Start from other values, or use more particles or a smaller `scale`."
        )
    elif loop.is_eager and not loop.is_interrupted:
        _warn_of_fall(*jax.device_get((before, after)))
    return dataclasses.replace(result, log_likelihood=after.value)


def _estimate(
    loop: Loop, likelihood: Likelihood, model: StateSpaceModel, key: PRNGKeyArray
) -> Estimate:
    try:
        return likelihood.estimate(loop, model, key)
    except KeyboardInterrupt:
        loop.is_interrupted = True
        _errors.warn("IF2 was interrupted, and keeps the passes so far.")
        return Estimate(*jnp.full(2, jnp.nan, float))


@jax.jit
def _keys(key: PRNGKeyArray) -> tuple[Array, ...]:
    """The words of the passes, and keys for the start, the end, and the two measurements."""
    key_data = prng.mixed_key_data(key)
    return key_data, *jax.random.split(prng.standard_key(prng.substream(key_data, 1)), 4)


@eqx.filter_jit
def _summarise(
    space: Space,
    history: Float[Array, " passes"],
    means: Float[Array, "passes parameters"],
    scales: Point,
    before: Estimate,
) -> IteratedFilteringResult:
    point = means[len(means) * 3 // 4 :].mean(axis=0) if len(means) else space.start()
    return IteratedFilteringResult(
        model=space.model_at(point),
        log_likelihood=jnp.full((), jnp.nan, float),
        history=history,
        trajectory=jax.vmap(space.values)(means),
        num_skipped=jnp.sum(~jnp.isfinite(history)),
        start_log_likelihood=before.value,
        scale=dict(zip(space.names, jax.tree.leaves(space.tree(scales)), strict=True)),
    )


def _check(
    pf: object, num_iterations: int, scale: float | Scales, cooling: float, initial_scale: Scales
) -> None:
    if not (isinstance(pf, ParticleFilter) and is_built_in(pf)):
        raise TypeError(
            f"iterated_filtering needs a ParticleFilter with the usual `update`, not {pf!r}. "
            "Use fit."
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


def _warn_of_fall(before: Estimate, after: Estimate) -> None:
    error = float(np.hypot(before.error, after.error))
    floor = before.value - _HARMLESS_FALL - _CLEAR_OF_NOISE * error
    if np.isfinite(floor) and not after.value >= floor:
        _errors.warn(
            f"iterated_filtering ended below its start: the log-likelihood fell from "
            f"{before.value:.2f} to {after.value:.2f}, with a Monte Carlo error of {error:.2g}. "
            "Keep the starting model, or use a smaller `scale` or `cooling`, or more particles."
        )
