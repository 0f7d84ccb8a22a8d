"""Runs a few small filters under a twist, to see how well it does and to fit the next."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxpf._differentiation import Derivatives, Plan
from jaxpf._jax import trees
from jaxpf._jax.numerics.square_roots import product
from jaxpf._jax.programs import jaxprs
from jaxpf._jax.random import prng
from jaxpf._jax.random.prng import KeyData
from jaxpf._jax.vectorise import columns, over_particles
from jaxpf._jax.vectorise.scalars import is_key
from jaxpf._model import conditionals
from jaxpf._model.early_start import law_before_start
from jaxpf._model.particles import LogWeights, Parents, Particle
from jaxpf._model.partition import Partition
from jaxpf._model.series import Series, last_observed
from jaxpf._model.state_space import StateSpaceModel, all_steps
from jaxpf._model.tick import RESAMPLING_STREAM, Tick
from jaxpf.filters.block._belief import clouds_of
from jaxpf.filters.block._step import offspring
from jaxpf.filters.particle._move import early_cloud, predict
from jaxpf.filters.twisted import _stand_in
from jaxpf.filters.twisted._layout import Layout
from jaxpf.filters.twisted._move import Twisted
from jaxpf.filters.twisted._stand_in import StandIn
from jaxpf.filters.twisted._twist import ESS_THRESHOLD, Frame, Knees, Normals, Rows, Twist, warped
from jaxpf.resampling import Systematic

T = TypeVar("T")

_PLAIN = Derivatives("value", Plan())
# What a step costs a filter that has no particle left, and goes on all the same.
_FAILURE = -100.0


class Sizes(NamedTuple):
    num_filters: int
    num_particles: int
    """In each."""

    @classmethod
    def of(cls, layout: Layout, length: int) -> "Sizes":
        """A short series needs more filters to tell a variance, and a regression more particles."""
        num_filters = int(np.clip(1600 // length, 4, 16))
        return cls(num_filters, max(256, 2 * (layout.num_normals + layout.num_entries)))


class Report(NamedTuple):
    """For any blocks, and then for each step."""

    stand_ins: StandIn
    increments: Float[Array, "time filters"]
    lowest: Float[Array, "time entries"]
    mean: Float[Array, "time entries"]


class _Moved(NamedTuple):
    parents: Parents
    normals: Normals
    particles: Particle
    log_densities: LogWeights
    log_weights: Float[Array, "filters n"]
    increments: Float[Array, " filters"]
    is_alive: Bool[Array, "filters n"]


def run(
    model: StateSpaceModel,
    series: Series,
    layout: Layout,
    sizes: Sizes,
    twist: Twist,
    knees: Knees,
    key_data: KeyData,
) -> Report:
    """The stand-ins are in the coordinates that `knees` gives."""
    size, first = sizes.num_filters * sizes.num_particles, Tick.first(model, series)
    last_seen = last_observed(series.ys)
    if layout.starts_early:
        law = law_before_start(model, first.step)
        assert law is not None
        particles = early_cloud(law, size, first._replace(key_data=key_data), _PLAIN).particles
    else:
        example = conditionals.example_particle(model, first.step)
        particles = over_particles(lambda x: x, trees.repeat(example, size))
    is_read = _entries_read(model, layout, particles, first)

    def step(carry: tuple[Particle, Array, Frame], row: PyTree) -> tuple[PyTree, Report]:
        (particles, log_weights, frame), (y, now) = carry, row
        tick = Tick(y, now, key_data, now.t > last_seen)
        twisted = Twisted.by(model, tick, _PLAIN, layout, twist)
        if layout.partition is None:
            parents = _selected(particles, log_weights, tick)
        else:
            parents = _selected_by_block(particles, log_weights, tick, layout.partition)
        moved = _moved(twisted, _kept(now.t, parents), sizes)
        report = _report(twisted, moved, frame, knees, is_read)
        return (moved.particles, moved.log_weights, report.stand_ins.frame), report

    blank = Frame(*jnp.zeros((2, layout.num_entries), float))
    start = layout.repeated((jnp.full(sizes, -np.log(sizes.num_particles), float), blank))
    reports = lax.scan(step, (particles, *start), (series.ys, all_steps(model, series)))[1]
    return jax.tree.map(lambda x: jnp.moveaxis(x, 0, len(layout.blocks)), reports)


def _moved(twisted: Twisted, parents: Parents, sizes: Sizes) -> _Moved:
    model, tick, layout = twisted.model, twisted.tick, twisted.layout

    def move(parents: Parents) -> tuple[Particle, Normals, LogWeights]:
        features = twisted.features(parents)
        noise, normals, log_ratio = twisted.steered(parents, features, sizes.num_filters)
        particles, faults = predict(model, parents, noise, tick)
        is_used = np.arange(layout.num_normals)[:, None] < layout.sources(parents).size
        normals = jnp.where(layout.repeated(is_used), normals, 0)
        return particles, normals, log_ratio + layout.repeated(faults) - twisted.left(features)

    particles, normals, log_ratio = _kept(tick.step.t, _first_or_later(move, twisted, parents))
    log_densities, before = layout.log_densities(model, particles, tick), parents.log_weights
    predicted = layout.repeated(before) + log_ratio + twisted.look_ahead(particles)
    weigh = layout.each(functools.partial(_weighted, before, sizes))
    weighted = log_densities, *weigh(predicted, log_densities)
    return _Moved(parents, normals, particles, *_kept(tick.step.t, weighted))


def _report(
    twisted: Twisted, moved: _Moved, last: Frame, knees: Knees, is_read: np.ndarray
) -> Report:
    layout, tick, each = twisted.layout, twisted.tick, twisted.layout.each
    rows = layout.entries(moved.particles)
    rows = jnp.where(moved.is_alive.reshape(*layout.blocks, 1, -1) & jnp.isfinite(rows), rows, 0)
    weights = each(_stand_in.tempered)(moved.log_weights, moved.is_alive)
    weights, rows = _kept(tick.step.t, (weights, rows))
    usual = each(product)(moved.normals, weights)

    def guess(parents: Parents) -> Rows:
        if not twisted.predicts(parents):
            return jnp.full_like(rows, jnp.nan)
        return twisted.predicted(parents, usual[..., None])

    predicted = _first_or_later(guess, twisted, moved.parents) if layout.predicts else None
    before = each(Frame.standard)(last, each(warped)(layout.kept(moved.parents.particles), knees))
    sample = _stand_in.Sample(before, moved.normals, predicted, rows, moved.log_densities, weights)
    fit = functools.partial(_stand_in.fitted, is_read=is_read, is_block=bool(layout.blocks))
    return Report(
        stand_ins=layout.in_turn(fit)(sample, usual, knees),
        increments=jnp.where(tick.is_padding, 0, moved.increments),
        lowest=rows.min(axis=-1),
        mean=jnp.where(tick.is_padding, jnp.nan, each(product)(rows, weights)),
    )


def _first_or_later(fn: Callable[[Parents], T], twisted: Twisted, parents: Parents) -> T:
    """The first step has no parents. As a branch, it shares the code of the regressions."""
    if twisted.layout.starts_early:
        return fn(parents)
    start = parents._replace(particles=None)
    return lax.cond(twisted.tick.step.t > 0, lambda: fn(parents), lambda: fn(start))


def _kept(t: Int[Array, ""], tree: T) -> T:
    """Each regression would otherwise work it out again."""
    return trees.stored(t, lambda: tree)


def _selected(particles: Particle, log_weights: Float[Array, "filters n"], tick: Tick) -> Parents:
    """Each filter resamples by itself, as the twisted filter would."""
    count, size = log_weights.shape
    keys = jax.random.split(prng.standard_key(tick.stream(RESAMPLING_STREAM)), count)
    is_due = jnp.exp(2 * log_weights).sum(axis=1, keepdims=True) > 1 / (ESS_THRESHOLD * size)
    own, offsets = np.arange(size, dtype=np.int32), size * np.arange(count, dtype=np.int32)
    ancestors = jnp.where(is_due, jax.vmap(Systematic().ancestors)(keys, log_weights), own[None])
    if particles.past is not None:
        particles = over_particles(Particle.as_parent, particles)
    parents = Parents.picked(particles, (ancestors + offsets[:, None]).ravel())
    return parents._replace(
        log_weights=jnp.where(is_due, -float(np.log(size)), log_weights).ravel()
    )


def _selected_by_block(
    particles: Particle,
    log_weights: Float[Array, "blocks filters n"],
    tick: Tick,
    partition: Partition,
) -> Parents:
    """Each block of each filter resamples by itself, as the block filter would."""
    num_blocks, count, size = log_weights.shape
    own = offspring(Systematic(), clouds_of(log_weights.reshape(-1, size)), tick)
    offsets = size * np.arange(count, dtype=np.int32).repeat(size)
    picked = partition.take(columns.joined(particles), own.reshape(num_blocks, -1) + offsets[None])
    parents = Parents.equal(jax.vmap(Particle.as_parent)(picked), count * size)
    return parents._replace(log_weights=jnp.full(count * size, -np.log(size), float))


def _weighted(
    before: Array, sizes: Sizes, predicted: Array, log_densities: Array
) -> tuple[Array, Array, Array]:
    """Normalised log-weights, increments, and who lives. A failed step is passed over."""
    predicted, log_weights, before = (
        x.reshape(sizes) for x in (predicted, predicted + log_densities, before)
    )
    is_alive = jnp.isfinite(log_weights)
    is_faulty = (~is_alive & (log_weights != -jnp.inf) & (before > -jnp.inf)).any(axis=1)
    survives = is_alive.any(axis=1, keepdims=True)
    fallback = jnp.where(jnp.isfinite(predicted), 0, _FAILURE)
    log_weights = jnp.where(survives, jnp.where(is_alive, log_weights, -jnp.inf), fallback)
    totals = jax.nn.logsumexp(log_weights, axis=1)
    increments = jnp.where(survives[:, 0], totals + jnp.where(is_faulty, _FAILURE, 0), _FAILURE)
    return log_weights - totals[:, None], increments, is_alive


def _entries_read(
    model: StateSpaceModel, layout: Layout, particles: Particle, tick: Tick
) -> np.ndarray:
    """Which of them the observation may depend on."""
    particles = particles if layout.partition is None else columns.joined(particles)
    flags = jaxprs.is_read(lambda own: layout.log_densities(model, own, tick), particles)
    first = (0,) * (len(layout.blocks) + 1)
    one = jax.eval_shape(lambda: trees.index(layout.split(particles), first))
    pairs = zip(jax.tree.leaves(flags), jax.tree.leaves(one), strict=True)
    found = [flag for flag, x in pairs if not is_key(x) for _ in range(x.size)]
    return np.array(found)[np.array(layout.order)] | (not any(found))
