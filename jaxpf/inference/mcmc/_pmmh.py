"""Particle marginal Metropolis-Hastings."""

import functools
from collections.abc import Collection, Mapping, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree

from jaxpf import _errors
from jaxpf._jax import trees
from jaxpf._jax.random import prng
from jaxpf._jax.verbs import verb
from jaxpf._model.series import Series
from jaxpf._model.state_space import StateSpaceModel
from jaxpf._model.weighted_sample import WeightedSample
from jaxpf.distributions._reading.kinds import Distribution
from jaxpf.filters._shared.interface import AbstractFilter, caveat_of, check_filter
from jaxpf.filters._shared.recursion import is_built_in
from jaxpf.inference._shared.checkpoint import File
from jaxpf.inference._shared.likelihood import call, checked_likelihood
from jaxpf.inference._shared.prior import LogPrior
from jaxpf.inference._shared.progress_loop import Loop
from jaxpf.inference.mcmc import _chains
from jaxpf.inference.mcmc._chains import DEFAULT_CHAINS, Position, Sizes
from jaxpf.inference.mcmc._langevin import Langevin
from jaxpf.inference.mcmc._metropolis import Metropolis
from jaxpf.inference.mcmc._posterior import Posterior
from jaxpf.inference.mcmc._renewal import Renewing
from jaxpf.inference.mcmc._result import PMMHResult
from jaxpf.inference.mcmc._run import run
from jaxpf.smoothing import BackwardSampling, Genealogy

# A filter and its smoother use the lower folds of the run's key.
_FIRST_FREE_FOLD = 3


@verb
def pmmh(
    model: StateSpaceModel,
    ys: PyTree,
    pf: AbstractFilter,
    *,
    key: PRNGKeyArray,
    inputs: PyTree = None,
    prior: Mapping[str, Distribution] | None = None,
    log_prior: LogPrior | None = None,
    frozen: Collection[str] = (),
    num_samples: int,
    num_warmup: int = 500,
    num_chains: int = DEFAULT_CHAINS,
    starts: Sequence[StateSpaceModel] | None = None,
    num_paths: int = 0,
    progress: bool = True,
    use_gradient: bool = False,
    batched: bool = False,
    per_dataset: Collection[str] = (),
    max_bytes: float | None = None,
    checkpoint: File = None,
) -> PMMHResult:
    """Samples the posterior of the parameters (Andrieu, Doucet and Holenstein, 2010).

    It is exact for any number of particles, and needs no gradient. It mixes well when the standard
    error of the log-likelihood is about 1 or less: see `diagnose`. A `TwistedFilter` gets there
    with far fewer particles: its twist is renewed during the warm-up, and then kept. Ctrl-C
    returns the draws so far.

    Args:
        prior: a distribution for each parameter to sample, by name, on its natural scale. The
            others keep their values.
        log_prior: a function of the model, which adds to the prior's log-density on the natural
            scale. Without `prior`, it is all of it, and every parameter is sampled but those
            `frozen`.
        starts: a model for each chain. By default all start at the model's values.
        checkpoint: a file to save to as it goes. The same call again resumes from it, and goes on
            if `num_samples` is larger.
        num_samples: for each chain, after `num_warmup` steps that tune the proposal.
        num_paths: how many state paths to return, from draws spread evenly over the chains.
        use_gradient: guide the proposals by the filter's gradient, for ten or more parameters.
            It takes longer to compile and to warm up. The draws stay exact whatever its bias.
        batched: the leading axis of `ys` and `inputs` counts datasets that share the parameters.
        per_dataset: with `batched`, the parameters of which each dataset has its own value.
        max_bytes: a request for more is refused before it starts. By default, the filter's limit.
    """
    check_filter(pf)
    sizes = Sizes.checked(num_samples, num_warmup, num_chains, num_paths, starts=starts)
    key, model, likelihood = checked_likelihood(
        pf, model, ys, prng.as_key(key), inputs, batched, per_dataset
    )
    posterior = Posterior.checked(model, likelihood, prior, log_prior, frozen)
    _chains.check_memory(posterior, sizes, max_bytes, num_histories=min(num_paths, 1))
    if num_paths:
        # Now, in case the filter cannot smooth, and not after the whole run.
        eqx.filter_eval_shape(_path, 0, pf, *likelihood.dataset(model), key)
    if caveat := caveat_of(pf):
        _errors.warn(f"pmmh: this posterior is not exact. {caveat}")
    kind, points = (
        Langevin if use_gradient else Metropolis,
        posterior.first_points(starts, sizes.num_chains),
    )
    parts = posterior, prng.mixed_key_data(key), points, jax.device_put(np.int32(num_warmup))
    sampler = Renewing(*parts, kind) if likelihood.is_twisted else kind(*parts)

    loop = Loop.over((sampler, log_prior and log_prior(model)), progress)
    chains = run(loop, "pmmh", sampler, sizes, checkpoint, bool(use_gradient))
    posterior = sampler.last_posterior(chains) if isinstance(sampler, Renewing) else posterior
    paths = None
    if num_paths and not loop.is_interrupted:
        paths = _paths(posterior, trees.index(chains.kept, sizes.draws_with_paths()))
    result = _chains.result_of(posterior, chains, paths, loop)
    if loop.is_eager and not loop.is_interrupted:
        _chains.report_rounding("pmmh", posterior, chains)
        if trouble := _chains.trouble_with(posterior, chains, result):
            _errors.warn(f"pmmh: {trouble}, or use more particles.")
    return result


@eqx.filter_jit
def _paths(posterior: Posterior, positions: Position) -> PyTree:
    """From the accepted runs again, so that the parameters and the paths are jointly exact."""

    def paths_at(row: tuple[Position, Array]) -> PyTree:
        position, number = row
        point = trees.nan_unless(position.log_density > -jnp.inf, position.point)
        model, key = posterior.space.model_at(point), prng.standard_key(position.key_data)
        return posterior.likelihood.filtered(functools.partial(_path, number), model, key)

    return lax.map(paths_at, (positions, jnp.arange(len(positions.point)) + _FIRST_FREE_FOLD))


def _path(
    number: ArrayLike, pf: AbstractFilter, model: StateSpaceModel, series: Series, key: PRNGKeyArray
) -> PyTree:
    own_key = jax.random.fold_in(key, number)
    # A user's filter may leave no ancestors, and knows best how it is smoothed.
    method = (Genealogy() if pf.is_random else BackwardSampling(1)) if is_built_in(pf) else None
    paths = call(pf.smooth, model, series, key if pf.is_random else own_key, method=method)
    if not isinstance(paths, WeightedSample):
        raise TypeError(f"`num_paths` needs {type(pf).__name__}.smooth to give a sample of paths.")
    return trees.index(paths.draw(1, key=own_key if pf.is_random else key), np.s_[:, 0])
