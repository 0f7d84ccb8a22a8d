"""Importance sampling for a posterior with no time in it."""

import functools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from jaxpf import _differentiation, _errors
from jaxpf._jax import trees
from jaxpf._jax.derivatives import autodiff
from jaxpf._jax.random import prng
from jaxpf._jax.verbs import verb
from jaxpf._model.weighted_sample import WeightedSample, effective_size, normalise
from jaxpf.distributions._reading.factorised import Law
from jaxpf.distributions._reading.kinds import is_numpyro, shape_of, support_edges
from jaxpf.inference._shared import arviz_export
from jaxpf.inference.importance import _from_prior
from jaxpf.inference.importance._pareto import pareto_k
from jaxpf.inference.importance._tempering import Tempered, temper
from jaxpf.proposals._importance.interface import AbstractFittedProposal, FreeTarget, Target

_WORRYING_K = 0.7
# Besides its value, a draw has a key, and a weight that is raw, normalised and sorted.
_BYTES_OF_BOOKKEEPING = 20


class ImportanceResult(WeightedSample):
    """The posterior, as a weighted sample with leaves `[N, ...]`.

    Attributes:
        log_evidence: its exponential is an unbiased estimate of the marginal likelihood. With
            tempering it is consistent.
        ess: the effective sample size.
        pareto_k: the shape of the weights' tail. Above 0.7 the proposal is too light, and neither
            the estimates nor the ESS can be trusted.
        mixed: with tempering, whether the moves always spread the draws out again. If not, trust
            nothing here. `ess` and `pareto_k` describe only the last stage.
    """

    log_evidence: Float[Array, ""]
    ess: Float[Array, ""]
    pareto_k: Float[Array, ""]
    mixed: Bool[Array, ""] | None = None

    def to_arviz(self) -> Any:
        """Equally weighted draws as one chain, for ArviZ, which the extra `arviz` installs."""
        draws = {
            jax.tree_util.keystr(path, simple=True, separator=".") or "x": leaf
            for path, leaf in jax.tree.leaves_with_path(self.particles)
        }
        return arviz_export.of_weighted(draws, self.log_weights, self.log_evidence)


@verb
def importance_sample(
    log_likelihood: Callable[[Any], Float[Array, ""]],
    prior: PyTree,
    *,
    key: PRNGKeyArray,
    num_particles: int,
    proposal: PyTree = None,
    tempering: bool = False,
    max_bytes: float = _errors.DEFAULT_MAX_BYTES,
    progress: bool = True,
) -> ImportanceResult:
    """Weights independent draws so that they stand for a posterior.

    One step suits a few dimensions: the ESS falls exponentially as they grow. For more, or for a
    posterior that is narrow or has several modes, use `tempering=True`.

    Args:
        log_likelihood: a function of one value of the unknown, which returns one number.
        prior: a distribution, or a pytree of them for a pytree value.
        proposal: `None` for the prior, a distribution shaped like it, or `AtMode()` or
            `KernelDensity(sample)` from `jaxpf.proposals`.
        tempering: lead the draws from the prior to the posterior in stages, each of which raises
            the likelihood to a higher power, resamples and moves. The unknown must be continuous.
            After Ctrl-C, one step covers the rest of the way.
        max_bytes, progress: with tempering, the limit on memory, and whether to show a bar.
    """
    _errors.check_count("num_particles", num_particles)
    if not callable(log_likelihood):
        raise TypeError(f"`log_likelihood` must be a function, but is {log_likelihood!r}.")
    if not isinstance(tempering, bool):
        raise TypeError(f"`tempering` must be True or False, but is {tempering!r}.")
    if tempering:
        if proposal is not None:
            raise ValueError("Tempering starts from the prior. Leave `proposal` out.")
        proposal = temper(
            log_likelihood, prior, prng.as_key(key), num_particles, max_bytes, progress
        )
    result = _sample(log_likelihood, prior, proposal, prng.as_key(key), num_particles)
    if not trees.is_traced(result):
        _warn(result)
    return result


