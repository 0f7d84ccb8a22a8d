"""A filter for each member of a population of parameters."""

import dataclasses
from collections.abc import Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int, PRNGKeyArray, PyTree

from jaxpf._jax import batching, trees
from jaxpf._model import data
from jaxpf._model.data import Series
from jaxpf.distributions._reading.kinds import Distribution
from jaxpf.filters._shared import scan
from jaxpf.filters._shared.interface import AbstractFilter
from jaxpf.filters._shared.state import FilterState
from jaxpf.inference._shared.population import Members, Points
from jaxpf.inference._shared.prior import log_prior
from jaxpf.inference._shared.unconstrained_space import Point, Space

Time = Int[Array, ""]


class Filters(eqx.Module):
    """Makes members that carry a filter's state.

    Their factor is the likelihood of the latest observation, and their base is the prior times the
    likelihood of the earlier ones. The two are never subtracted, since either may dwarf the other.
    """

    space: Space
    prior: Mapping[str, Distribution]
    pf: AbstractFilter
    series: Series

    def with_particles(self, num_particles: int | None) -> "Filters":
        if num_particles == getattr(self.pf, "num_particles", None):
            return self
        pf = dataclasses.replace(self.pf, num_particles=num_particles)
        return dataclasses.replace(self, pf=pf)

    @eqx.filter_jit
    def run(self, points: Points, key: PRNGKeyArray, last: Time) -> Members:
        """New filters, from the first observation to that at time `last`."""
        arrays, static = eqx.partition(self, eqx.is_array)

        def whole(arrays: PyTree, point: Point, key: PRNGKeyArray, last: Time) -> Members:
            return eqx.combine(arrays, static)._run_one(point, key, last)  # noqa: SLF001

        def one(point: Point, key: PRNGKeyArray) -> Members:
            # A few filters at a time go through the whole series, and so stay in the cache.
            args, chunk = (arrays, point, key, last), scan.chunk_size(self.pf)
            return batching.in_chunks(whole, chunk, *args) if chunk else whole(*args)

        return jax.vmap(one)(points, jax.random.split(key, len(points)))

    def advance(self, members: Members, t: Time) -> Members:
        """The same filters, after the observation at time `t`."""

        def one(member: Members) -> FilterState:
            return self._next(self.space.model_at(member.points), member.carried, t)

        states = jax.vmap(one)(members)
        # Padding has no inputs to speak of, and so a filter may fail there.
        is_padding = t > data.last_observed(self.series.ys).astype(t.dtype)
        return Members(
            points=members.points,
            log_base=members.log_base + members.log_factor,
            log_factor=jnp.where(is_padding, 0, states.log_likelihood_increment),
            carried=states,
        )

    def _run_one(self, point: Point, key: PRNGKeyArray, last: Time) -> Members:
        log_density = log_prior(self.space, self.prior, point)
        # The model's code never sees a value that the prior rules out.
        model = self.space.model_at(jnp.where(log_density > -jnp.inf, point, self.space.start()))

        def step(t: Time, carry: tuple[Array, FilterState]) -> tuple[Array, FilterState]:
            return carry[1].log_likelihood, self._next(model, carry[1], t)

        first = jnp.zeros((), float), self._next(model, key, 0)
        earlier, state = lax.fori_loop(np.int32(1), last + 1, step, first)
        return Members(
            points=point,
            log_base=log_density + earlier,
            log_factor=state.log_likelihood_increment,
            carried=state,
        )

    def _next(self, model: PyTree, state: FilterState | PRNGKeyArray, t: Time | int) -> FilterState:
        return scan.next_state(self.pf, model, trees.index(self.series, t), state)


@jax.jit
def with_new_keys(members: Members, key: PRNGKeyArray) -> Members:
    """Copies of one filter would otherwise draw the same noise for ever."""
    words = jax.random.bits(key, (len(members.points), 2), np.uint32)
    return members._replace(carried=dataclasses.replace(members.carried, _words=words))
