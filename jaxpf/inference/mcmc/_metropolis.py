"""One iteration of several adaptive Metropolis chains, on a noisy log-density."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxpf._jax import prng, trees
from jaxpf._jax.prng import Words
from jaxpf._model.linear_gaussian import product
from jaxpf.inference._shared.unconstrained_space import Point

_DEGREES_OF_FREEDOM = 4


class Position(NamedTuple):
    point: Point
    log_density: Float[Array, ""]
    log_likelihood: Float[Array, ""]
    words: Words
    """The key of the filter's run, from which its state path can be recovered."""


class Chains(NamedTuple):
    step: Int[Array, ""]
    current: Position
    mean: Point
    covariance: Float[Array, "parameters parameters"]
    kept: Position
    accepted: Bool[Array, "chains samples"]


class Metropolis(eqx.Module):
    """Warm-up learns the posterior's mean and covariance from all chains (Haario et al., 2001).

    It sets no target for the acceptance rate, which a noisy likelihood may put out of reach. After
    it the kernel is fixed: at random, a random walk or an independent draw from a fitted Student-t.
    """

    target: Callable[[Point, PRNGKeyArray], tuple[Array, Array]]
    words: Words
    num_warmup: int = eqx.field(static=True)

    @eqx.filter_jit
    def start(self, point: Point, scale: Point, num_chains: int, num_samples: int) -> Chains:
        keys = jax.random.split(prng.standard_key(prng.substream(self.words, 1)), num_chains)
        current = jax.vmap(self._visit)(jnp.tile(point[None], (num_chains, 1)), keys)
        kept = jax.tree.map(lambda x: jnp.repeat(x[:, None], num_samples, axis=1), current)
        accepted = jnp.zeros((num_chains, num_samples), bool)
        covariance = jnp.diag((0.1 * scale) ** 2)
        return Chains(jnp.zeros((), np.int32), current, point, covariance, kept, accepted)

    def __call__(self, chains: Chains) -> Chains:
        key = prng.standard_key(prng.substream(self.words, 0, chains.step))
        # Early estimates rest on few moves, so their correlations are shrunk.
        age = (jnp.minimum(chains.step, self.num_warmup) + 1).astype(chains.mean.dtype)
        shrinkage = jnp.maximum(1e-4, jnp.minimum(1, (10 * len(chains.mean) / age) ** 2))
        diagonal = jnp.diag(jnp.diagonal(chains.covariance))
        factor = jnp.linalg.cholesky(chains.covariance + shrinkage * (diagonal - chains.covariance))
        is_warm = chains.step >= self.num_warmup
        current, accepted = jax.vmap(
            lambda old, key: self._move(old, key, chains.mean, factor, is_warm)
        )(chains.current, jax.random.split(key, len(chains.accepted)))

        rate = jnp.where(is_warm, 0, jnp.minimum(0.1, 4 / age))
        offsets = current.point - chains.mean[None]
        covariance = product(offsets.T, offsets) / len(offsets)
        slot = jnp.maximum(chains.step - self.num_warmup, 0)
        kept, accepted = jax.tree.map(
            lambda all, new: all.at[:, slot].set(new),
            (chains.kept, chains.accepted),
            (current, accepted),
        )
        return Chains(
            chains.step + 1,
            current,
            chains.mean + rate * offsets.mean(axis=0),
            chains.covariance + rate * (covariance - chains.covariance),
            kept,
            accepted,
        )

    def _move(
        self, old: Position, key: PRNGKeyArray, mean: Point, factor: Array, is_warm: Array
    ) -> tuple[Position, Bool[Array, ""]]:
        normal_key, uniform_key, filter_key = jax.random.split(key, 3)
        size, df = len(mean), _DEGREES_OF_FREEDOM
        normals = jax.random.normal(normal_key, (size + df,), mean.dtype)
        coin, uniform = jax.random.uniform(uniform_key, (2,), mean.dtype)
        offset, is_independent = product(factor, normals[:size]), is_warm & (coin < 0.5)
        walked = old.point + 2.38 / size**0.5 * offset
        drawn = mean + offset / jnp.sqrt(jnp.mean(normals[size:] ** 2))
        new = self._visit(jnp.where(is_independent, drawn, walked), filter_key)

        def log_proposal(point: Point) -> Float[Array, ""]:
            white = solve_triangular(factor, point - mean, lower=True)
            return -(df + size) / 2 * jnp.log1p(jnp.sum(white**2) / df)

        correction = jnp.where(is_independent, log_proposal(old.point) - log_proposal(new.point), 0)
        is_accepted = jnp.log(uniform) < new.log_density - old.log_density + correction
        return trees.where(is_accepted, new, old), is_accepted

    def _visit(self, point: Point, key: PRNGKeyArray) -> Position:
        log_density, log_likelihood = self.target(point, key)
        log_density = jnp.where(jnp.isfinite(log_density), log_density, -jnp.inf)
        return Position(point, log_density, log_likelihood, jax.random.key_data(key))
