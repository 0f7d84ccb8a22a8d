"""Particle marginal Metropolis-Hastings."""

import math
import warnings
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxpf import _limits, _parameters, _random, _tracing, _tree
from jaxpf._model import StateSpaceModel
from jaxpf._weighted import WeightedSample
from jaxpf.distributions._density import log_density
from jaxpf.distributions._structure import has_density, is_numpyro
from jaxpf.filters import _faults
from jaxpf.filters._base import AbstractFilter, check_filter, checked_log_likelihood
from jaxpf.inference._loop import Loop
from jaxpf.inference._metropolis import Chains, Metropolis, Position
from jaxpf.inference._pmmh_result import PMMHResult
from jaxpf.inference._space import Point, Space
from jaxpf.smoothing import BackwardSampling, Genealogy
from jaxpf.smoothing._smooth import check_smoother, checked_smooth

_WORRYING_R_HAT = 1.1


class _Posterior(eqx.Module):
    space: Space
    prior: dict[str, Any]
    pf: Any
    ys: PyTree
    inputs: PyTree

    def __call__(self, point: Point, key: PRNGKeyArray) -> tuple[Array, Array]:
        model = self.space.model_at(point)
        log_likelihood, _ = checked_log_likelihood(self.pf, model, self.ys, self.inputs, key)
        log_prior = sum(_log_priors(model, self.prior).values()) + self.space.log_volume(point)
        return log_likelihood + log_prior, log_likelihood


def pmmh(
    model: StateSpaceModel,
    ys: PyTree,
    pf: AbstractFilter,
    *,
    key: PRNGKeyArray,
    inputs: PyTree = None,
    prior: Mapping[str, Any],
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
        _limits.check_count(name, value, least)
    key, ys, inputs = pf._prepare(model, ys, _random.as_key(key), inputs)
    if num_paths:
        check_smoother(pf, None)
        if pf._is_random:
            pf._check_history(model, ys, inputs, "Leave `num_paths` out.")  # pyright: ignore[reportAttributeAccessIssue]
    _check_prior(model, prior)
    posterior = _Posterior(Space.named(model, prior, "prior"), dict(prior), pf, ys, inputs)
    posterior = _tracing.refuse_derivative(posterior, "pmmh has no gradient.")
    kernel = Metropolis(posterior, _random.key_words(key), num_warmup)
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
        kept, accepted, num_paths = *_tree.index((kept, accepted), done), 0
    samples, paths = _samples(posterior, kept, num_paths)
    names = posterior.space.names
    result = PMMHResult(samples, kept.log_likelihood, accepted, paths, loop.is_interrupted, names)
    if loop.is_eager and not loop.is_interrupted:
        _warn(posterior, result, kept)
    return result


def _check_prior(model: Any, prior: Any) -> None:
    if not isinstance(prior, Mapping) or not prior:
        raise ValueError(
            f'`prior` must name a parameter, like {{"sigma": dist.Uniform()}}, not be {prior!r}.'
        )
    _parameters.check_names(model, prior, "prior")
    for d, leaf in _parameters.declared(model):
        names = [name for name in prior if d.is_named(name)]
        if len(names) > 1:
            raise ValueError(f"`prior` covers {d.name!r} twice, as {names}.")
        for name in names:
            if not has_density(prior[name]):
                raise TypeError(
                    f"The prior of {name!r} must have a density, but is {prior[name]!r}."
                )
            if is_numpyro(prior[name]) and prior[name].shape() not in ((), leaf.shape):
                raise ValueError(
                    f"The prior of {name!r} has shape {prior[name].shape()}, but {d.name} has "
                    f"shape {leaf.shape}. Give a prior of that shape, or a scalar one for all."
                )
    values = {d.name: leaf for d, leaf in _parameters.declared(model)}
    for name, term in eqx.filter_jit(_log_priors)(model, dict(prior)).items():
        if not _tree.is_traced(term) and not np.isfinite(term):
            raise ValueError(
                f"{type(model).__name__}.{name} starts at {values[name]}, which is outside its "
                "prior. Start inside it."
            )


def _log_priors(model: Any, prior: Mapping[str, Any]) -> dict[str, Float[Array, ""]]:
    return {
        d.name: log_density(law, leaf)
        for d, leaf in _parameters.declared(model)
        for name, law in prior.items()
        if d.is_named(name) and not d.frozen
    }


@eqx.filter_jit
def _samples(posterior: _Posterior, kept: Position, num_paths: int) -> tuple[Any, Any]:
    space, pf, data = posterior.space, posterior.pf, (posterior.ys, posterior.inputs)
    # A chain that has not yet met a finite likelihood is no sample of anything.
    points = _tree.nan_unless(kept.log_density > -jnp.inf, kept.point)
    samples = eqx.filter_vmap(eqx.filter_vmap(space.model_at))(points)
    if not num_paths:
        return samples, None

    def path(row: tuple[Point, Array, Array]) -> PyTree:
        # The accepted run again, so that the parameters and the path are jointly exact.
        point, words, number = row
        key, model = _random.standard_key(words), space.model_at(point)
        if pf._is_random:
            run = checked_smooth(pf, model, *data, key, Genealogy())
            one = run.draw(1, key=jax.random.fold_in(key, number))
        else:
            key = jax.random.fold_in(key, number)
            one = checked_smooth(pf, model, *data, key, BackwardSampling(1)).particles
        return _tree.index(one, np.s_[:, 0])

    chosen = (np.arange(num_paths) * kept.log_density.size) // num_paths
    rows = _tree.index((points, kept.words), np.unravel_index(chosen, kept.log_density.shape))
    paths = lax.map(path, (*rows, jnp.arange(num_paths) + 2))
    log_weights = jnp.full((_tree.length(data), num_paths), -math.log(num_paths), float)
    return samples, WeightedSample(jax.tree.map(lambda x: x.swapaxes(0, 1), paths), log_weights)


def _warn(posterior: _Posterior, result: PMMHResult, kept: Position) -> None:
    r_hats = [x for d, x in _parameters.declared(result.r_hat) if d.name in posterior.space.names]
    worst = max(np.max(x) for x in r_hats)
    if not np.isfinite(kept.log_density).all():
        model, data = posterior.space.model, (posterior.ys, posterior.inputs)
        outcome = checked_log_likelihood(posterior.pf, model, *data, jax.random.key(0))
        _faults.report(model, *data, *outcome)
        trouble = "A chain found no finite likelihood, and its draws are NaN. Start elsewhere"
    elif worst > _WORRYING_R_HAT or not np.any(result.accepted, axis=1).all():
        trouble = f"The chains have not mixed (R-hat {worst:.2f}). Run them for longer"
    else:
        return
    warnings.warn(f"pmmh: {trouble}, or use more particles.", RuntimeWarning, stacklevel=3)
