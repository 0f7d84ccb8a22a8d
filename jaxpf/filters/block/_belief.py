"""What the block filter knows after an observation."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jaxpf._jax.derivatives import autodiff
from jaxpf._model.particles import Cloud, LogWeights, Particle
from jaxpf._model.partition import Partition
from jaxpf._model.weighted_sample import WeightedSample, replacements
from jaxpf.filters._shared.results import ParticleResult


class BlockSample(WeightedSample):
    """Equally weighted particles, whose blocks were resampled apart.

    It is an approximation: it has lost the dependence between blocks, however large N is.

    Attributes:
        block_increments: each block's term of the log-likelihood's increment.
        block_ess: each block's effective sample size, before it was resampled.
    """

    block_increments: Float[Array, "*time blocks"] = eqx.field(kw_only=True)
    block_ess: Float[Array, "*time blocks"] = eqx.field(kw_only=True)


class BlockResult(ParticleResult, BlockSample):
    """A run of `BlockFilter`. Where blocks interact its log-likelihood is biased, at any N.

    `ess` is the least of `block_ess`, and there are no `ancestors`.
    """


class BlockBelief(eqx.Module):
    # Saved states are read back by position: never reorder these.
    children: Particle
    """As they were weighted."""
    clouds: Cloud
    """The weights, with a leading axis of blocks and no particles."""
    ancestors: Int[Array, "blocks n"]
    """The children that each block's resampling has picked."""
    increments: Float[Array, " blocks"]
    stray: Int[Array, ""]
    """A block whose observation was seen to read another's state, or -1."""
    partition: Partition

    @property
    def size(self) -> int:
        return self.ancestors.shape[-1]

    @property
    def ess(self) -> Float[Array, ""]:
        return self.clouds.ess.min(axis=-1)

    def as_cloud(self) -> Cloud:
        """The resampled particles. Each weight has the derivatives of all its blocks'."""
        log_weights = self.clouds.log_weights()
        picked = jnp.take_along_axis(log_weights, self.ancestors, axis=1)
        slopes = autodiff.derivative_of(picked).sum(axis=0)
        # A failed run has no weight, or NaN.
        slopes += jnp.where(self.ess > 0, 0, jnp.log(jax.lax.stop_gradient(self.ess)))
        return Cloud.of(self.partition.take(self.children, self.ancestors), slopes)

    def filtered(self) -> BlockSample:
        if self.ancestors.ndim > 2:
            return jax.vmap(BlockBelief.filtered)(self)
        cloud = self.as_cloud()
        return BlockSample(
            cloud.particles.state,
            cloud.log_weights(),
            block_increments=self.increments,
            block_ess=self.clouds.ess,
        )

    def with_particles(self, particles: PyTree, log_weights: LogWeights | None) -> "BlockBelief":
        if log_weights is not None:
            raise ValueError(
                "BlockFilter's particles are equally weighted. Draw by your weights, and leave "
                "`log_weights` out."
            )
        old = self.as_cloud()
        states = replacements(old.filtered(), particles, None)[0]
        zeros = jnp.zeros_like(self.clouds.raw_log_weights)
        new = unweighted(Particle(states, old.particles.past), zeros, self.partition)
        return dataclasses.replace(new, increments=self.increments)


def clouds_of(log_weights: Float[Array, "blocks n"]) -> Cloud:
    return jax.vmap(lambda own: Cloud.of(None, own))(log_weights)


def unweighted(
    particles: Particle, zeros: Float[Array, "blocks n"], partition: Partition
) -> BlockBelief:
    """The zeros may have derivatives."""
    unmoved = jax.lax.broadcasted_iota(np.int32, zeros.shape, 1)
    increments, stray = jnp.zeros(partition.size, float), jnp.full((), -1, np.int32)
    return BlockBelief(particles, clouds_of(zeros), unmoved, increments, stray, partition)
