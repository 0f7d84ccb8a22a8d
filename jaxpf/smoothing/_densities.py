"""The model's density along the pieces of paths that backward sampling joins."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from jaxpf._jax import trees
from jaxpf._model import conditionals
from jaxpf._model.conditionals import example_particle
from jaxpf._model.particles import Particle
from jaxpf._model.state_space import State, StateSpaceModel, Step
from jaxpf.distributions._reading.factorised import Law, inspect
from jaxpf.distributions._reading.kinds import has_density
from jaxpf.smoothing._interface import History


def part_without_density(model: StateSpaceModel, step: Step) -> str | None:
    """The name of a part of the transition that has no density."""

    def first(law: Law) -> str | None:
        pairs = zip(law.labels, law.parts, strict=True)
        return next((label for label, part in pairs if not has_density(part)), None)

    return inspect(lambda: conditionals.prior(model, example_particle(model, step), step), first)


def of_future(
    history: History, t: Int[Array, ""], particle: Particle, future: PyTree
) -> Float[Array, ""]:
    """All the terms after time `t` that depend on this particle. `future` starts at `t + 1`."""
    model, last = history.model, trees.length(history.ys) - 1
    if not model.state_memory:
        law = conditionals.prior(model, particle, trees.index(history.steps, t + 1))
        return law.log_density(trees.index(future, 0))

    def body(particle: Particle, row: tuple[Array, State]) -> tuple[Particle, Array]:
        y, step = trees.index((history.ys, history.steps), jnp.minimum(row[0], last))
        child, term = conditionals.extend_path(model, particle, row[1], y, step)
        return child, jnp.where(row[0] <= last, term, 0)

    times = t + 1 + jnp.arange(model.state_memory)
    return jnp.sum(lax.scan(body, particle, (times, future))[1])
