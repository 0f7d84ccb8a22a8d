"""Maximum likelihood by gradients."""

import dataclasses
import functools
import os
from collections.abc import Callable, Collection, Sequence
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxpf import _errors
from jaxpf._jax import trees
from jaxpf._jax.derivatives import autodiff
from jaxpf._jax.random import prng
from jaxpf._jax.speed import batching
from jaxpf._jax.verbs import verb
from jaxpf._model.state_space import StateSpaceModel
from jaxpf.filters._shared import failures
from jaxpf.filters._shared.interface import AbstractFilter, check_filter
from jaxpf.filters._shared.recursion import has_pathwise_rival
from jaxpf.inference._shared.checkpoint import check_bare
from jaxpf.inference._shared.likelihood import checked_likelihood
from jaxpf.inference._shared.objective import Evaluation, Objective
from jaxpf.inference._shared.progress_loop import Loop
from jaxpf.inference._shared.starts import Box, best_of, starting_models
from jaxpf.inference._shared.unconstrained_space import Space
from jaxpf.inference.fit import _settings
from jaxpf.inference.fit._checkpoint import FitCheckpoint
from jaxpf.inference.fit._result import FitResult
from jaxpf.inference.fit._settings import Settings
from jaxpf.inference.fit._stages import Fit


@verb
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
    per_dataset: Collection[str] = (),
    starts: int | Sequence[StateSpaceModel] = 1,
    box: Box | None = None,
    max_particles: int | None = None,
    standard_errors: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> FitResult:
    """Maximises the likelihood in every floating-point array of the model that is not frozen.

    The search is local, and starts from the model's values. "Converged" means that the exact
    log-likelihood is within about 1 of a local maximum. Ctrl-C returns the work so far. Under
    `vmap` it gives a separate fit for each dataset or start, with no progress bar.

    Args:
        optimizer: any from optax. It minimises the negative log-likelihood of all the data, in the
            unconstrained space. With particles or minibatches, the estimate is the mean of its last
            quarter of steps. The default needs no tuning, and ends with Newton steps.
        num_steps: of the optimiser. By default 80 before the Newton steps. Without them, 150 for up
            to 5 parameters, and otherwise 500.
        frozen: names of parameters to keep as they are, such as `"sigma"` or `"net.layers[0]"`.
        log_prior: a function of the model, on the natural scale, to add to the log-likelihood.
        batched: the leading axis of `ys` and `inputs` counts datasets that share the parameters.
        batch_size: with `batched`, how many datasets each step of the optimiser sees.
        per_dataset: with `batched`, names of parameters of which each dataset has its own. They
            have a leading axis of datasets in the result. A scalar is repeated to start with.
        starts: how many searches to run, from the model and from random points around it. Or a
            list of further models to start from. The best is returned, and `summary()` shows all.
        box: a range for some parameters, as `{"beta": (5, 80)}`, on the natural scale. All the
            `starts` are then spread evenly over it.
        max_particles: where the filter's particles are too few for a verdict, the default optimiser
            tries a `TwistedFilter` in the place of a plain one, and then more particles, up to
            this. By default up to 16 times as many, while a run of the filter stays cheap. The
            filter's own number asks for neither. Nor do `jit`, `vmap` or no standard errors.
        standard_errors: whether to measure the observed information, at several gradients for each
            parameter. By default, if there are at most 100, or 20 with a network or an `optimizer`.
        checkpoint: a file to save to as the fit goes. The same call again resumes from it, and
            a call with another objective is refused. Its folder is made if need be.
    """
    check_filter(pf)
    key = prng.as_key(key) if batch_size else key
    key, model, likelihood = checked_likelihood(pf, model, ys, key, inputs, batched, per_dataset)
    spread = functools.partial(likelihood.panel.spread, num_datasets=likelihood.num_datasets)
    _check_batch_size(batch_size, batched, likelihood.series.ys)
    space = Space.without(model, frozen)
    has_rival = has_pathwise_rival(pf, *likelihood.dataset(model))
    stepped = tuple(name for name in likelihood.behind_stairs(model) if name in space.names)
    objective = Objective(
        space, likelihood, prng.mixed_key_data(key), log_prior, batch_size, has_rival, stepped
    )
    if max_particles is not None:
        _errors.check_count("max_particles", max_particles, max(objective.num_particles, 1))
    choose = functools.partial(
        _settings.choose, optimizer=optimizer, num_steps=num_steps, standard_errors=standard_errors
    )
    models = starting_models(space, starts, box, key, spread)
    spaces = [Space.of(each, lambda d: d.name in space.names) for each in models]

    loop = Loop.over((objective, spaces, log_prior and log_prior(model)), progress)
    check_bare("fit", checkpoint, loop)
    if not loop.is_eager:
        results = _traced_fits(objective, spaces, choose)
        return results[0] if len(spaces) == 1 else best_of(results, log_prior)
    results, evaluations = [], []
    for number, each in enumerate(spaces):
        own = dataclasses.replace(objective, space=each)
        settings, file = _with_checkpoint(own, choose, _numbered(checkpoint, number))
        result, evaluation = Fit(loop, own, settings, file, max_particles).run()
        results.append(result)
        evaluations.append(evaluation)
        if loop.is_interrupted:
            break
    result = results[0] if len(spaces) == 1 else best_of(results, log_prior)
    if not loop.is_interrupted:
        number = [each.model is result.model for each in results].index(True)
        _warn(result, objective, evaluations[number])
    return result


