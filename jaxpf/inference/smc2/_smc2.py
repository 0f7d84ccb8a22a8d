"""SMC²: sequential Monte Carlo over the parameters, each with a filter over the states."""

import functools
from collections.abc import Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxpf import _errors
from jaxpf._jax import trees
from jaxpf._jax.derivatives import autodiff
from jaxpf._jax.random import prng
from jaxpf._jax.verbs import verb
from jaxpf._model.state_space import StateSpaceModel
from jaxpf.distributions._reading.kinds import Distribution
from jaxpf.filters._shared import failures
from jaxpf.filters._shared.arguments import checked_arguments
from jaxpf.filters._shared.interface import AbstractFilter, caveat_of, check_filter
from jaxpf.filters._shared.results import max_bytes_of
from jaxpf.inference._shared import population, rounding
from jaxpf.inference._shared.checkpoint import File, checkpoint_of
from jaxpf.inference._shared.likelihood import Likelihood
from jaxpf.inference._shared.prior import LogPrior, PriorSpace
from jaxpf.inference._shared.progress_loop import Loop
from jaxpf.inference.smc2._filters import Filters
from jaxpf.inference.smc2._prior_draws import check_drawable
from jaxpf.inference.smc2._result import SMC2History, SMC2Result
from jaxpf.inference.smc2._sampler import Run, Sampler

# Each new number of particles compiles and starts again, so there should be few. The runs that are
# given up then cost at most a third of the last.
_GROWTH = 4
# A sweep holds the filters before resampling, the current, the proposed and the accepted ones.
_COPIES_OF_FILTERS = 4
# The history is held before and after a step, and on the natural scale.
_COPIES_OF_HISTORY = 3
# A smaller loss changes the log-evidence by less than its Monte Carlo error.
_WORRYING_NAN_SHARE = 0.01


@verb
def smc2(
    model: StateSpaceModel,
    ys: PyTree,
    pf: AbstractFilter,
    *,
    key: PRNGKeyArray,
    inputs: PyTree = None,
    prior: Mapping[str, Distribution],
    log_prior: LogPrior | None = None,
    num_samples: int,
    max_particles: int = 10_000,
    max_bytes: float | None = None,
    checkpoint: File = None,
    progress: bool = True,
) -> SMC2Result:
    """The posterior and the evidence after each observation (Chopin, Jacob and Papaspiliopoulos,
    2013).

    Use it to compare models, or to see how the data taught the parameters. It needs no gradient,
    and converges as `num_samples` grows, for any number of particles. It suits up to about ten
    parameters. Ctrl-C returns the answer for the observations so far.

    If the filter's noise stops the moves from being accepted, it starts again with four times the
    particles. Under `jit` or `vmap` their number cannot change, so read `mixed`.

    Args:
        prior: a proper distribution for each parameter to sample, by name, on its natural scale.
            The others keep their values. One that reaches past its parameter's constraint is cut
            there, and normalised.
        log_prior: a function of the model, which adds to the prior's log-density. The sum is
            normalised too.
        num_samples: how many models, each with its own filter.
        max_particles: the number of particles is not raised past this.
        max_bytes: a request for more memory is refused. By default, the filter's limit, or 4 GB.
        checkpoint: a file to save to as it goes. The same call again resumes from it.
    """
    check_filter(pf)
    _errors.check_count("num_samples", num_samples, population.MIN_SIZE)
    _errors.check_count("max_particles", max_particles)
    key, series = checked_arguments(pf, model, ys, prng.as_key(key), inputs)
    space = PriorSpace.checked(model, prior, log_prior)
    check_drawable(prior)
    filters = Filters(space, Likelihood(pf, series))
    filters = autodiff.refuse_derivative(filters, "smc2 has no gradient.")
    if max_bytes is None:
        max_bytes = max_bytes_of(pf)
    check_memory = functools.partial(_check_memory, num_samples=num_samples, max_bytes=max_bytes)
    check_memory(filters)
    if caveat := caveat_of(pf):
        _errors.warn(f"smc2: this posterior and its evidence are not exact. {caveat}")

    @functools.cache
    def larger(size: int | None) -> int | None:
        if size is None or size >= max_particles:
            return None
        size = min(_GROWTH * size, max_particles)
        try:
            check_memory(filters.with_particles(size))
        except ValueError:
            return None
        return size

    sampler = Sampler(filters, prng.mixed_key_data(key), num_samples, larger)
    loop = Loop.over((filters, sampler.key_data, log_prior and log_prior(model)), progress)
    settings, length = (int(num_samples), int(max_particles)), trees.length(series)
    file = checkpoint_of(
        "smc2", checkpoint, loop, filters.space, filters.likelihood, sampler.key_data, settings
    )

    def after(run: Run, force: bool = False) -> str:
        if force or file.is_due:
            file.save(_stored(run), np.asarray(run.stage.members.points)[0], force=True)
        return f"{run.num_particles:,} particles" if run.num_particles else ""

    with loop.waiting("smc2"):
        run = sampler.start(filters.likelihood.num_particles or None)
    if checkpoint is not None:
        step, stage, rows, size = file.load(_stored(run))
        run = Run(step, stage, rows, int(size) or None)
    run = loop.run("smc2", length, sampler, run, until=lambda r: r.stage.has_failed, after=after)
    if checkpoint is not None:
        after(run, force=True)
    length = int(run.step) if loop.is_interrupted else length
    result = _result(filters.space, run, length, loop.is_interrupted)
    if loop.is_eager:
        _warn(filters.with_particles(run.num_particles), result, run, sampler.key_data)
    return result


