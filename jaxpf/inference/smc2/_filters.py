"""A filter for each member of a population of parameters."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int, PyTree, UInt32

from jaxpf._jax.random import prng
from jaxpf._jax.random.prng import KeyData
from jaxpf._jax.speed import batching
from jaxpf._model.series import last_observed
from jaxpf.filters._shared.scan import chunk_size
from jaxpf.filters._shared.state import FilterState, with_key
from jaxpf.inference._shared.likelihood import Likelihood
from jaxpf.inference._shared.population import Members, Points
from jaxpf.inference._shared.prior import PriorSpace
from jaxpf.inference._shared.unconstrained_space import Point

Time = Int[Array, ""]


class Filters(eqx.Module):
    """Makes members, and the states of their filters.

    A member's factor is the likelihood of the latest observation, and its base is the prior times
    that of the earlier ones. Neither is found by subtraction, since it may dwarf the other.
    """

    space: PriorSpace
    likelihood: Likelihood

    def with_particles(self, num_particles: int | None) -> "Filters":
        return dataclasses.replace(self, likelihood=self.likelihood.with_particles(num_particles))

    @eqx.filter_jit
    def run(self, points: Points, key_data: KeyData, last: Time) -> tuple[Members, FilterState]:
        """New filters, from the first observation to that at time `last`."""
        arrays, static = eqx.partition(self, eqx.is_array)

        def whole(arrays: PyTree, *args: Array) -> tuple[Members, FilterState]:
            return _run_one(eqx.combine(arrays, static), *args)

        def one(point: Point, key_data: KeyData) -> tuple[Members, FilterState]:
            # A few filters at a time go through the whole series, and so stay in the cache.
            args, chunk = (arrays, point, key_data, last), chunk_size(self.likelihood.pf)
            return batching.in_chunks(whole, chunk, *args) if chunk else whole(*args)

        return jax.vmap(one)(points, _split(key_data, len(points)))

    def advance(
        self, members: Members, states: FilterState, t: Time
    ) -> tuple[Members, FilterState]:
        """The same filters, after the observation at time `t`."""

        def one(point: Point, state: FilterState) -> FilterState:
            return self.likelihood.step(self.space.model_at(point), state, t)

        states = jax.vmap(one)(members.points, states)
        # Padding has no inputs to speak of, and so a filter may fail there.
        is_padding = t > last_observed(self.likelihood.series.ys).astype(t.dtype)
        members = members._replace(
            log_base=members.log_base + members.log_factor,
            log_factor=jnp.where(is_padding, 0, states.log_likelihood_increment),
        )
        return members, states


@jax.jit
def with_new_keys(states: FilterState, key_data: KeyData) -> FilterState:
    """Copies of one filter would otherwise draw the same noise for ever."""
    return with_key(states, _split(key_data, len(states.t)))


def _run_one(
    filters: Filters, point: Point, key_data: KeyData, last: Time
) -> tuple[Members, FilterState]:
    space, likelihood = filters.space, filters.likelihood
    log_density = space.log_prior(point)
    # The model's code never sees a value that the prior rules out.
    model = space.model_at(jnp.where(log_density > -jnp.inf, point, space.start()))

    def step(t: Time, carry: tuple[Array, FilterState]) -> tuple[Array, FilterState]:
        state = carry[1]
        return state.log_likelihood, likelihood.step(model, state, t)

    first = likelihood.init(model, prng.standard_key(key_data))
    earlier, state = lax.fori_loop(np.int32(1), last + 1, step, (jnp.zeros((), float), first))
    log_factor = state.log_likelihood_increment
    return Members(points=point, log_base=log_density + earlier, log_factor=log_factor), state


def _split(key_data: KeyData, size: int) -> UInt32[Array, "n 2"]:
    counters = prng.counters((size,))
    return jnp.stack(
        prng.threefry(key_data[0], key_data[1], jnp.zeros_like(counters), counters), axis=1
    )