def _check_batch_size(batch_size: int | None, batched: bool, ys: PyTree) -> None:
    if batch_size is not None:
        _errors.check_count("batch_size", batch_size)
        if not batched or batch_size > trees.length(ys):
            raise ValueError("`batch_size` needs batched=True, and at least that many datasets.")


def _numbered(path: str | os.PathLike[str] | None, number: int) -> Path | None:
    if path is None:
        return None
    return Path(path).with_suffix(f".{number}{Path(path).suffix}") if number else Path(path)


def _with_checkpoint(
    objective: Objective, choose: Callable[..., Settings], path: Path | None
) -> tuple[Settings, FitCheckpoint]:
    settings = choose(objective.space)
    if written := FitCheckpoint(path, objective, settings.recorded).format_if_differs("settings"):
        settings = choose(objective.space, written=written)
    return settings, FitCheckpoint(path, objective, settings.recorded)


def _traced_fits(
    objective: Objective, spaces: list[Space], choose: Callable[..., Settings]
) -> list[FitResult]:
    def one(space: Space) -> FitResult:
        return _traced_fit(dataclasses.replace(objective, space=space), choose(space))

    if len(spaces) == 1:
        return [one(spaces[0])]
    arrays = [eqx.filter(space, eqx.is_array) for space in spaces]
    batch = eqx.combine(jax.tree.map(lambda *x: jnp.stack(x), *arrays), spaces[0])
    results, static = eqx.partition(eqx.filter_vmap(one)(batch), eqx.is_array)
    return [eqx.combine(trees.index(results, i), static) for i in range(len(spaces))]


@eqx.filter_jit
def _traced_fit(objective: Objective, settings: Settings) -> FitResult:
    arrays, static = eqx.partition((objective, settings), eqx.is_array)
    arrays = autodiff.refuse_derivative(arrays, "fit has no gradient.")

    # Each member of a batch has its own estimator and number of rounds, so a CPU loops over them.
    others = []

    def only_arrays(arrays: PyTree) -> PyTree:
        objective, settings = eqx.combine(arrays, static)
        nowhere = FitCheckpoint(None, objective)
        result, _ = Fit(Loop(False, False), objective, settings, nowhere, 0).run()
        found, other = eqx.partition(result, eqx.is_array)
        others.append(other)
        return found

    return eqx.combine(batching.in_chunks(only_arrays, 1, arrays), others[0])


def _warn(result: FitResult, objective: Objective, evaluation: Evaluation) -> None:
    if result.converged:
        return
    message, (values, failed_at) = f"fit: {result.verdict}", evaluation.first_run
    if not objective.likelihood.batched:
        failures.report(result.model, objective.likelihood.series, values, failed_at)
    elif not jnp.isfinite(result.log_likelihood) and failed_at.is_fully_addressable:
        failed = np.flatnonzero(np.asarray(failed_at) >= 0)
        message += f" The filter fails on the datasets {failed.tolist()}."
        for i in failed[:1]:
            failures.report(*objective.likelihood.dataset(result.model, i), values[i], failed_at[i])
    _errors.warn(message, _errors.OutcomeWarning)
