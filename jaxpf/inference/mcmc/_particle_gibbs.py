"""Particle Gibbs."""

import itertools
from collections.abc import Collection, Mapping, Sequence

import jax
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from jaxpf import _errors
from jaxpf._jax.random import prng
from jaxpf._jax.verbs import verb
from jaxpf._model import conditionals
from jaxpf._model.series import Series
from jaxpf._model.state_space import StateSpaceModel, first_step
from jaxpf.distributions._reading import gaussian
from jaxpf.distributions._reading.factorised import Law, inspect
from jaxpf.distributions._reading.kinds import Distribution
from jaxpf.filters._shared.interface import check_filter
from jaxpf.filters._shared.recursion import is_built_in
from jaxpf.filters.particle._particle_filter import ParticleFilter
from jaxpf.inference._shared.checkpoint import File
from jaxpf.inference._shared.likelihood import checked_likelihood
from jaxpf.inference._shared.prior import LogPrior
from jaxpf.inference._shared.progress_loop import Loop
from jaxpf.inference.mcmc import _chains
from jaxpf.inference.mcmc._chains import DEFAULT_CHAINS, Chains, Sizes
from jaxpf.inference.mcmc._gibbs_sampler import Gibbs, Memory
from jaxpf.inference.mcmc._path_density import check_densities
from jaxpf.inference.mcmc._posterior import Posterior
from jaxpf.inference.mcmc._result import PMMHResult
from jaxpf.inference.mcmc._run import run

# A state that is renewed in fewer of the draws than this stays put for hundreds at a time.
_WORRYING_SHARE_OF_RENEWALS = 0.01
# A vague coordinate is probed this far from its start: 27, 550 and 11,000 on the log scale.
_PROBES, _SPACING, _NUM_PROBED = (-10.0, -7.0, -4.0, 4.0, 7.0, 10.0), 3.0, 20
# A region is missed if it holds this share of the posterior, and has a tenth of its due of draws.
_WORRYING_SHARE_MISSED, _SHORTFALL = 0.1, 0.1


@verb
def particle_gibbs(
    model: StateSpaceModel,
    ys: PyTree,
    pf: ParticleFilter,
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
    num_paths: int = 100,
    progress: bool = True,
    batched: bool = False,
    per_dataset: Collection[str] = (),
    max_bytes: float | None = None,
    checkpoint: File = None,
) -> PMMHResult:
    """Samples the posterior of the parameters and the states, for a model with densities.

    It takes turns: a path given the parameters, by a conditional filter and backward sampling, and
    the parameters given the path, by Hamiltonian Monte Carlo. It is exact from two particles on,
    and their number need not grow with the series. It is slow for a parameter that the path tells
    much better than the data do, such as a small noise in the transition: `pmmh` is not.
    Ctrl-C returns the draws so far.

    Args:
        pf: gives the number of particles, of which 16 often do, and the proposal. Its resampler
            and threshold are not used: the conditional filter resamples in its own way.
        prior: a distribution for each parameter to sample, by name, on its natural scale. The
            others keep their values.
        log_prior: a function of the model, which adds to the prior's log-density on the natural
            scale. Without `prior`, it is all of it, and every parameter is sampled but those
            `frozen`.
        starts: a model for each chain. By default all start at the model's values.
        checkpoint: a file to save to as it goes. The same call again resumes from it, and goes on
            if `num_samples` is larger.
        num_samples: for each chain, after `num_warmup` steps that tune the moves.
        num_paths: how many state paths to return, from draws spread evenly over the chains. There
            is at most one for each draw.
        batched: the leading axis of `ys` and `inputs` counts datasets that share the parameters.
        per_dataset: with `batched`, the parameters of which each dataset has its own value.
        max_bytes: a request for more is refused before it starts. By default, the filter's limit.
    """
    _check_filter(pf)
    sizes = Sizes.checked(num_samples, num_warmup, num_chains, num_paths, starts=starts)
    sizes = sizes._replace(num_paths=min(num_paths, sizes.num_chains * num_samples))
    key, model, likelihood = checked_likelihood(
        pf, model, ys, prng.as_key(key), inputs, batched, per_dataset
    )
    posterior = Posterior.checked(model, likelihood, prior, log_prior, frozen)
    check_densities(*posterior.likelihood.dataset(posterior.space.model), posterior.space.names)
    _check_proposal(pf, *posterior.likelihood.dataset(posterior.space.model))
    _chains.check_memory(posterior, sizes, max_bytes, num_histories=sizes.num_chains)
    sampler = Gibbs(
        posterior,
        prng.mixed_key_data(key),
        posterior.first_points(starts, sizes.num_chains),
        *jax.device_put((np.int32(num_warmup), np.array(sizes.draws_with_paths(), np.int32))),
    )

    loop = Loop.over((sampler, log_prior and log_prior(model)), progress)
    chains = run(
        loop,
        "particle_gibbs",
        sampler,
        sizes,
        checkpoint,
        int(num_paths),
        lambda c: c.memory.is_singular,
    )
    if loop.is_eager and chains.memory.is_singular:
        raise ValueError(
            f"particle_gibbs needs a density for every step, and the paths of "
            f"{type(model).__name__} have none. Look for a scale of zero, a singular covariance or "
            "two observations at one time. Use pmmh, which needs no density."
        )
    paths = chains.memory.kept_paths if num_paths and not loop.is_interrupted else None
    result = _chains.result_of(posterior, chains, paths, loop)
    if loop.is_eager and not loop.is_interrupted:
        _chains.report_rounding("particle_gibbs", posterior, chains)
        trouble = _chains.trouble_with(posterior, chains, result)
        trouble = trouble and f"{trouble}, or use more particles."
        if chains.memory.walkers.has_path.all():
            trouble = _trouble_with_plains(posterior, chains) or trouble
            trouble = _trouble_with_paths(chains, sizes) or trouble
        if trouble:
            _errors.warn(f"particle_gibbs: {trouble}")
    return result


