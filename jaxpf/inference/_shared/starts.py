"""Several starts for one search, and the best of their results."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree

from jaxpf import _errors
from jaxpf._jax import trees
from jaxpf._model import parameters
from jaxpf._model.state_space import StateSpaceModel
from jaxpf.distributions._reading.kinds import is_whole
from jaxpf.inference._shared.unconstrained_space import Space

Box = Mapping[str, tuple[ArrayLike, ArrayLike]]
Spread = Callable[[StateSpaceModel], StateSpaceModel]

# The standard deviation of a drawn start: on a log scale, or as a share of a plain parameter.
_SCATTER = 0.5
# No ticket has this purpose, so the draws share no key with a filter.
_STREAM = 1000
_MARGIN = 1e-4


def starting_models(
    space: Space,
    starts: int | Sequence[StateSpaceModel],
    box: Box | None,
    key: PRNGKeyArray,
    spread: Spread,
) -> list[StateSpaceModel]:
    """Those in the box, or else the model itself and the others that are given or drawn."""
    if isinstance(starts, list | tuple):
        if box is not None:
            raise ValueError("With a `box`, `starts` is how many to draw from it, and not a list.")
        # What is not learned comes from the first, so that all climb the same likelihood.
        learned = (eqx.filter(x, _is_learned(space)) for x in like(space.model, starts, spread))
        return [space.model, *(eqx.combine(other, space.model) for other in learned)]
    _errors.check_count("starts", starts)
    assert not isinstance(starts, Sequence)
    if box is not None:
        return _in_box(space, starts, box, jax.random.fold_in(key, _STREAM))
    if starts == 1:
        return [space.model]
    point = space.start()
    sizes = _SCATTER * jnp.where(space.is_plain() & (point != 0), jnp.abs(point), 1)
    keys = jax.random.split(jax.random.fold_in(key, _STREAM), starts - 1)
    draws = [jax.random.normal(each, point.shape, point.dtype) for each in keys]
    return [space.model, *(space.model_at(point + sizes * draw) for draw in draws)]


def like(model: StateSpaceModel, starts: Sequence[Any], spread: Spread) -> list[StateSpaceModel]:
    """The starts, checked to be like the model."""

    def outline(model: PyTree) -> tuple[PyTree, ...]:
        return jax.tree.structure(model), [jnp.shape(x) for x in jax.tree.leaves(model)]

    others = list(map(spread, starts))
    for i, other in enumerate(others):
        if outline(other) != outline(model):
            raise ValueError(
                f"`starts[{i}]` must be a {type(model).__name__} that differs from the model "
                "only in the values of its parameters."
            )
        parameters.check(other)
    return others


def best_of(results: Sequence[Any], log_prior: Callable[[PyTree], Array] | None = None) -> Any:
    """The result with the highest objective, which keeps them all as its `starts`."""

    def objective(result: Any) -> Array:
        value = result.log_likelihood
        return value + jnp.sum(log_prior(result.model)) if log_prior else value

    values = trees.on_host(list(map(objective, results)))
    xp = trees.namespace(values)
    index = xp.argmax(xp.where(xp.isnan(xp.stack(values)), -xp.inf, xp.stack(values)))
    if trees.is_traced(index):
        arrays = [eqx.filter(result, eqx.is_array) for result in results]
        chosen = eqx.combine(jax.tree.map(lambda *x: jnp.stack(x)[index], *arrays), results[0])
    else:
        chosen = results[int(index)]
    return dataclasses.replace(chosen, starts=tuple(results))


def _in_box(space: Space, count: int, box: Box, key: PRNGKeyArray) -> list[StateSpaceModel]:
    """A Latin hypercube, shifted at random: each range is covered evenly."""
    if not isinstance(box, Mapping) or not box:
        raise ValueError(f'`box` must give ranges by name, like {{"beta": (5, 80)}}, not {box!r}.')
    parameters.check_names(space.model, box, "box")
    boxed = [
        (d, x, name)
        for d, x in parameters.declared(space.model)
        for name in box
        if d.is_named(name)
    ]
    sizes = [leaf.size for _, leaf, _ in boxed]
    cells = np.random.default_rng(0).permuted(np.tile(np.arange(count), (sum(sizes), 1)), axis=1)
    shifts = trees.on_host(jax.random.uniform(key, (sum(sizes), 1)))
    # Never on an edge of the box, which may be that of a constraint.
    shares = ((cells / count + shifts) % 1).clip(_MARGIN, 1 - _MARGIN)
    values = {}
    for (d, leaf, name), end in zip(boxed, np.cumsum(sizes), strict=True):
        if d.name not in space.names:
            raise ValueError(f"`box` names {d.name!r}, which is frozen or has no `scale`.")
        low, high = _range(d, leaf, box[name])
        own = shares[end - leaf.size : end].T.reshape(count, *leaf.shape)
        values[d.name] = (low[None] + own * (high - low)[None]).astype(leaf.dtype)

    def member(i: int) -> StateSpaceModel:
        return parameters.map_declared(
            lambda d, x: jnp.asarray(values[d.name][i]) if d.name in values else x, space.model
        )

    return list(map(member, range(count)))


def _range(d: parameters.Declaration, leaf: Array, given: Any) -> tuple[np.ndarray, np.ndarray]:
    try:
        low, high = (np.broadcast_to(np.asarray(end, float), leaf.shape) for end in given)
    except (TypeError, ValueError):
        raise ValueError(
            f"`box` must give {d.name!r} a pair (low, high), of numbers or of arrays of the shape "
            f"{leaf.shape}, not {given!r}."
        ) from None
    if d.constraint.event_dim and not is_whole(d.constraint):
        raise ValueError(
            f"`box` names {d.name!r}, whose entries {d.constraint} ties together. Pass a list of "
            "models as `starts`."
        )
    with jax.ensure_compile_time_eval():
        inside = (low + share * (high - low) for share in (_MARGIN, 1 - _MARGIN))
        is_valid = np.isfinite([low, high]).all() and np.all(low <= high)
        if not (is_valid and all(np.all(d.constraint(end)) for end in inside)):
            raise ValueError(
                f"`box` gives {d.name!r} the range {given!r}. It must be finite, rising, and "
                f"within {d.constraint}, on the natural scale."
            )
    return low, high


def _is_learned(space: Space) -> PyTree:
    flags = parameters.map_declared(lambda d, _: d.name in space.names, space.model)
    return jax.tree.map(
        lambda flag, x: flag is True and eqx.is_inexact_array(x), flags, space.model
    )
