"""Units, which the leading axis of a state counts, and the blocks that they are divided into."""

import contextlib
import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Shaped

from jaxpf._jax import trees
from jaxpf._jax.speed import switch
from jaxpf._model.particles import Particle

_MOST_COLUMNS = 4


class Partition(eqx.Module):
    """Arrays about the blocks have the shape `[blocks, N]`, and the states `[N, units, ...]`."""

    blocks: tuple[tuple[int, ...], ...] = eqx.field(static=True)

    @property
    def size(self) -> int:
        return len(self.blocks)

    @property
    def owners(self) -> Int[np.ndarray, " units"]:
        """The block of each unit."""
        return _tables(self.blocks)[0]

    @property
    def num_units(self) -> int:
        return len(self.owners)

    @property
    def width(self) -> int:
        """How many units the largest block has."""
        return max(map(len, self.blocks))

    def settings(self) -> contextlib.AbstractContextManager[None]:
        """A column for each of more than a few units takes too long to compile."""
        return switch.also_without(*["columns"] * (self.num_units > _MOST_COLUMNS))

    def of_value(self, terms: Float[Array, "..."]) -> Float[Array, "..."]:
        """Each block's sum of the terms of a log-density, or one sum if they are not by unit."""
        if terms.shape[:1] != (self.num_units,):
            return jnp.sum(terms)
        terms = terms.reshape(self.num_units, -1).sum(axis=1)
        if self._is_trivial:
            return terms
        members, is_real = _tables(self.blocks)[1:]
        return jnp.where(is_real, terms[members], 0).sum(axis=1)

    def of_draws(self, terms: Float[Array, "..."]) -> Float[Array, " blocks"]:
        """For each block, the sum of the scores of a simulator's draws that may move it.

        Any axis as long as the units is taken for them, so a flow between two counts for both. A
        draw with no such axis counts for all.
        """
        axes = [axis for axis, size in enumerate(terms.shape) if size == self.num_units]
        total = jnp.full(self.size, 0 if axes else jnp.sum(terms), terms.dtype)
        owners = [
            np.expand_dims(self.owners, np.delete(range(terms.ndim), a).tolist()) for a in axes
        ]
        for i, axis in enumerate(axes):
            is_counted = functools.reduce(
                np.logical_or, [o == owners[i] for o in owners[:i]], False
            )
            total += self.of_value(jnp.moveaxis(jnp.where(is_counted, 0, terms), axis, 0))
        return total

    def spread(self, values: Array) -> Array:
        """From `[blocks, N]` to `[N, units]`."""
        return (values if self._is_trivial else values[self.owners]).T

    def take(self, particles: Particle, indices: Int[Array, "blocks m"]) -> Particle:
        """New particles, each block of which comes from the old one that its index names."""
        at = self.spread(indices) * self.num_units + np.arange(self.num_units, dtype=np.int32)[None]
        return by_unit(lambda x: trees.take(x.reshape(-1, *x.shape[2:]), at), particles)

    def where(
        self, mask: Bool[Array, "blocks n"], on_true: Particle, on_false: Particle
    ) -> Particle:
        return by_unit(functools.partial(trees.where, self.spread(mask)), on_true, on_false)

    def split(self, particles: Particle) -> Particle:
        """With leaves `[blocks, N, ...]`. A small block is filled up with repeats of a unit."""
        members = _tables(self.blocks)[1]
        found = jax.tree.map(lambda x: jnp.moveaxis(x[:, members], 1, 0), _swapped(particles))
        return jax.vmap(_swapped)(found)

    def joined(self, values: Shaped[Array, "blocks width ..."]) -> Shaped[Array, "units ..."]:
        """From a row for each place in each block, of which a small block's last are left over."""
        members, is_real = _tables(self.blocks)[1:]
        places = np.flatnonzero(is_real)[np.argsort(members[is_real])]
        values = values.reshape(-1, *values.shape[2:])
        return values if np.array_equal(places, np.arange(len(values))) else values[places]

    @property
    def _is_trivial(self) -> bool:
        return np.array_equal(self.owners, np.arange(self.num_units))


def by_unit(fn: Callable[..., Array], *particles: Particle) -> Particle:
    """Maps over leaves `[N, units, ...]`, though a past has its lags before its units."""
    return _swapped(jax.tree.map(fn, *map(_swapped, particles)))


def _swapped(particles: Particle) -> Particle:
    return particles._replace(past=jax.tree.map(lambda x: jnp.swapaxes(x, 1, 2), particles.past))


@functools.lru_cache(maxsize=16)
def _tables(blocks: tuple[tuple[int, ...], ...]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each unit's block, each block's units, and which of those are not repeats."""
    sizes = np.array(list(map(len, blocks)))
    members = np.array([np.resize(block, sizes.max()) for block in blocks], np.int32)
    owners = np.empty(sizes.sum(), np.int32)
    owners[members] = np.arange(len(blocks))[:, None]
    return owners, members, np.arange(sizes.max())[None] < sizes[:, None]
