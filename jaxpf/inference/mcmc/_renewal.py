"""Renews a twisted filter's twist as the chains warm up, and then keeps it.

The likelihood is unbiased under any one twist, so the chains that follow are exact.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int, PyTree

from jaxpf._jax import trees
from jaxpf._jax.random import prng
from jaxpf.inference._shared.unconstrained_space import Point
from jaxpf.inference.mcmc._chains import Chains, Sampler
from jaxpf.inference.mcmc._posterior import Posterior

# The shares of the warm-up after which it is renewed.
_WHEN = np.array([1 / 16, 1 / 8, 1 / 4, 1 / 2, 3 / 4])
# A sampler's own keys come from the streams before this.
_STREAM = 2


class _Memory(NamedTuple):
    own: PyTree
    twists: PyTree
    centre: Point
    """Where the chains have been of late."""


class Renewing(Sampler):
    """A sampler, whose posterior has the latest twist."""

    kind: type[Sampler] = eqx.field(static=True)

    def start(self, length: int) -> Chains:
        mean = trees.on_host(self.starts).mean(axis=0)
        shapes = jax.eval_shape(self._twists, mean, np.int32(0))
        blank = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes)
        chains = self._with(None).start(length)
        return chains._replace(memory=trees.on_device(_Memory(chains.memory, blank, mean)))

    def __call__(self, chains: Chains) -> Chains:
        memory: _Memory = chains.memory
        steps = jnp.ceil(jnp.asarray(_WHEN, float) * self.num_warmup.astype(float)).astype(np.int32)
        is_due = jnp.any(chains.step == steps) & (chains.step < self.num_warmup)
        twists = lax.cond(
            is_due | (chains.step == self.kind.first_step),
            lambda: self._twists(memory.centre, chains.step),
            lambda: memory.twists,
        )
        new = self._with(twists)(chains._replace(memory=memory.own))
        rate = 4 / jnp.maximum(chains.step + 1, 4).astype(memory.centre.dtype)
        centre = memory.centre + rate * (new.current.point.mean(axis=0) - memory.centre)
        return new._replace(memory=_Memory(new.memory, twists, centre))

    def last_posterior(self, chains: Chains) -> Posterior:
        """The one whose runs gave the chains' draws."""
        return self._with(chains.memory.twists).posterior

    def _twists(self, point: Point, step: Int[Array, ""]) -> PyTree:
        key = prng.standard_key(prng.substream(self.key_data, _STREAM, step))
        return self.posterior.likelihood.adapted(self.posterior.space.model_at(point), key).twists

    def _with(self, twists: PyTree) -> Sampler:
        likelihood = self.posterior.likelihood.with_twists(twists)
        posterior = trees.replaced(self.posterior, likelihood=likelihood)
        return self.kind(posterior, self.key_data, self.starts, self.num_warmup)
