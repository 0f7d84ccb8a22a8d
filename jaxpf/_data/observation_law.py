"""Asks what kind of observation a model expects. Nothing is computed, and answers are cached."""

from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxpf._jax import trees
from jaxpf._model import conditionals
from jaxpf._model.series import Series
from jaxpf._model.state_space import StateSpaceModel, first_step
from jaxpf.distributions._reading.factorised import Law, inspect
from jaxpf.distributions._reading.kinds import Distribution, is_discrete, is_numpyro, shape_of

T = TypeVar("T")


def ask(model: StateSpaceModel, row: Series, question: Callable[[Law], T]) -> T:
    def observation() -> Law:
        step = first_step(model, trees.index(row, None))
        return conditionals.observation(model, conditionals.example_particle(model, step), step)

    return inspect(observation, question)


@eqx.filter_jit
def has_counts(model: StateSpaceModel, row: Series) -> bool:
    return ask(model, row, lambda law: any(map(is_discrete, law.parts)))


@eqx.filter_jit
def takes_floats(model: StateSpaceModel, row: Series) -> bool:
    """Whether the model is sure to read the same in these observations as floats."""
    is_ours = ask(model, row, lambda law: all(map(is_numpyro, law.parts)))
    return is_ours and not model.observation_memory


@eqx.filter_jit
def describes(model: StateSpaceModel, row: Series) -> bool:
    """Whether the law has the structure and the shapes of this observation."""
    try:
        ask(model, row, lambda law: law.split(row.ys))
    except (IndexError, TypeError, ValueError):
        # A fault of the model's own is raised again by the filter.
        return False
    return True


@eqx.filter_jit
def blank(model: StateSpaceModel, row: Series) -> PyTree:
    """A missing observation. A part whose law does not tell its shape is taken for a scalar."""
    shapes = ask(model, row, lambda law: law.join(list(map(_shape, law.parts))))
    return jax.tree.map(lambda x: jnp.full(x.shape, jnp.nan, float), shapes)


def _shape(part: Distribution) -> PyTree:
    if is_numpyro(part):
        return jax.ShapeDtypeStruct(part.shape(), float)
    return jax.ShapeDtypeStruct((), float) if (found := shape_of(part)) is None else found