@eqx.filter_jit
def _sample(
    log_likelihood: Callable[[PyTree], Array],
    prior: PyTree,
    proposal: PyTree,
    key: PRNGKeyArray,
    size: int,
) -> ImportanceResult:
    target = Target(log_likelihood, Law(prior, "importance_sample.prior"))
    each = trees.num_bytes([shape_of(part) for part in target.prior.parts])
    _errors.check_arrays("num_particles", size, each + _BYTES_OF_BOOKKEEPING)
    fit_key, key = jax.random.split(prng.derived_key(key))
    # The draws stay put, so the derivative is in the weights alone, whatever the proposal.
    if isinstance(proposal, Tempered | AbstractFittedProposal):
        free = FreeTarget(target)
        drawn = proposal if isinstance(proposal, Tempered) else proposal(free, fit_key, key, size)
        points, log_proposal = autodiff.stop_gradient(drawn[:2])
        draws, log_prior = jax.vmap(free.value_at)(points), jax.vmap(free.log_prior)(points)
    elif proposal is None:
        draw = functools.partial(_from_prior.draw, target.prior)
        draws, log_prior = jax.vmap(draw)(jax.random.split(key, size))
        log_proposal = log_prior
    else:
        source = Law(proposal, "importance_sample.proposal")
        draws = autodiff.stop_gradient(jax.vmap(source.draw)(jax.random.split(key, size)))
        log_prior, log_proposal = (jax.vmap(x.log_density)(draws) for x in (target.prior, source))
    draws, log_proposal = autodiff.stop_gradient((draws, log_proposal))
    log_prior += _unless_support_moves(target.prior)
    is_inside = log_prior > -jnp.inf
    # The likelihood may be NaN outside the prior, and a zero cotangent times NaN is NaN.
    safe = trees.where(is_inside, draws, trees.index(draws, jnp.argmax(is_inside)[None]))
    values = _differentiation.refusing_jumps(
        jax.vmap(target.log_likelihood), safe, "importance_sample"
    )
    raw = jnp.where(log_prior == -jnp.inf, -jnp.inf, log_prior - log_proposal + values)
    log_weights = normalise(raw)
    ess = effective_size(jnp.exp(log_weights))
    log_evidence = jax.nn.logsumexp(raw) - math.log(size)
    is_mixed = proposal.is_mixed if isinstance(proposal, Tempered) else None
    return ImportanceResult(draws, log_weights, log_evidence, ess, pareto_k(raw), is_mixed)


def _unless_support_moves(prior: Law) -> Float[Array, ""]:
    """Zero, with no derivative in the edges of the prior's support."""
    edges = [edge for part in prior.parts if is_numpyro(part) for edge in support_edges(part)]
    edges = autodiff.refuse_derivative(
        [trees.as_float(edge) for edge in edges],
        "importance_sample has no gradient in the edge of the prior's support. Give the unknown a "
        "fixed support, and rescale it inside the likelihood.",
    )
    return sum((autodiff.derivative_of(x).sum().astype(float) for x in edges), jnp.zeros((), float))


def _warn(result: ImportanceResult) -> None:
    if np.isnan(result.log_evidence) or result.log_evidence == np.inf:
        trouble = "The likelihood, the prior or the proposal gave NaN or an infinite density."
    elif result.log_evidence == -np.inf:
        trouble = "No draw has any weight. Use more particles, or a better proposal."
    elif result.mixed is not None:
        if result.mixed and not result.pareto_k > _WORRYING_K:
            return
        cause = f"Pareto k is {result.pareto_k:.2f}" if result.mixed else "The moves did not mix"
        trouble = (
            f"{cause}, so the estimates are unreliable. Use more particles, and compare several "
            "keys."
        )
    elif result.pareto_k > _WORRYING_K:
        trouble = (
            f"Pareto k is {result.pareto_k:.2f}, so the proposal is too light and the estimates "
            "are unreliable. Try tempering=True, jaxpf.proposals.AtMode(), or a wider proposal."
        )
    else:
        return
    _errors.warn(f"importance_sample: {trouble}")