def _stored(run: Run) -> tuple[PyTree, ...]:
    return run.step, run.stage, run.rows, np.int32(run.num_particles or 0)


def _check_memory(filters: Filters, num_samples: int, max_bytes: float | None) -> None:
    space, length = filters.space, trees.length(filters.likelihood.series)
    state = eqx.filter_eval_shape(filters.likelihood.init, space.model, jax.random.key(0))
    history = length * (space.start().size + 1) * jnp.result_type(float).itemsize
    each = _COPIES_OF_FILTERS * trees.num_bytes(state) + _COPIES_OF_HISTORY * history
    each += trees.num_bytes(eqx.filter(space.model, eqx.is_inexact_array))
    what = f"Keeping {num_samples:,} models, with their filters and {length:,} steps of history,"
    remedy = "Use fewer samples or particles, or pmmh."
    _errors.check_size(what, each * num_samples, max_bytes or 0, remedy)


@eqx.filter_jit
def _result(space: PriorSpace, run: Run, length: int, is_interrupted: bool) -> SMC2Result:
    stage, rows = run.stage, trees.index(run.rows, slice(length))
    history = SMC2History(
        particles=jax.vmap(jax.vmap(space.values))(rows.points),
        log_weights=rows.log_weights,
        log_evidence=jnp.cumsum(rows.increment),
        acceptance_rate=rows.acceptance_rate,
    )
    models = eqx.filter_vmap(space.model_at)(stage.members.points)
    arrays, others = eqx.partition(models, eqx.is_array)
    return SMC2Result(
        particles=arrays,
        log_weights=stage.cloud.log_weights(),
        log_evidence=history.log_evidence[-1] if length else jnp.zeros((), float),
        history=history,
        mixed=stage.is_mixed,
        nan_share=stage.nan_share,
        failed_at=jnp.where(stage.has_failed, stage.t, -1),
        num_particles=run.num_particles,
        interrupted=is_interrupted,
        _names=space.names,
        _others=others,
    )


def _warn(filters: Filters, result: SMC2Result, run: Run, key_data: prng.KeyData) -> None:
    if result.failed_at >= 0:
        failures.report(
            filters.space.model, filters.likelihood.series, result.log_evidence, result.failed_at
        )
        return

    def log_likelihoods(points: population.Points) -> Float[Array, " n"]:
        return filters.run(points, key_data, run.stage.t)[1].log_likelihood

    points, weights = run.stage.members.points, np.exp(result.log_weights)
    rounding.report_held_values("smc2", filters.space, points, weights, log_likelihoods)
    if result.nan_share > _WORRYING_NAN_SHARE:
        _errors.warn(
            f"smc2: {result.nan_share:.0%} of the weight went to models whose likelihood is NaN, "
            "which counts as zero and lowers the evidence. Look for a negative scale or rate, or "
            "an overflow, and keep the prior to where the model works."
        )
    if not result.mixed:
        rates = np.asarray(run.rows.acceptance_rate)
        rate = np.min(rates, where=~np.isnan(rates), initial=1)
        more = ", more particles (see `max_particles`)" if result.num_particles else ""
        _errors.warn(
            f"smc2: The moves did not mix (as few as {rate:.0%} were accepted), so the posterior "
            f"and the evidence are unreliable. Use more samples{more} or a narrower prior, and "
            "compare several keys."
        )
