"""Importance sampling for a posterior with no time in it."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxpf import _differentiation, _errors
from jaxpf._jax import autodiff, prng, trees
from jaxpf._model.weighted_sample import WeightedSample, normalise
from jaxpf.distributions._reading.factorised import Law
from jaxpf.distributions._reading.kinds import is_numpyro, support_edges
from jaxpf.inference.importance._pareto import pareto_k
from jaxpf.proposals._importance.interface import AbstractFittedProposal, Target

_WORRYING_K = 0.7


class ImportanceResult(WeightedSample):
    """The posterior, as a weighted sample with leaves `[N, ...]`.

    Attributes:
        log_evidence: its exponential is an unbiased estimate of the marginal likelihood.
        ess: the effective sample size.
        pareto_k: the shape of the weights' tail. Above 0.7 the proposal is too light, and neither
            the estimates nor the ESS can be trusted.
    """

    log_evidence: Float[Array, ""]
    ess: Float[Array, ""]
    pareto_k: Float[Array, ""]


def importance_sample(
    log_likelihood: Callable[[Any], Float[Array, ""]],
    prior: PyTree,
    *,
    key: PRNGKeyArray,
    num_particles: int,
    proposal: PyTree = None,
) -> ImportanceResult:
    """Weights independent draws so that they stand for a posterior.

    It suits a few dimensions: the ESS falls exponentially as they grow.

    Args:
        log_likelihood: a function of one value of the unknown, which returns one number.
        prior: a distribution, or a pytree of them for a pytree value.
        proposal: `None` for the prior, a distribution shaped like it, or `AtMode()` or
            `KernelDensity(sample)` from `jaxpf.proposals`.
    """
    _errors.check_count("num_particles", num_particles)
    if not callable(log_likelihood):
        raise TypeError(f"`log_likelihood` must be a function, but is {log_likelihood!r}.")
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
    fit_key, key = jax.random.split(prng.derived_key(key))
    if isinstance(proposal, AbstractFittedProposal):
        draws, log_proposal = proposal(target, fit_key, key, size)
    else:
        source = target.prior if proposal is None else Law(proposal, "importance_sample.proposal")
        draws = jax.vmap(source.draw)(jax.random.split(key, size))
        log_proposal = jax.vmap(source.log_density)(autodiff.stop_gradient(draws))
    # The draws stay put, so the derivative is in the weights alone, whatever the proposal.
    draws, log_proposal = autodiff.stop_gradient((draws, log_proposal))
    log_prior = jax.vmap(target.prior.log_density)(draws) + _unless_support_moves(target.prior)
    is_inside = log_prior > -jnp.inf
    # The likelihood may be NaN outside the prior, and a zero cotangent times NaN is NaN.
    safe = trees.where(is_inside, draws, trees.index(draws, jnp.argmax(is_inside)[None]))
    values = _differentiation.refusing_jumps(
        jax.vmap(target.log_likelihood), safe, "importance_sample"
    )
    raw = jnp.where(log_prior == -jnp.inf, -jnp.inf, log_prior - log_proposal + values)
    log_weights = normalise(raw)
    ess = jnp.where(jnp.max(raw) == -jnp.inf, 0, 1 / jnp.sum(jnp.exp(2 * log_weights)))
    log_evidence = jax.nn.logsumexp(raw) - math.log(size)
    return ImportanceResult(draws, log_weights, log_evidence, ess, pareto_k(raw))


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
    elif result.pareto_k > _WORRYING_K:
        trouble = (
            f"Pareto k is {result.pareto_k:.2f}, so the proposal is too light and the estimates "
            "are unreliable. Try jaxpf.proposals.AtMode(), or a wider proposal."
        )
    else:
        return
    _errors.warn(f"importance_sample: {trouble}")
