"""A particle filter whose draws are spread evenly."""

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxpf._differentiation import Derivatives, Plan
from jaxpf._jax import trees
from jaxpf._jax.derivatives import autodiff
from jaxpf._jax.random import even_points
from jaxpf._jax.vectorise import columns
from jaxpf._model.particles import Ancestors, Cloud, Parents
from jaxpf._model.state_space import State, StateSpaceModel
from jaxpf._model.tick import RESAMPLING_STREAM, SPARE_STREAM, Tick
from jaxpf.filters._shared.recursion import Smoother
from jaxpf.filters._shared.sampling import AbstractSamplingFilter
from jaxpf.filters.particle._move import draw_noise
from jaxpf.filters.particle._particle_filter import ParticleFilter
from jaxpf.filters.particle._resample import copied, pick_ancestors
from jaxpf.resampling import Systematic

# Beyond this many normals for a particle, even points gain nothing, and the rest stay random.
_MOST_NORMALS = 64


class OrderedFilter(ParticleFilter):
    """Systematic resampling of ordered particles is the first coordinate of each even point."""

    def _draw(
        self,
        cloud: Cloud,
        states: State,
        is_due: Bool[Array, ""],
        tick: Tick,
        derivatives: Derivatives,
    ) -> Parents:
        log_weights, resampler = cloud.relative_log_weights(), Systematic()

        def pick() -> Ancestors:
            order = even_points.hilbert_order(
                trees.as_rows(columns.joined(autodiff.stop_gradient(states)))
            )
            key_data, ordered = tick.stream(RESAMPLING_STREAM), trees.take(log_weights, order)
            places = pick_ancestors(resampler, key_data, ordered, cloud.total, None)
            return trees.take(order, places[self._shuffle()])

        return copied(resampler, cloud.particles, log_weights, derivatives.ancestors(pick))

    def _noise(self, model: StateSpaceModel, parents: Parents, tick: Tick) -> list[PyTree]:
        leaves, structure = jax.tree.flatten(draw_noise(model, parents, tick))
        counts = [x.size // len(x) if eqx.is_inexact_array(x) else 0 for x in leaves]
        ends = np.cumsum(counts)
        even = [i for i, count in enumerate(counts) if count and ends[i] <= _MOST_NORMALS]
        if even:
            points = even_points.sobol(self.num_particles, int(ends[even[-1]]))[:, self._shuffle()]
            key_data = tick.stream(SPARE_STREAM)  # The parts that stay random keep their own.
            normals = trees.stored(
                tick.step.t, lambda: even_points.shifted_normals(key_data, points)
            )
            for i in even:
                leaves[i] = normals[ends[i] - counts[i] : ends[i]].T.reshape(leaves[i].shape)
        return jax.tree.unflatten(structure, leaves)

    def _shuffle(self) -> Int[np.ndarray, " n"]:
        """A gradient pairs each particle with the one some places on, which must be any other."""
        return np.random.default_rng(0).permutation(self.num_particles).astype(np.int32)


class QuasiMonteCarloFilter(AbstractSamplingFilter):
    """Sequential quasi-Monte Carlo (Gerber and Chopin, 2015), for a small state with normal noise.

    It sorts the particles, resamples at every step, and draws the `Normal` and `MultivariateNormal`
    parts of the state from Sobol's points. Other parts are drawn as usual. The likelihood is
    unbiased, and its variance falls faster than 1/N. A step costs O(N log N), and several times
    `ParticleFilter`'s, which is the better choice by four dimensions.

    Attributes:
        num_particles: N, at best a power of 2.
        max_bytes: as for `ParticleFilter`.
    """

    def __check_init__(self) -> None:
        ordered(self)

    def advance(
        self, model: StateSpaceModel, belief: Cloud | None, tick: Tick, derivatives: Derivatives
    ) -> tuple[Cloud, Float[Array, ""], Ancestors | None]:
        return ordered(self).advance(model, belief, tick, derivatives)

    def plan(
        self,
        model: StateSpaceModel,
        tick: Tick,
        *,
        is_online: bool = False,
        smoother: Smoother = None,
    ) -> Plan:
        return ordered(self).plan(model, tick, is_online=is_online, smoother=smoother)


def ordered(pf: QuasiMonteCarloFilter) -> OrderedFilter:
    """Kept inside, since what takes a `ParticleFilter` may count on independent draws."""
    return OrderedFilter(pf.num_particles, ess_threshold=1, max_bytes=pf.max_bytes)
