"""A model's step as a twist sees it: a vector of standard normals, and a vector of entries.

If the model is divided into blocks, each has a twist and vectors of its own. Every array about them
then has a leading axis of blocks, and `Layout.each` maps over it.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from jaxpf._jax import trees
from jaxpf._jax.random import lifting, prng
from jaxpf._jax.random.lifting import Site, Survey
from jaxpf._jax.random.prng import KeyData
from jaxpf._jax.speed import batching
from jaxpf._jax.vectorise import columns
from jaxpf._jax.vectorise.scalars import Scalars, is_key, is_short
from jaxpf._model import conditionals
from jaxpf._model.early_start import law_before_start
from jaxpf._model.particles import Parents, Particle
from jaxpf._model.partition import Partition
from jaxpf._model.state_space import StateSpaceModel, Step
from jaxpf._model.tick import Tick
from jaxpf.distributions._reading import draws, gaussian
from jaxpf.distributions._reading.factorised import Law, inspect

T = TypeVar("T")


class Sources(NamedTuple):
    """Where one law's normals go: to a Gaussian part itself, or to the sites in another's code."""

    parts: tuple[Site | Survey, ...]
    partition: Partition | None = None

    @classmethod
    def of(cls, partition: Partition | None, law: Law) -> "Sources":
        law.require("sample")
        parts = (
            Site((), part.shape(), jnp.result_type(float))
            if gaussian.is_gaussian(part)
            else _by_unit(lifting.survey(draws.sampler_of(part)), partition)
            for part in law.parts
        )
        return cls(tuple(parts), partition)

    @property
    def size(self) -> int:
        return sum(self._size_of(site) for part in self.parts for site in _sites(part))

    @property
    def is_explicit(self) -> bool:
        """Whether the new state is a short formula in the normals, and so cheap to predict."""
        return all(isinstance(part, Site) or part.is_explicit for part in self.parts)

    def are_smooth(self, parts: list[bool]) -> Bool[np.ndarray, " normals"]:
        """Whether each normal is in one of these parts, and is used as it is and not as a word."""
        pairs = zip(self.parts, parts, strict=True)
        sites = [(site, flag) for part, flag in pairs for site in _sites(part)]
        flags = np.array([flag and site.is_normal for site, flag in sites], bool)
        return np.repeat(flags, np.array([self._size_of(site) for site, _ in sites], int))

    def noise(
        self, normals: Float[Array, "*blocks normals n"], usual: list[PyTree]
    ) -> list[PyTree]:
        """Each part's noise, from the first of the normals and the keys in its `usual` noise."""
        used = 0

        def take(site: Site) -> Float[Array, "draws n"]:
            nonlocal used
            used += self._size_of(site)
            own = normals[..., used - self._size_of(site) : used, :]
            return own if self.partition is None else _gathered(own, site, self.partition)

        def one(part: Site | Survey, keys: PyTree) -> PyTree:
            if isinstance(part, Survey):
                own = [site and site.draws(take(site)) for site in part.sites]
                return draws.Supplied(keys, columns.Whole(own))
            if is_short(part.shape):
                return Scalars(tuple(take(part)), part.shape)
            return take(part).T.reshape(normals.shape[-1], *part.shape)

        return list(map(one, self.parts, usual))

    def _size_of(self, site: Site) -> int:
        own = self.partition
        return site.size if own is None else site.size // own.num_units * own.width


