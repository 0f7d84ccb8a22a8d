"""One iteration of several adaptive Metropolis chains, on a noisy log-density."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jaxpf._jax import trees
from jaxpf._jax.random import prng
from jaxpf._jax.random.prng import KeyData
from jaxpf._jax.speed import independent, switch
from jaxpf._model.linear_gaussian import product
from jaxpf.inference._shared.unconstrained_space import Point
from jaxpf.inference.mcmc import _jumps
from jaxpf.inference.mcmc._chains import Chains, Position, Sampler

_DEGREES_OF_FREEDOM = 4


class _Moments(NamedTuple):
    mean: Point
    covariance: Float[Array, "parameters parameters"]


class _Proposal(NamedTuple):
    point: Point
    values: PyTree
    """The sampled parameters there."""
    key_data: KeyData
    log_prior: Float[Array, ""]
    threshold: Float[Array, ""]
    """The gain in log-density over which it is accepted."""


class Metropolis(Sampler):
    """Warm-up learns the posterior's mean and covariance from all chains (Haario et al., 2001).

    It sets no target for the acceptance rate, which a noisy likelihood may put out of reach. After
    it the kernel is fixed: at random, a random walk or an independent draw from a fitted Student-t.
    """

    # This step visits the starts, so that the filter is compiled only once.
    first_step: ClassVar[int] = -1

    @eqx.filter_jit
    def start(self, length: int) -> Chains:
        mean, nothing = self.starts.mean(axis=0), jnp.full(len(self.starts), -jnp.inf, float)
        current = Position(self.starts, nothing, nothing, trees.repeat(self.key_data, len(nothing)))
        covariance = jnp.diag((0.1 * self.posterior.space.scale(mean)) ** 2)
        return Chains.first(current, _Moments(mean, covariance), length, self.first_step)

    def __call__(self, chains: Chains) -> Chains:
        proposals = _proposed(self, chains)
        return _settled(self.num_warmup, chains, proposals, jax.vmap(self._filtered)(proposals))

    def on_host(self) -> Callable[[Chains], Chains] | None:
        """A dear filter is shared with the other verbs, and the chains share the cores."""
        likelihood = self.posterior.likelihood
        if switch.is_accelerator() or not likelihood.is_random_and_dear(self.posterior.space.model):
            return None
        filtered = independent.mapping(self._filtered, 1, is_traced=False)

        def iterate(chains: Chains) -> Chains:
            proposals = _proposed(self, chains)
            return _settled(self.num_warmup, chains, proposals, filtered(proposals))

        return iterate

    def _filtered(self, proposal: _Proposal) -> Float[Array, "*datasets"]:
        model = eqx.combine(proposal.values, self.posterior.space.model)
        return self.posterior.likelihood.values(model, prng.standard_key(proposal.key_data))


@eqx.filter_jit
def _proposed(sampler: Metropolis, chains: Chains) -> _Proposal:
    posterior, (mean, covariance), step = sampler.posterior, chains.memory, chains.step
    size, df, is_first = len(mean), _DEGREES_OF_FREEDOM, step < 0
    # Early estimates rest on few moves, so their correlations are shrunk.
    shrinkage = jnp.clip((10 * size / _age(sampler.num_warmup, chains)) ** 2, 1e-4, 1)
    diagonal = jnp.diag(jnp.diagonal(covariance))
    factor = jnp.linalg.cholesky(covariance + shrinkage * (diagonal - covariance))

    def log_proposal(point: Point) -> Float[Array, ""]:
        white = solve_triangular(factor, point - mean, lower=True)
        return -(df + size) / 2 * jnp.log1p(jnp.sum(white**2) / df)

    def propose(old: Point, key: PRNGKeyArray) -> _Proposal:
        normal_key, uniform_key, filter_key = jax.random.split(key, 3)
        normals = jax.random.normal(normal_key, (size + df,), mean.dtype)
        coin, uniform = jax.random.uniform(uniform_key, (2,), mean.dtype)
        offset = product(factor, normals[:size])
        is_independent = (step >= sampler.num_warmup) & (coin < 0.5)
        walked = old + 2.38 / size**0.5 * offset
        drawn = mean + offset / jnp.sqrt(jnp.mean(normals[size:] ** 2))
        jump = _jumps.propose(posterior.jumps, old, key, step, sampler.num_warmup)
        new = jnp.where(jump.is_due, jump.point, jnp.where(is_independent, drawn, walked))
        correction = jnp.where(is_independent, log_proposal(old) - log_proposal(new), 0)
        threshold = jnp.log(uniform) - jnp.where(jump.is_due, jump.correction, correction)
        new, key_data = jnp.where(is_first, old, new), jax.random.key_data(filter_key)
        values, log_prior = posterior.space.values(new), posterior.log_prior(new)
        return _Proposal(new, values, key_data, log_prior, threshold)

    key_data = prng.substream(sampler.key_data, is_first, jnp.maximum(step, 0))
    keys = jax.random.split(prng.standard_key(key_data), len(sampler.starts))
    return jax.vmap(propose)(chains.current.point, keys)


@jax.jit
def _settled(
    num_warmup: Int[Array, ""],
    chains: Chains,
    proposals: _Proposal,
    values: Float[Array, "chains *datasets"],
) -> Chains:
    old, (mean, covariance), is_first = chains.current, chains.memory, chains.step < 0
    values = values.reshape(len(values), -1).sum(axis=1)
    key = prng.standard_key(proposals.key_data)
    new = Position.of(proposals.point, values + proposals.log_prior, values, key)
    accepted = is_first | (proposals.threshold < new.log_density - old.log_density)
    current = trees.where(accepted, new, old)

    rate = jnp.minimum(0.1, 4 / _age(num_warmup, chains))
    rate = jnp.where(is_first | (chains.step >= num_warmup), 0, rate)
    offsets = current.point - mean[None]
    moments = _Moments(
        mean=mean + rate * offsets.mean(axis=0),
        covariance=covariance + rate * (product(offsets.T, offsets) / len(offsets) - covariance),
    )
    return chains.moved(current, accepted, moments, num_warmup)


def _age(num_warmup: Int[Array, ""], chains: Chains) -> Float[Array, ""]:
    return (jnp.clip(chains.step, 0, num_warmup) + 1).astype(chains.current.point.dtype)
