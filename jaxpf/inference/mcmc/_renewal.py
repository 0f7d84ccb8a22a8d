"""Renews a twisted filter's twist as the chains warm up, and then keeps it.

The likelihood is unbiased under any one twist, so the chains that follow are exact.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int, PyTree

from jaxpf._jax import trees
from jaxpf._jax.random import prng
from jaxpf.inference._shared.unconstrained_space import Point
from jaxpf.inference.mcmc._chains import Chains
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


class Renewing(eqx.Module):
    """A sampler, whose posterior has the latest twist."""

    sampler: Any

    def start(self) -> Chains:
        point = self.sampler.posterior.space.start()
        twists = self._twists(point, jnp.zeros((), np.int32))
        chains = self._with(twists).start()
        return chains._replace(memory=_Memory(chains.memory, twists, point))

    def __call__(self, chains: Chains) -> Chains:
        memory: _Memory = chains.memory
        steps = np.ceil(_WHEN * self.sampler.sizes.num_warmup).astype(np.int32)
        is_due = jnp.any(chains.step == steps) & (chains.step < self.sampler.sizes.num_warmup)
        twists = lax.cond(
            is_due, lambda: self._twists(memory.centre, chains.step), lambda: memory.twists
        )
        new = self._with(twists)(chains._replace(memory=memory.own))
        rate = jnp.minimum(1, 4 / (chains.step + 1)).astype(memory.centre.dtype)
        centre = memory.centre + rate * (new.current.point.mean(axis=0) - memory.centre)
        return new._replace(memory=_Memory(new.memory, twists, centre))

    def posterior(self, chains: Chains) -> Posterior:
        """The one whose runs gave the chains' draws."""
        return self._with(chains.memory.twists).posterior

    def _twists(self, point: Point, step: Int[Array, ""]) -> PyTree:
        posterior: Posterior = self.sampler.posterior
        key = prng.standard_key(prng.substream(self.sampler.key_data, _STREAM, step))
        return posterior.likelihood.adapted(posterior.space.model_at(point), key).twists

    def _with(self, twists: PyTree) -> Any:
        posterior: Posterior = self.sampler.posterior
        likelihood = posterior.likelihood.with_twists(twists)
        return trees.replaced(
            self.sampler, posterior=trees.replaced(posterior, likelihood=likelihood)
        )
