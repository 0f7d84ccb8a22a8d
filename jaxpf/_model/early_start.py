"""A start that is declared to be one transition from an earlier state.

A particle filter then begins one step early, and so compiles a simulator's substeps only once.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpyro.distributions as nd
from jaxtyping import PRNGKeyArray, PyTree

from jaxpf._jax.random import prng
from jaxpf._model import conditionals
from jaxpf._model.particles import Particle
from jaxpf._model.state_space import (
    State,
    StateSpaceModel,
    Step,
    blank_memory,
    check_same_state,
    model_name,
)
from jaxpf.distributions import Simulator
from jaxpf.distributions._reading.factorised import Law, inspect
from jaxpf.distributions._reading.kinds import is_distribution


class _EarlyStart(Simulator):
    before: Simulator
    model: StateSpaceModel
    step: Step


def transition_from(model: StateSpaceModel, x: PyTree, step: Step) -> Simulator:
    """For `initial` to return: the law of the state one `transition` after `x`.

    It is `model.transition(x, step)`, as a `Simulator`. If the transition is one too, a filter
    compiles its code once in place of twice, which shortens the first call.

    Args:
        x: the state before the first observation, in the shapes and dtypes of any later state. Any
            part may be a distribution.
    """
    parts = jax.tree.map(
        lambda x: x if is_distribution(x) else nd.Delta(jnp.asarray(x)), x, is_leaf=is_distribution
    )

    def earlier(key: PRNGKeyArray) -> State:
        return Law(parts, f"{model_name(model)}.initial").draw(key)

    def simulate(key: PRNGKeyArray) -> State:
        start_key, key = jax.random.split(key)
        state = earlier(start_key)
        parent = Particle(state, blank_memory(state, model.state_memory))
        new = conditionals.prior(model, parent, step).draw(key)
        check_same_state(model, state, new)
        return new

    return _EarlyStart(
        simulate, Simulator(lambda key: earlier(jax.random.split(key)[0])), model, step
    )


def law_before_start(model: StateSpaceModel, step: Step) -> Simulator | None:
    """That of `x`, if `initial` returns just `transition_from` of this model and this step."""

    def is_declared(law: Law) -> bool:
        start = law.join(law.parts)
        return (
            isinstance(start, _EarlyStart) and start.model is model and _is_same(start.step, step)
        )

    initial = functools.partial(conditionals.prior, model, None, step)
    if model.state_memory or not inspect(initial, is_declared):
        return None
    before = initial().parts[0].before

    def transition() -> Law:
        return conditionals.prior(model, Particle(before.sample(prng.any_key()), None), step)

    # A part with a density has its gradient by that density, which the first state does not.
    is_simulated = inspect(transition, lambda law: all(isinstance(p, Simulator) for p in law.parts))
    return before if is_simulated else None


def draw_before_start(
    model: StateSpaceModel, step: Step
) -> Callable[[PRNGKeyArray], tuple[Particle, PRNGKeyArray]] | None:
    """From a key for `initial`: `x`, and the key with which `transition` then draws the same."""
    if (law := law_before_start(model, step)) is None:
        return None
    return lambda key: (Particle(law.sample(key), None), jax.random.split(key)[1])


def _is_same(a: PyTree, b: PyTree) -> bool:
    return jax.tree.structure(a) == jax.tree.structure(b) and all(
        x is y for x, y in zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True)
    )
