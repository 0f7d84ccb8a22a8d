"""Shrinks the walk of each parameter to which the likelihood is sensitive.

A walk that strays many standard errors in one pass fits a model whose parameters change over time,
and ends wherever the last few observations leave it.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxpf._jax import trees
from jaxpf._jax.random import prng
from jaxpf._jax.random.prng import KeyData
from jaxpf.inference._shared.likelihood import Estimate, Likelihood
from jaxpf.inference._shared.progress_loop import Loop
from jaxpf.inference._shared.unconstrained_space import Point, Space, model_at

# What straying for one pass may cost a coordinate in log-likelihood: four standard errors at first,
# and so under half of one after the default cooling.
_COST = 8.0
# A cost of fewer standard deviations of the filter's estimate could be noise.
_CLEAR_OF_NOISE = 3.0
# Far out, the cost is not quadratic, so it is measured again after a cut of at most this factor.
_MAX_CUT = 10.0
# A cost up to this many times the aim is near enough to quadratic to trust the cut that it implies.
_NEAR = 6.0
# Enough cuts for a scale that is a million times too large.
_MAX_CUTS = 6
# A larger array, such as a network's weights, is probed whole, to bound the number of runs.
_MAX_SEPARATE = 12


class _Probing(NamedTuple):
    step: Any
    """The group of coordinates that is being probed."""
    num_cuts: Any
    widths: Point


def tolerated(
    loop: Loop, likelihood: Likelihood, space: Space, point: Point, widths: Point, key_data: KeyData
) -> Point:
    """`widths`, cut until a move of that size from the point costs little."""
    groups, xp = (
        _groups(space, likelihood),
        trees.namespace((likelihood, space, point, widths, key_data)),
    )
    centre = likelihood.estimate(loop, model_at(space, point), prng.standard_key(key_data))
    # The coordinates of a group move in no common direction.
    signs = np.random.default_rng(0).choice([-1, 1], len(groups)).astype(widths.dtype)

    def probe(state: _Probing) -> _Probing:
        is_moved = state.step == groups
        shift = xp.where(is_moved, signs * state.widths, 0)
        key = prng.standard_key(
            prng.substream(key_data, 0, 1 + state.step * _MAX_CUTS + state.num_cuts)
        )
        sides = [likelihood.values(model_at(space, x), key) for x in (point + shift, point - shift)]
        return _after(xp, state, is_moved, centre, trees.on_host(sides))

    start, has_failed = _Probing(np.int32(0), np.int32(0), widths), ~xp.isfinite(centre.value)
    return loop.repeat(probe, start, lambda state: has_failed | (state.step > groups.max())).widths


def _groups(space: Space, likelihood: Likelihood) -> Int[np.ndarray, " parameters"]:
    """Numbers the sets of coordinates that are probed at once, as those of all the datasets are."""
    groups, count = [], 0
    leaves = jax.tree.leaves(eqx.filter_eval_shape(Space.tree, space))
    for name, leaf in zip(space.names, leaves, strict=True):
        size = leaf.size // (likelihood.num_datasets if name in likelihood.panel.names else 1)
        size = size if size <= _MAX_SEPARATE else 1
        groups.append(count + np.arange(leaf.size) % max(size, 1))
        count += size
    return np.concatenate(groups).astype(np.int32)


def _after(
    xp: Any,
    state: _Probing,
    is_moved: Bool[Array, " parameters"],
    centre: Estimate,
    sides: list[Float[Array, "*datasets"]],
) -> _Probing:
    cost = centre.value - xp.stack(sides).sum() / 2
    cost = xp.where(xp.isnan(cost), xp.inf, cost)
    aim = xp.maximum(_COST * is_moved.astype(cost.dtype).sum(), _CLEAR_OF_NOISE * centre.spread)
    cut = xp.sqrt(xp.clip(cost / aim, 1, _MAX_CUT**2)).astype(state.widths.dtype)
    is_settled = (cost < _NEAR * aim) | (state.num_cuts + 1 == _MAX_CUTS)
    return _Probing(
        step=xp.where(is_settled, state.step + 1, state.step),
        num_cuts=xp.where(is_settled, 0, state.num_cuts + 1),
        widths=xp.where(is_moved, state.widths / cut, state.widths),
    )
