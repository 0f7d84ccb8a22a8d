"""Several starts for one fit, and the best of their results."""

import dataclasses
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxpf import _errors
from jaxpf._jax import trees
from jaxpf._model import parameters
from jaxpf._model.state_space import StateSpaceModel
from jaxpf.inference._shared.unconstrained_space import Space
from jaxpf.inference.fit._result import FitResult

# The standard deviation of a drawn start: on a log scale, or as a share of a plain parameter.
_SCATTER = 0.5
# No ticket has this purpose, so the draws share no key with a filter.
_STREAM = 1000


def models(
    space: Space,
    starts: int | Sequence[StateSpaceModel],
    key: PRNGKeyArray,
    spread: Callable[[StateSpaceModel], StateSpaceModel],
) -> list[StateSpaceModel]:
    """The model itself, and then the others that were given or are drawn around it."""
    if not isinstance(starts, list | tuple):
        _errors.check_count("starts", starts)
        if starts == 1:
            return [space.model]
        point = space.start()
        sizes = _SCATTER * jnp.where(space.is_plain() & (point != 0), jnp.abs(point), 1)
        keys = jax.random.split(jax.random.fold_in(key, _STREAM), starts - 1)  # pyright: ignore[reportOperatorIssue]
        draws = [jax.random.normal(each, point.shape, point.dtype) for each in keys]
        return [space.model, *(space.model_at(point + sizes * draw) for draw in draws)]

    def outline(model: PyTree) -> tuple[PyTree, ...]:
        return jax.tree.structure(model), [jnp.shape(x) for x in jax.tree.leaves(model)]

    others = [spread(model) for model in starts]
    for i, other in enumerate(others):
        if outline(other) != outline(space.model):
            raise ValueError(
                f"`starts[{i}]` must be a {type(space.model).__name__} that differs from the model "
                "only in the values of its parameters."
            )
        parameters.check(other)
    # What is not learned comes from the first, so that all climb the same likelihood.
    learned = [eqx.filter(other, _is_learned(space)) for other in others]
    return [space.model, *(eqx.combine(other, space.model) for other in learned)]


def best(results: Sequence[FitResult], log_prior: Callable[[PyTree], Array] | None) -> FitResult:
    def objective(result: FitResult) -> Array:
        value = result.log_likelihood + (jnp.sum(log_prior(result.model)) if log_prior else 0)
        return jnp.where(jnp.isnan(value), -jnp.inf, value)

    index = jnp.argmax(jnp.stack([objective(result) for result in results]))
    if trees.is_traced(index):
        arrays = [eqx.filter(result, eqx.is_array) for result in results]
        chosen = eqx.combine(jax.tree.map(lambda *x: jnp.stack(x)[index], *arrays), results[0])
    else:
        chosen = results[int(index)]
    return dataclasses.replace(chosen, starts=tuple(results))


def _is_learned(space: Space) -> PyTree:
    flags = parameters.map_declared(lambda d, _: d.name in space.names, space.model)
    return jax.tree.map(
        lambda flag, x: flag is True and eqx.is_inexact_array(x), flags, space.model
    )
