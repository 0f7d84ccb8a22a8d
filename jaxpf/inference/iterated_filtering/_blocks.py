"""One pass of iterated filtering with a block filter.

A unit's own parameters walk, and are resampled with its block (Ning and Ionides, 2023). A shared
parameter cannot be, since a particle has one value of it for all its blocks. So it is perturbed
afresh at each step, each block sums the recent perturbations on its ancestry, and the sums that the
weights favour estimate the score (Ionides, Bhadra, Atchadé and King, 2011). After a pass it takes
a step of Newton's method, by the outer products of the terms of that score.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, PyTree

from jaxpf._differentiation import Derivatives
from jaxpf._jax import trees
from jaxpf._jax.random import prng
from jaxpf._jax.random.prng import KeyData
from jaxpf._jax.vectorise import columns
from jaxpf._model import parameters
from jaxpf._model.early_start import law_before_start
from jaxpf._model.linear_gaussian import product
from jaxpf._model.particles import Parents, Particle
from jaxpf._model.partition import Partition
from jaxpf._model.state_space import StateSpaceModel
from jaxpf._model.tick import Tick
from jaxpf.filters._shared.recursion import Recursion, Update
from jaxpf.filters._shared.scan import trace
from jaxpf.filters.block import _step
from jaxpf.filters.block._belief import clouds_of
from jaxpf.filters.block._filter import BlockFilter
from jaxpf.filters.particle._move import draw_noise, early_draws
from jaxpf.inference._shared.likelihood import Likelihood
from jaxpf.inference._shared.unconstrained_space import Space
from jaxpf.inference.iterated_filtering._swarm import Passed, Perturbed, Points, Walk, read_by

# The variance that a perturbation adds to a block's log-weight, before cooling. More would bias
# the maximum, as noise that the model lacks, and less would hide the score in Monte Carlo error.
_ADDED_VARIANCE = 0.1
# In units of `Space.scale`, before cooling, and in steps of the walk at the first pass.
_WIDEST, _FIRST_WIDTH = 0.3, 3.0
# In steps, or the root of their number if that is more. Older perturbations are mostly noise.
_LEAST_MEMORY = 10
# In perturbations. The score says little of what lies farther.
_LONGEST_STEP = 2.0


class _Score(NamedTuple):
    """Sums over the blocks and the times, in units of the shared coordinates' perturbations."""

    total: Float[Array, " shared"]
    products: Float[Array, "shared shared"]
    added: Float[Array, " shared"]
    """The variance that the perturbations added to the log-weights."""
    num_terms: Float[Array, " shared"]


class _Swarm(NamedTuple):
    particles: Particle
    """Resampled. A state is the user's, with the particle's point."""
    sums: Float[Array, "blocks n shared"]
    score: _Score


