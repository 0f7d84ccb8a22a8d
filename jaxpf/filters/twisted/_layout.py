"""A model's step as a twist sees it: a vector of standard normals, and a vector of entries."""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxpf._jax import trees
from jaxpf._jax.random import lifting
from jaxpf._jax.random.lifting import Site, Survey
from jaxpf._jax.vectorise import columns
from jaxpf._jax.vectorise.scalars import Scalars, is_key, is_short
from jaxpf._model import conditionals
from jaxpf._model.early_start import law_before_start
from jaxpf._model.particles import Particle
from jaxpf._model.state_space import StateSpaceModel, Step
from jaxpf.distributions._reading import draws, gaussian
from jaxpf.distributions._reading.factorised import Law, inspect


class Sources(NamedTuple):
    """Where one law's normals go: to a Gaussian part itself, or to the sites in another's code."""

    parts: tuple[Site | Survey, ...]

    @classmethod
    def of(cls, law: Law) -> "Sources":
        law.require("sample")
        return cls(
            tuple(
                Site((), part.shape(), jnp.result_type(float))
                if gaussian.is_gaussian(part)
                else lifting.survey(draws.sampler_of(part))
                for part in law.parts
            )
        )

    @property
    def size(self) -> int:
        sites = (part.sites if isinstance(part, Survey) else [part] for part in self.parts)
        return sum(site.size for own in sites for site in own if site)

    @property
    def is_explicit(self) -> bool:
        """Whether the new state is a short formula in the normals, and so cheap to predict."""
        return all(isinstance(part, Site) or part.is_explicit for part in self.parts)

    def noise(self, normals: Float[Array, "normals n"], usual: list[PyTree]) -> list[PyTree]:
        """Each part's noise, from the first of the normals and the keys in its `usual` noise."""
        used = 0

        def take(site: Site) -> Array:
            nonlocal used
            used += site.size
            return normals[used - site.size : used]

        def one(part: Site | Survey, keys: PyTree) -> PyTree:
            if isinstance(part, Survey):
                own = [site and site.draws(take(site)) for site in part.sites]
                return draws.Supplied(keys, columns.Whole(own))
            if is_short(part.shape):
                return Scalars(tuple(take(part)), part.shape)
            return take(part).T.reshape(normals.shape[1], *part.shape)

        return list(map(one, self.parts, usual))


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
    def of(cls, model: StateSpaceModel, step: Step) -> "Layout":
        particle = conditionals.example_particle(model, step)

        def sources(parent: Particle | None) -> Sources:
            return inspect(functools.partial(conditionals.prior, model, parent, step), Sources.of)

        before, transition = law_before_start(model, step), sources(particle)
        starts_early = before is not None and not lifting.survey(draws.sampler_of(before)).sites
        initial = transition if starts_early else sources(None)
        return cls(initial, transition, starts_early, *_order(particle))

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

    def entries(self, particles: Particle) -> Float[Array, "entries n"]:
        rows = trees.as_rows(particles)
        return rows if particles.past is None else rows[np.array(self.order)]

    def kept(self, parents: Particle) -> Float[Array, "kept n"]:
        """The first of the entries, once the particles have been made parents."""
        return trees.as_rows(parents.state if parents.past is None else parents.past)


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