class Layout(eqx.Module):
    initial: Sources = eqx.field(static=True)
    transition: Sources = eqx.field(static=True)
    starts_early: bool = eqx.field(static=True)
    """Whether the first step is a transition from a state that has no noise to steer."""
    order: tuple[int, ...] = eqx.field(static=True)
    """Of the entries of a particle and its past. Those that the next step can see come first."""
    num_kept: int = eqx.field(static=True)
    """How many those are."""

    @classmethod
    def of(cls, model: StateSpaceModel, step: Step, partition: Partition | None = None) -> "Layout":
        particle = conditionals.example_particle(model, step)

        def sources(parent: Particle | None) -> Sources:
            law = functools.partial(conditionals.prior, model, parent, step)
            return inspect(law, functools.partial(Sources.of, partition))

        before, transition = law_before_start(model, step), sources(particle)
        starts_early = before is not None and not lifting.survey(draws.sampler_of(before)).sites
        initial = transition if starts_early else sources(None)
        if partition is not None:
            particle = trees.index(partition.split(trees.index(particle, None)), (0, 0))
        return cls(initial, transition, starts_early, *_order(particle))

    @property
    def partition(self) -> Partition | None:
        return self.transition.partition

    @property
    def blocks(self) -> tuple[int, ...]:
        """The shape of the leading axis, if there is one."""
        return () if self.partition is None else (self.partition.size,)

    @property
    def num_normals(self) -> int:
        return max(self.initial.size, self.transition.size, 1)

    @property
    def num_entries(self) -> int:
        return len(self.order)

    @property
    def predicts(self) -> bool:
        """Whether a draw is steered by the new state that it would give, and not by its parent."""
        return self.transition.is_explicit

    @property
    def may_warp(self) -> bool:
        return not all(isinstance(part, Site) for part in self.transition.parts)

    def sources(self, parents: Parents) -> Sources:
        return self.initial if parents.particles is None else self.transition

    def each(self, fn: Callable[..., T]) -> Callable[..., T]:
        return fn if self.partition is None else jax.vmap(fn)

    def in_turn(self, fn: Callable[..., T]) -> Callable[..., T]:
        """`each`, but block after block on a CPU, where a batch of LAPACK calls may stall."""
        if self.partition is None:
            return fn
        once = jax.jit(lambda args: fn(*args))
        return lambda *args: batching.on_cpu(functools.partial(lax.map, once), jax.vmap(once), args)

    def repeated(self, tree: T) -> T:
        """A copy for each block."""
        return tree if self.partition is None else trees.repeat(tree, self.partition.size)

    def streams(self, key_data: KeyData) -> KeyData:
        """An independent one for each block."""
        return key_data if self.partition is None else prng.words(key_data, (*self.blocks, 2))

    def settings(self) -> contextlib.AbstractContextManager[None]:
        return contextlib.nullcontext() if self.partition is None else self.partition.settings()

    def split(self, particles: Particle) -> Particle:
        own = self.partition
        return particles if own is None else own.split(columns.joined(particles))

    def entries(self, particles: Particle) -> Float[Array, "*blocks entries n"]:
        rows = self.each(trees.as_rows)(self.split(particles))
        return rows if particles.past is None else rows[..., np.array(self.order), :]

    def kept(self, parents: Particle) -> Float[Array, "*blocks kept n"]:
        """The first of the entries, once the particles have been made parents."""
        state, past = self.split(parents)
        return self.each(trees.as_rows)(state if past is None else past)

    def log_densities(
        self, model: StateSpaceModel, particles: Particle, tick: Tick
    ) -> Float[Array, "*blocks n"]:
        """Of the observation."""
        if self.partition is None:
            return conditionals.log_likelihoods(model, particles, tick.y, tick.step)
        tick = tick._replace(partition=self.partition)
        return conditionals.log_likelihoods_by_block(model, columns.joined(particles), tick)


def _sites(part: Site | Survey) -> list[Site]:
    return list(filter(None, part.sites)) if isinstance(part, Survey) else [part]


def _by_unit(survey: Survey, partition: Partition | None) -> Survey:
    """A block steers only the sites that have just one axis as long as the units."""
    if partition is None:
        return survey
    count = partition.num_units
    sites = tuple(site if site and site.shape.count(count) == 1 else None for site in survey.sites)
    return Survey(sites, survey.is_explicit and all(sites))


def _gathered(
    normals: Float[Array, "blocks own n"], site: Site, partition: Partition
) -> Float[Array, "draws n"]:
    (axes, start), size = site.axes, normals.shape[-1]
    axis = start + site.shape.index(partition.num_units)
    others = np.delete(axes, axis).tolist()
    by_unit = partition.joined(normals.reshape(partition.size, partition.width, *others, size))
    return jnp.moveaxis(by_unit, 0, axis).reshape(site.size, size)


def _order(particle: Particle) -> tuple[tuple[int, ...], int]:
    count = 0

    def numbered(x: Array) -> np.ndarray | None:
        nonlocal count
        if is_key(x):
            return None
        count += x.size
        return np.arange(count - x.size, count).reshape(x.shape)

    state, past = (
        jax.tree.leaves(jax.tree.map(numbered, part)) for part in columns.joined(particle)
    )
    if particle.past is None:
        return tuple(range(count)), count
    kept = [i for x, old in zip(state, past, strict=True) for i in (*x.flat, *old[:-1].flat)]
    oldest = [i for old in past for i in old[-1:].flat]
    return tuple(map(int, kept + oldest)), len(kept)