def _check_filter(pf: object) -> None:
    check_filter(pf)
    if not (isinstance(pf, ParticleFilter) and is_built_in(pf)):
        raise ValueError(
            f"particle_gibbs needs a ParticleFilter, such as jaxpf.ParticleFilter(16). For a "
            f"{type(pf).__name__}, use pmmh."
        )
    if pf.num_particles < 2:
        raise ValueError("particle_gibbs needs at least 2 particles, as one is pinned to the path.")


def _check_proposal(pf: ParticleFilter, model: StateSpaceModel, series: Series) -> None:
    """The pinned particle's weight needs the proposal as a distribution."""

    def is_one_normal(law: Law) -> bool:
        first, *others = law.parts
        return not others and gaussian.is_gaussian(first) and len(first.shape()) <= 1

    def transition() -> Law:
        step = first_step(model, series)
        return conditionals.prior(model, conditionals.example_particle(model, step), step)

    if getattr(pf.proposal, "steers", False) and not inspect(transition, is_one_normal):
        raise ValueError(
            f"particle_gibbs can use {type(pf.proposal).__name__} only for a state that is one "
            "normal scalar or vector. Leave `proposal` out, write your own, or use pmmh."
        )


def _trouble_with_plains(posterior: Posterior, chains: Chains) -> str | None:
    """A path pins the scale of its noise, so a chain cannot jump to where that scale vanishes.

    The filter's likelihood, which has no path in it, tells roughly how much mass lies there.
    """
    if not posterior.jumps:
        return None
    centre, is_vague = map(np.asarray, posterior.jumps)
    points, offsets = (
        _chains.spread_out(chains, _NUM_PROBED),
        np.asarray(chains.kept.point) - centre,
    )
    at_draws = np.asarray(_chains.rerun(posterior, points)[0])
    for index, far in itertools.product(np.flatnonzero(is_vague), _PROBES):
        probes, own = points.at[:, index].set(centre[index] + far), offsets[..., index]
        gain = np.median(np.asarray(_chains.rerun(posterior, probes)[0]) - at_draws)
        # A normal law's mass is 3.1 standard deviations times its density at the median draw.
        share = np.exp(min(gain + np.log(_SPACING / 3.1 / max(own.std(), 1e-9)), 0))
        reached = np.mean(np.abs(own - far) < _SPACING / 2)
        if share > _WORRYING_SHARE_MISSED and reached < _SHORTFALL * share:
            return (
                "A vague prior leaves much of the posterior at extreme values, such as a noise "
                "that all but vanishes, and the chains did not get there. Use pmmh, or a narrower "
                "prior."
            )
    return None


def _trouble_with_paths(chains: Chains, sizes: Sizes) -> str | None:
    memory: Memory = chains.memory
    num_draws, renewals = (
        sizes.num_chains * (int(chains.step) - sizes.num_warmup),
        np.asarray(memory.num_renewals),
    )
    if memory.num_failures:
        return (
            f"The model gave NaN or an infinite density in {int(memory.num_failures):,} of "
            f"{num_draws:,} draws, which kept their old paths. Look for a negative scale or rate, "
            "or an overflow."
        )
    if renewals.min() >= _WORRYING_SHARE_OF_RENEWALS * num_draws:
        return None
    *dataset, t = np.unravel_index(renewals.argmin(), renewals.shape)
    where = f"step {t}" + "".join(f" of dataset {index}" for index in dataset)
    return (
        f"The state at {where} was renewed in only {renewals.min():,} of {num_draws:,} draws. Use "
        "more particles or a proposal, or pmmh."
    )
