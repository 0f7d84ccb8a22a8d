"""Checks that a model has units, and that the blocks divide them."""

import collections
import numbers
from collections.abc import Iterable

import jax
import numpy as np
from jaxtyping import PyTree

from jaxpf._model.conditionals import example_particle
from jaxpf._model.partition import Partition
from jaxpf._model.state_space import StateSpaceModel, model_name
from jaxpf._model.tick import Tick

Blocks = tuple[tuple[int, ...], ...]


def as_blocks(blocks: Iterable[Iterable[int]] | None) -> Blocks | None:
    if blocks is None:
        return None
    try:
        found = tuple(tuple(np.asarray(list(block)).tolist()) for block in blocks)
    except TypeError:
        found = ()
    units = [unit for block in found for unit in block]
    is_whole = all(isinstance(u, numbers.Integral) and not isinstance(u, bool) for u in units)
    if not (found and all(found) and is_whole and min(units) >= 0):
        raise ValueError(
            "`blocks` must list the numbers of each block's units, from 0, as [[0, 1], [2]] does, "
            f"but is {blocks!r}."
        )
    if repeated := [unit for unit, count in collections.Counter(units).items() if count > 1]:
        raise ValueError(f"`blocks` repeats unit {repeated[0]}. Each belongs to just one block.")
    return found


def partition_of(
    model: StateSpaceModel, tick: Tick, blocks: Blocks | None, block_size: int
) -> Partition:
    count = _count(model, tick)
    if blocks is None:
        starts = range(0, count, block_size)
        return Partition(tuple(tuple(range(i, min(i + block_size, count))) for i in starts))
    named = {unit for block in blocks for unit in block}
    has = f"{model_name(model)} has {count} units"
    if max(named) >= count:
        raise ValueError(f"`blocks` names unit {max(named)}, but {has}, numbered from 0.")
    if missed := sorted(set(range(count)) - named):
        raise ValueError(f"`blocks` misses unit {missed[0]}. {has}, and each needs a block.")
    return Partition(blocks)


def _count(model: StateSpaceModel, tick: Tick) -> int:
    state = jax.eval_shape(lambda: example_particle(model, tick.step).state)
    shapes = _shapes("the observation", tick.y) | _shapes("the state", state)
    lengths = collections.Counter(shape[0] for shape in shapes.values() if shape)
    count = lengths.most_common(1)[0][0] if lengths else None
    for name, shape in shapes.items():
        if not shape or shape[0] != count:
            example = next((other for other, own in shapes.items() if own[:1] == (count,)), None)
            raise ValueError(
                f"BlockFilter needs a leading axis of units in every leaf of the state and of an "
                f"observation, but in {model_name(model)}, {name} has the shape {shape}"
                + f", where {example} has {count} units"
                * bool(example)
                + ". A unit that is not observed has NaN. What all the units share and know can be "
                "an input. If it is random, use ParticleFilter or EnsembleKalmanFilter."
            )
    return count or 0


def _shapes(what: str, tree: PyTree) -> dict[str, tuple[int, ...]]:
    pairs = jax.tree.leaves_with_path(tree)
    return {what + jax.tree_util.keystr(path): tuple(leaf.shape) for path, leaf in pairs}
