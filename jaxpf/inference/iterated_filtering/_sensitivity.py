"""Shrinks the walk of each parameter to which the likelihood is sensitive.

A walk that strays many standard errors in one pass fits a model whose parameters change over time,
and ends wherever the last few observations leave it.
"""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxpf._model.state_space import StateSpaceModel
from jaxpf.inference._shared.likelihood import Estimate, Likelihood
from jaxpf.inference._shared.progress_loop import Loop
from jaxpf.inference._shared.unconstrained_space import Point, Space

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
    step: Int[Array, ""]
    """The group of coordinates that is being probed."""
    num_cuts: Int[Array, ""]
    widths: Point


def tolerated(
    loop: Loop,
    likelihood: Likelihood,
    space: Space,
    point: Point,
    centre: Estimate,
    widths: Point,
    key: PRNGKeyArray,
) -> Point:
    """`widths`, cut until a move of that size from the point costs little."""
    groups = _groups(space, likelihood)

    def probe(state: _Probing) -> _Probing:
        is_moved, models, run_key = _either_side(space, point, groups, state, key)
        sides = [likelihood.values(model, run_key) for model in models]
        return _after(state, is_moved, centre, sides)

    zero = jnp.zeros((), np.int32)
    start = _Probing(step=zero, num_cuts=zero, widths=widths)
    has_failed = ~jnp.isfinite(centre.value)
    return loop.run(
        "IF2's probe", int(groups.max()) + 1, probe, start, until=lambda _: has_failed
    ).widths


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


@eqx.filter_jit
def _either_side(
    space: Space,
    point: Point,
    groups: Int[np.ndarray, " parameters"],
    state: _Probing,
    key: PRNGKeyArray,
) -> tuple[Bool[Array, " parameters"], list[StateSpaceModel], PRNGKeyArray]:
    key = functools.reduce(jax.random.fold_in, (state.step, state.num_cuts), key)
    sign_key, run_key = jax.random.split(key)
    is_moved = state.step == groups
    signs = jax.random.rademacher(sign_key, point.shape, point.dtype)
    shift = jnp.where(is_moved, signs * state.widths, 0)
    return is_moved, [space.model_at(point + shift), space.model_at(point - shift)], run_key


@jax.jit
def _after(
    state: _Probing,
    is_moved: Bool[Array, " parameters"],
    centre: Estimate,
    sides: list[Float[Array, " datasets"]],
) -> _Probing:
    cost = jnp.nan_to_num(centre.value - jnp.stack(sides).sum() / 2, nan=jnp.inf)
    aim = jnp.maximum(_COST * is_moved.astype(cost.dtype).sum(), _CLEAR_OF_NOISE * centre.spread)
    cut = jnp.sqrt(jnp.clip(cost / aim, 1, _MAX_CUT**2)).astype(state.widths.dtype)
    is_settled = (cost < _NEAR * aim) | (state.num_cuts + 1 == _MAX_CUTS)
    return _Probing(
        step=jnp.where(is_settled, state.step + 1, state.step),
        num_cuts=jnp.where(is_settled, 0, state.num_cuts + 1),
        widths=jnp.where(is_moved, state.widths / cut, state.widths),
    )
