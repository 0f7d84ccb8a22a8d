"""Particle marginal Metropolis-Hastings."""

import math
from collections.abc import Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxpf import _errors
from jaxpf._jax import autodiff, key_reuse, prng, trees
from jaxpf._model import parameters
from jaxpf._model.data import Series
from jaxpf._model.state_space import StateSpaceModel
from jaxpf._model.weighted_sample import WeightedSample
from jaxpf.distributions._reading.kinds import Distribution
from jaxpf.filters._shared import failures, scan
from jaxpf.filters._shared.interface import (
    AbstractFilter,
    check_filter,
    prepare,
)
from jaxpf.filters._shared.sampling import AbstractSamplingFilter, check_history
from jaxpf.inference._shared.prior import check_prior, log_prior
from jaxpf.inference._shared.progress_loop import Loop
from jaxpf.inference._shared.unconstrained_space import Point, Space
from jaxpf.inference.mcmc._metropolis import Chains, Metropolis, Position
from jaxpf.inference.mcmc._result import PMMHResult
from jaxpf.smoothing import BackwardSampling, Genealogy
from jaxpf.smoothing._smooth import check_smoother, checked_smooth

_WORRYING_R_HAT = 1.1


class _Posterior(eqx.Module):
    space: Space
    prior: dict[str, Distribution]
    pf: AbstractFilter
    series: Series

    def __call__(self, point: Point, key: PRNGKeyArray) -> tuple[Array, Array]:
        model = self.space.model_at(point)
        log_likelihood, _ = scan.log_likelihood(self.pf, model, self.series, key)
        return log_likelihood + log_prior(self.space, self.prior, point), log_likelihood


@key_reuse.exempt
def pmmh(
    model: StateSpaceModel,
    ys: PyTree,
    pf: AbstractFilter,
    *,
    key: PRNGKeyArray,
    inputs: PyTree = None,
    prior: Mapping[str, Distribution],
    num_samples: int,
    num_warmup: int = 500,
    num_chains: int = 4,
    num_paths: int = 0,
    progress: bool = True,
) -> PMMHResult:
    """Samples the posterior of the parameters (Andrieu, Doucet and Holenstein, 2010).

    It is exact for any number of particles, and needs no gradient. It mixes well when the standard
    error of the log-likelihood is about 1 or less: see `diagnose`. Every chain starts at the
    model's values. Ctrl-C returns the draws so far.

    Args:
        prior: a distribution for each parameter to sample, by name, on its natural scale. The
            others keep their values.
        num_samples: for each chain, after `num_warmup` steps that tune the proposal.
        num_paths: how many state paths to return, from draws spread evenly over the chains.
    """
    check_filter(pf)
    for name, value, least in (
        ("num_samples", num_samples, 1),
        ("num_warmup", num_warmup, 0),
        ("num_chains", num_chains, 1),
        ("num_paths", num_paths, 0),
    ):
        _errors.check_count(name, value, least)
    key, series = prepare(pf, model, ys, prng.as_key(key), inputs)
    if num_paths:
        check_smoother(pf, None)
        if isinstance(pf, AbstractSamplingFilter):
            check_history(pf, model, series, "Leave `num_paths` out.")
    check_prior(model, prior)
    posterior = _Posterior(Space.named(model, prior, "prior"), dict(prior), pf, series)
    posterior = autodiff.refuse_derivative(posterior, "pmmh has no gradient.")
    kernel = Metropolis(posterior, prng.key_words(key), num_warmup)
    point = posterior.space.start()
    chains = kernel.start(point, posterior.space.scale(point), num_chains, num_samples)

    def remark(chains: Chains) -> str:
        return "warm-up" if chains.step <= num_warmup else "sampling"

    loop = Loop.over(chains, progress)
    chains = loop.run(
        "pmmh", num_warmup + num_samples, kernel, chains, after=remark, in_blocks=True
    )
    kept, accepted = chains.kept, chains.accepted
    if loop.is_interrupted:
        done = np.s_[:, : max(int(chains.step) - num_warmup, 0)]
        kept, accepted, num_paths = *trees.index((kept, accepted), done), 0
    samples, paths = _samples(posterior, kept, num_paths)
    names = posterior.space.names
    result = PMMHResult(samples, kept.log_likelihood, accepted, paths, loop.is_interrupted, names)
    if loop.is_eager and not loop.is_interrupted:
        _warn(posterior, result, kept)
    return result


@eqx.filter_jit
def _samples(
    posterior: _Posterior, kept: Position, num_paths: int
) -> tuple[PyTree, WeightedSample | None]:
    space, pf, data = posterior.space, posterior.pf, posterior.series
    # A chain that has not yet met a finite likelihood is no sample of anything.
    points = trees.nan_unless(kept.log_density > -jnp.inf, kept.point)
    samples = eqx.filter_vmap(eqx.filter_vmap(space.model_at))(points)
    if not num_paths:
        return samples, None

    def path(row: tuple[Point, Array, Array]) -> PyTree:
        # The accepted run again, so that the parameters and the path are jointly exact.
        point, words, number = row
        key, model = prng.standard_key(words), space.model_at(point)
        if pf.is_random:
            run = checked_smooth(pf, model, data, key, Genealogy())
            one = run.draw(1, key=jax.random.fold_in(key, number))
        else:
            key = jax.random.fold_in(key, number)
            one = checked_smooth(pf, model, data, key, BackwardSampling(1)).particles
        return trees.index(one, np.s_[:, 0])

    chosen = (np.arange(num_paths) * kept.log_density.size) // num_paths
    rows = trees.index((points, kept.words), np.unravel_index(chosen, kept.log_density.shape))
    paths = lax.map(path, (*rows, jnp.arange(num_paths) + 2))
    log_weights = jnp.full((trees.length(data), num_paths), -math.log(num_paths), float)
    return samples, WeightedSample(jax.tree.map(lambda x: x.swapaxes(0, 1), paths), log_weights)


def _warn(posterior: _Posterior, result: PMMHResult, kept: Position) -> None:
    r_hats = [x for d, x in parameters.declared(result.r_hat) if d.name in posterior.space.names]
    worst = max(np.max(x) for x in r_hats)
    if not np.isfinite(kept.log_density).all():
        model, data = posterior.space.model, posterior.series
        outcome = scan.log_likelihood(posterior.pf, model, data, jax.random.key(0))
        failures.report(model, data, *outcome)
        trouble = "A chain found no finite likelihood, and its draws are NaN. Start elsewhere"
    elif worst > _WORRYING_R_HAT or not np.any(result.accepted, axis=1).all():
        trouble = f"The chains have not mixed (R-hat {worst:.2f}). Run them for longer"
    else:
        return
    _errors.warn(f"pmmh: {trouble}, or use more particles.")