class BlockPass(eqx.Module):
    """The swarm's spread in a shared coordinate is the size of the next perturbations."""

    likelihood: Likelihood
    space: Space

    @eqx.filter_jit
    def __call__(self, points: Points, walk: Walk, key_data: KeyData) -> Passed:
        partition, owners, shared = self._layout()
        ranks, size = np.cumsum(np.isin(range(points.shape[1]), shared)) - 1, len(points)
        centre = points[0, shared] / 2 + points[min(1, size - 1), shared] / 2
        width = jnp.abs(points[0, shared] - centre)
        widest = _WIDEST * walk.share * self.space.scale(self.space.start())[shared]
        first = jnp.minimum(_FIRST_WIDTH * walk.first[shared], widest)
        width = jnp.where(width > 0, width, first)
        walk = walk._replace(
            first=walk.first.at[shared].set(width),
            later=walk.later.at[shared].set(jnp.where(walk.later[shared] > 0, width, 0)),
        )

        def one(points: Points, i: Int[Array, ""]) -> tuple[Points, PyTree]:
            key, read = jax.random.fold_in(prng.standard_key(key_data), i), self._read(i)
            drawn, score, *outcome = self._filter(points[:, read], i, walk, partition, owners, key)
            at, whole = jnp.asarray(ranks)[read[owners < 0]], _no_score(len(shared))
            places = at, jnp.ix_(at, at), at, at
            score = _Score(
                *(x.at[own].set(y) for x, own, y in zip(whole, places, score, strict=True))
            )
            return points.at[:, read].set(drawn), (score, *outcome)

        datasets = jnp.arange(self.likelihood.num_datasets, dtype=np.uint32)
        points, sums = lax.scan(one, points.at[:, shared].set(centre[None]), datasets)
        score, value, num_failed = jax.tree.map(lambda x: x.sum(axis=0, dtype=x.dtype), sums)
        centre += width * _newton_step(score)
        mean = points.mean(axis=0).at[shared].set(centre)
        spread = (1 - 2 * (np.arange(size) % 2))[:, None] * _next(width, score, walk, widest)[None]
        points = points.at[:, shared].set(centre[None] + spread.astype(centre.dtype))
        return Passed(points, mean, value + jnp.where(num_failed > 0, -jnp.inf, 0), num_failed)

    def _filter(
        self,
        swarm: Points,
        dataset: Int[Array, ""],
        walk: Walk,
        partition: Partition,
        owners: Int[np.ndarray, " read"],
        key: PRNGKeyArray,
    ) -> tuple[Points, _Score, Float[Array, ""], Int[Array, ""]]:
        model, series = self.likelihood.dataset(self.space.model, dataset)
        pf, walk = self.likelihood.pf, walk.of(self._read(dataset))
        perturbed = Perturbed.of(pf, model, series, self.space, swarm, walk)
        recursion = _Swarming(pf, partition, tuple(owners.tolist()))  # pyright: ignore[reportArgumentType]
        state, _, counts = trace(recursion, perturbed, series, key, lambda _, count: count)
        found = state.belief.particles.state[1], state.belief.score
        kept = trees.where(
            state.failed_at < 0, found, (swarm, _no_score(len(np.flatnonzero(owners < 0))))
        )
        return *kept, state.log_likelihood, counts.sum(dtype=np.int32)

    def _read(self, dataset: Int[Array, ""]) -> Int[Array, " read"]:
        return read_by(self.space, self.likelihood.panel, dataset)

    def _layout(self) -> tuple[Partition, Int[np.ndarray, " read"], Int[np.ndarray, " shared"]]:
        """The block of each coordinate that a dataset reads, or -1, and all that are shared."""
        model, series = self.likelihood.dataset(self.space.model)
        partition = self.likelihood.pf.partition(model, Tick.first(model, series))  # pyright: ignore[reportAttributeAccessIssue]
        owners, names = [], []
        for d, leaf in parameters.declared(Space(model, self.space.names).tree()):
            is_own = leaf.shape[:1] == (partition.num_units,)
            blocks = partition.owners if is_own else np.array([-1])
            owners.append(np.repeat(blocks, leaf.size // len(blocks)))
            names += [d.name] * (not is_own)
        return partition, np.concatenate(owners), np.flatnonzero(self.space.among(names))


class _Swarming(Recursion):
    """The block filter on a `Perturbed` model. It passes over a block whose particles all fail."""

    pf: BlockFilter
    partition: Partition
    owners: tuple[int, ...] = eqx.field(static=True)

    def advance(
        self, model: StateSpaceModel, belief: _Swarm | None, tick: Tick, derivatives: Derivatives
    ) -> Update:
        assert isinstance(model, Perturbed)
        tick, size = tick._replace(partition=self.partition), self.pf.num_particles
        shared = np.flatnonzero(np.array(self.owners) < 0)
        parents = Parents.equal(belief and jax.vmap(Particle.as_parent)(belief.particles), size)
        children, log_weights = _step.weighted(
            model, parents, draw_noise(model, parents, tick), tick
        )
        has_failed = jnp.all(log_weights == -jnp.inf, axis=1, keepdims=True)
        clouds = clouds_of(jnp.where(has_failed, 0, log_weights))
        increment = jnp.sum(clouds.top + jnp.log(clouds.total / size))

        old = belief or self._first(children)
        centre, width = model.swarm[0, shared], model.walk.first[shared]
        fresh = (children.state[1][:, shared] - centre[None]) / jnp.where(width > 0, width, 1)[None]
        memory = jnp.maximum(jnp.sqrt(jnp.maximum(model.last_seen, 0).astype(float)), _LEAST_MEMORY)
        kept = jnp.where(model.walk.later[shared] > 0, 1 - 1 / memory, 1)
        sums = kept[None, None] * old.sums + fresh[None]
        excess = jnp.exp(clouds.log_weights()) - 1 / size
        terms = jnp.sum(excess[..., None] * sums, axis=1)
        # By chance alone, the square of a shift is that of the weights' excess.
        is_perturbed = jnp.any(fresh != 0, axis=0).astype(float)
        added = jnp.sum(product(excess, fresh) ** 2, axis=0) - is_perturbed * jnp.sum(excess**2)
        count = is_perturbed * jnp.sum(jnp.ptp(clouds.raw_log_weights, axis=1) > 0).astype(float)
        more = _Score(terms.sum(axis=0), product(terms.T, terms), added, count)

        ancestors = _step.offspring(self.pf.resampler, clouds, tick)
        new = _Swarm(
            self._resampled(children, ancestors, model.swarm[0]),
            jax.vmap(trees.take)(sums, ancestors),
            jax.tree.map(jnp.add, old.score, more),
        )
        return new, jnp.where(tick.is_padding, 0, increment), has_failed.sum(dtype=np.int32)

    def early_belief(
        self, model: StateSpaceModel, tick: Tick, derivatives: Derivatives
    ) -> tuple[_Swarm, Int[Array, ""]] | None:
        if not (law := law_before_start(model, tick.step)):
            return None
        particles = columns.joined(early_draws(law, self.pf.num_particles, tick, derivatives)[0])
        return self._first(particles), jnp.zeros((), np.int32)

    def _first(self, particles: Particle) -> _Swarm:
        count = self.owners.count(-1)
        sums = jnp.zeros((self.partition.size, self.pf.num_particles, count), float)
        return _Swarm(particles, sums, _no_score(count))

    def _resampled(
        self, children: Particle, ancestors: Int[Array, "blocks n"], centre: Float[Array, " read"]
    ) -> Particle:
        owners, past = np.array(self.owners), children.past
        own = self.partition.take(Particle(children.state[0], past and past[0]), ancestors)
        points = jnp.take_along_axis(children.state[1], ancestors[np.maximum(owners, 0)].T, axis=0)
        points = jnp.where(owners[None] < 0, centre[None], points)
        return Particle((own.state, points), past and (own.past, past[1]))


def _no_score(size: int) -> _Score:
    zeros = jnp.zeros(size, float)
    return _Score(zeros, jnp.zeros((size, size), float), zeros, zeros)


def _newton_step(score: _Score) -> Float[Array, " shared"]:
    """Monte Carlo error adds to the products, and so shortens a step that it makes doubtful."""
    diagonal = jnp.diagonal(score.products)
    ridge = jnp.diag(jnp.where(diagonal > 0, 1e-4 * diagonal, 1))
    step = jnp.linalg.solve(score.products + ridge, score.total)
    return step / jnp.max(jnp.abs(step) / _LONGEST_STEP, initial=1)


def _next(width: Array, score: _Score, walk: Walk, widest: ArrayLike) -> Float[Array, " shared"]:
    is_measured: Bool[Array, " shared"] = score.num_terms > 0
    added = score.added / jnp.where(is_measured, score.num_terms, 1)
    ratio = walk.share * jnp.sqrt(_ADDED_VARIANCE / jnp.maximum(added, 1e-12))
    # A pass that the model's NaN cut short may have perturbed too far.
    return jnp.minimum(width * jnp.where(is_measured, jnp.clip(ratio, 0.5, 2), 0.5), widest)
