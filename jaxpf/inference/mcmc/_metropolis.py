"""One iteration of several adaptive Metropolis chains, on a noisy log-density."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxpf._jax import trees
from jaxpf._jax.random import prng
from jaxpf._jax.random.prng import KeyData
from jaxpf._model.linear_gaussian import product
from jaxpf.inference._shared.unconstrained_space import Point
from jaxpf.inference.mcmc import _jumps
from jaxpf.inference.mcmc._chains import Chains, Position, Sizes
from jaxpf.inference.mcmc._posterior import Posterior

_DEGREES_OF_FREEDOM = 4


class _Moments(NamedTuple):
    mean: Point
    covariance: Float[Array, "parameters parameters"]


class Metropolis(eqx.Module):
    """Warm-up learns the posterior's mean and covariance from all chains (Haario et al., 2001).

    It sets no target for the acceptance rate, which a noisy likelihood may put out of reach. After
    it the kernel is fixed: at random, a random walk or an independent draw from a fitted Student-t.
    """

    posterior: Posterior
    key_data: KeyData
    sizes: Sizes = eqx.field(static=True)

    @eqx.filter_jit
    def start(self) -> Chains:
        point, num_chains = self.posterior.space.start(), self.sizes.num_chains
        keys = jax.random.split(prng.standard_key(prng.substream(self.key_data, 1)), num_chains)
        current = jax.vmap(self._visit)(trees.repeat(point, num_chains), keys)
        covariance = jnp.diag((0.1 * self.posterior.space.scale(point)) ** 2)
        return Chains.first(current, _Moments(point, covariance), self.sizes.num_samples)

    def __call__(self, chains: Chains) -> Chains:
        key = prng.standard_key(prng.substream(self.key_data, 0, chains.step))
        (mean, covariance), num_warmup = chains.memory, self.sizes.num_warmup
        # Early estimates rest on few moves, so their correlations are shrunk.
        age = (jnp.minimum(chains.step, num_warmup) + 1).astype(mean.dtype)
        shrinkage = jnp.maximum(1e-4, jnp.minimum(1, (10 * len(mean) / age) ** 2))
        diagonal = jnp.diag(jnp.diagonal(covariance))
        factor = jnp.linalg.cholesky(covariance + shrinkage * (diagonal - covariance))
        is_warm = chains.step >= num_warmup
        current, accepted = jax.vmap(
            lambda old, key: self._move(old, key, mean, factor, chains.step)
        )(chains.current, jax.random.split(key, self.sizes.num_chains))

        rate = jnp.where(is_warm, 0, jnp.minimum(0.1, 4 / age))
        offsets = current.point - mean[None]
        moments = _Moments(
            mean=mean + rate * offsets.mean(axis=0),
            covariance=covariance
            + rate * (product(offsets.T, offsets) / len(offsets) - covariance),
        )
        return chains.moved(current, accepted, moments, num_warmup)

    def _move(
        self, old: Position, key: PRNGKeyArray, mean: Point, factor: Array, step: Array
    ) -> tuple[Position, Bool[Array, ""]]:
        normal_key, uniform_key, filter_key = jax.random.split(key, 3)
        size, df = len(mean), _DEGREES_OF_FREEDOM
        normals = jax.random.normal(normal_key, (size + df,), mean.dtype)
        coin, uniform = jax.random.uniform(uniform_key, (2,), mean.dtype)
        offset = product(factor, normals[:size])
        is_independent = (step >= self.sizes.num_warmup) & (coin < 0.5)
        walked = old.point + 2.38 / size**0.5 * offset
        drawn = mean + offset / jnp.sqrt(jnp.mean(normals[size:] ** 2))
        usual = jnp.where(is_independent, drawn, walked)
        jump = _jumps.propose(self.posterior.jumps, old.point, key, step, self.sizes.num_warmup)
        new = self._visit(jnp.where(jump.is_due, jump.point, usual), filter_key)

        def log_proposal(point: Point) -> Float[Array, ""]:
            white = solve_triangular(factor, point - mean, lower=True)
            return -(df + size) / 2 * jnp.log1p(jnp.sum(white**2) / df)

        correction = jnp.where(is_independent, log_proposal(old.point) - log_proposal(new.point), 0)
        correction = jnp.where(jump.is_due, jump.correction, correction)
        is_accepted = jnp.log(uniform) < new.log_density - old.log_density + correction
        return trees.where(is_accepted, new, old), is_accepted

    def _visit(self, point: Point, key: PRNGKeyArray) -> Position:
        return Position.of(point, *self.posterior(point, key), key)
