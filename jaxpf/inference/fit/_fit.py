"""Maximum likelihood by gradients."""

import functools
import os
from collections.abc import Callable, Collection
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxpf import _errors
from jaxpf._jax import autodiff, batching, key_reuse, prng, trees
from jaxpf._model import parameters
from jaxpf._model.state_space import StateSpaceModel
from jaxpf._model.tick import Tick
from jaxpf.filters._shared import failures
from jaxpf.filters._shared.interface import AbstractFilter, check_filter, prepare
from jaxpf.inference._shared.objective import Objective, candidates
from jaxpf.inference._shared.progress_loop import Loop
from jaxpf.inference._shared.unconstrained_space import Space
from jaxpf.inference.fit import _refine, _result, _search
from jaxpf.inference.fit._checkpoint import Checkpoint
from jaxpf.inference.fit._result import FitResult, Verdict

# Up to this many parameters, the information is cheap enough to measure by default.
_FEW = 20


class _Settings(NamedTuple):
    optimizer: _search.Optimizer
    num_steps: int
    is_small: bool
    refines: bool
    takes_newton_steps: bool


@key_reuse.exempt
def fit(
    model: StateSpaceModel,
    ys: PyTree,
    pf: AbstractFilter,
    *,
    key: PRNGKeyArray | None = None,
    inputs: PyTree = None,
    optimizer: optax.GradientTransformation | optax.MultiSteps | None = None,
    num_steps: int | None = None,
    frozen: Collection[str] = (),
    log_prior: Callable[[PyTree], Float[Array, ""]] | None = None,
    batched: bool = False,
    batch_size: int | None = None,
    standard_errors: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> FitResult:
    """Maximises the likelihood in every floating-point array of the model that is not frozen.

    The search is local, and starts from the model's values. Ctrl-C returns the work so far. Under
    `vmap` it gives a separate fit for each dataset or start, with no progress bar.

    Args:
        optimizer: any from optax. It minimises the negative log-likelihood of all the data, in the
            unconstrained space. With particles or minibatches, the estimate is the mean of its last
            quarter of steps. The default needs no tuning, and ends with Newton steps.
        num_steps: of the optimiser. By default 500, or 80 before the Newton steps.
        frozen: names of parameters to keep as they are, such as `"sigma"` or `"net.layers[0]"`.
        log_prior: a function of the model, on the natural scale, to add to the log-likelihood.
        batched: the leading axis of `ys` and `inputs` counts datasets that share the parameters.
        batch_size: with `batched`, how many datasets each step of the optimiser sees.
        standard_errors: whether to measure the observed information, at several gradients for each
            parameter. By default, if there are at most 20.
        checkpoint: a file to save to as the fit goes. The same call again resumes from it, and
            a call with another objective is refused. Its folder is made if need be.
    """
    check_filter(pf)
    key = prng.as_key(key) if batch_size else key
    key, series = prepare(pf, model, ys, key, inputs, axes=2 if batched else 1)
    _check_batch_size(batch_size, batched, series.ys)
    space = Space.without(model, frozen)
    filters = candidates(pf, model, trees.index(series, 0) if batched else series)
    words = prng.key_words(key)
    objective = Objective(space, filters, series, words, log_prior, batched, batch_size)
    settings = _settings(space, optimizer, num_steps, standard_errors)

    loop = Loop.over((objective, log_prior and log_prior(model)), progress)
    if not loop.is_eager:
        if checkpoint is not None:
            raise ValueError("`checkpoint` needs a bare call of fit, outside jit and vmap.")
        return _traced_fit(objective, settings)
    arguments = {
        "data": series,
        "starting model": (model, space.names),
        "key": words,
        "filter": (type(pf).__name__, getattr(pf, "num_particles", 0)),
        "settings": (settings[1:], batched, batch_size, log_prior is None),
    }
    result, outcome = _fit(loop, objective, settings, Checkpoint(checkpoint, objective, arguments))
    _warn(result, objective, *outcome)
    return result


def _check_batch_size(batch_size: int | None, batched: bool, ys: PyTree) -> None:
    if batch_size is not None:
        _errors.check_count("batch_size", batch_size)
        if not batched or batch_size > trees.length(ys):
            raise ValueError("`batch_size` needs batched=True, and at least that many datasets.")


def _settings(
    space: Space, optimizer: _search.Optimizer, num_steps: int | None, errors: bool | None
) -> _Settings:
    if isinstance(optimizer, optax.MultiSteps):
        optimizer = optax.GradientTransformationExtraArgs(*optimizer.gradient_transformation())
    if not isinstance(optimizer, optax.GradientTransformation | None):
        raise TypeError(f"`optimizer` must be like optax.adam(0.05), not {optimizer!r}.")
    is_small = len(eqx.filter_eval_shape(Space.start, space)) <= _FEW
    refines = is_small if errors is None else errors
    takes_newton_steps = optimizer is None and is_small and refines
    num_steps = (80 if takes_newton_steps else 500) if num_steps is None else num_steps
    _errors.check_count("num_steps", num_steps)
    if optimizer is None:
        optimizer = (
            _search.SignSteps(space) if takes_newton_steps else _search.DecayingAdam(num_steps)
        )
    return _Settings(optimizer, num_steps, is_small, refines, takes_newton_steps)


@eqx.filter_jit
def _traced_fit(objective: Objective, settings: _Settings) -> FitResult:
    arrays, static = eqx.partition((objective, settings), eqx.is_array)
    arrays = autodiff.refuse_derivative(arrays, "fit has no gradient.")

    # Each member of a batch has its own estimator and number of rounds, so a CPU loops over them.
    others = []

    def only_arrays(arrays: PyTree) -> PyTree:
        objective, settings = eqx.combine(arrays, static)
        result, _ = _fit(Loop(False, False), objective, settings, Checkpoint(None, objective, {}))
        found, other = eqx.partition(result, eqx.is_array)
        others.append(other)
        return found

    return eqx.combine(batching.in_chunks(only_arrays, 1, arrays), others[0])


def _fit(
    loop: Loop, objective: Objective, settings: _Settings, checkpoint: Checkpoint
) -> tuple[FitResult, tuple[PyTree, ...]]:
    space, whole = objective.space, objective.on_all_data()
    search = _search.start(space, settings.optimizer, settings.num_steps, settings.is_small)
    state = _refine.start(space, search.point) if settings.refines else None
    search, state = checkpoint.load((search, state))

    def after_step(search: _search.Search) -> str:
        checkpoint.save((search, state))
        return f"log-likelihood {np.asarray(search.history)[int(search.step) - 1]:.2f}"

    def after_round(state: _refine.Refinement) -> str:
        checkpoint.save((search, state))
        return f"{float(state.shortfall):.2g} below the maximum"

    step = functools.partial(_search.advance, loop, objective, settings.optimizer)
    search = loop.run("fit", settings.num_steps, step, search, after=after_step)
    if state is not None:
        state = trees.where(state.step == 0, _refine.start(space, search.average), state)
        moves, thorough = settings.takes_newton_steps, objective.batch_size is None
        step = functools.partial(_refine.advance, loop, whole, search.choice, moves, thorough)
        state = loop.run(
            *("refine", _refine.MAX_ROUNDS, step, state),
            until=lambda state: state.is_done | (search.num_skipped == search.step),
            after=after_round,
        )
    if loop.is_eager and search.step > 0:
        checkpoint.save((search, state), force=True)

    # A Newton step that no later round has vouched for is kept only if it was a settled one.
    point = search.average
    if state is not None:
        point = jnp.where(state.num_settled > 0, state.point, state.last_sound)
    if loop.is_interrupted:
        search = _truncated(search)
        result = _summarise(objective, search, None, point, search.history[-1:].mean(), True)
        return result, (None, None)
    log_likelihood, *outcome = whole.outcome(point)
    return _summarise(objective, search, state, point, log_likelihood, False), tuple(outcome)


def _truncated(search: _search.Search) -> _search.Search:
    history, trajectory = trees.index((search.history, search.trajectory), slice(int(search.step)))
    return search._replace(history=history, trajectory=trajectory)


@eqx.filter_jit
def _summarise(
    objective: Objective,
    search: _search.Search,
    state: _refine.Refinement | None,
    point: Array,
    log_likelihood: Array,
    is_interrupted: bool,
) -> FitResult:
    space, model = objective.space, objective.space.model_at(point)
    if state is None:
        errors = jax.tree.map(lambda x: jnp.full_like(x, jnp.nan), space.values(point))
        verdict = int(Verdict.INTERRUPTED) if is_interrupted else _result.by_history(search.history)
    else:
        errors, *shape = _refine.standard_errors(space, point, state)
        verdict = _result.by_curvature(state, *shape)
    has_failed = ~jnp.isfinite(log_likelihood) | (search.num_skipped == search.step)
    series = objective.series
    row = Tick.first(model, trees.index(series, 0) if objective.batched else series)
    plans = [pf.plan(model, row) for pf in objective.filters]
    return FitResult(
        model,
        log_likelihood,
        eqx.combine(errors, parameters.map_declared(lambda _, x: jnp.zeros_like(x), model)),
        search.history,
        None if search.trajectory is None else jax.vmap(space.values)(search.trajectory),
        search.num_skipped,
        jnp.full((), jnp.nan, float) if state is None else state.shortfall,
        jnp.where(has_failed & (not is_interrupted), int(Verdict.FAILED), verdict),
        search.choice,
        tuple(plan.estimator for plan in plans),
        space.names,
    )


def _warn(result: FitResult, objective: Objective, values: Array | None, failed_at: Array) -> None:
    if result.converged or values is None:
        return
    message = f"fit: {result.verdict}"
    if not objective.batched:
        failures.report(result.model, objective.series, values, failed_at)
    elif not jnp.isfinite(result.log_likelihood) and failed_at.is_fully_addressable:
        failed = np.flatnonzero(np.asarray(failed_at) >= 0)
        message += f" The filter fails on the datasets {failed.tolist()}."
        for first in failed[:1]:
            failures.report(
                result.model, *trees.index((objective.series, values, failed_at), first)
            )
    _errors.warn(message)
