"""Drawing states and observations from a model."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxpf import _errors
from jaxpf._data import arrays, missing_inputs
from jaxpf._jax import trees
from jaxpf._jax.random import marked_draws, prng
from jaxpf._jax.verbs import verb
from jaxpf._model import conditionals, parameters
from jaxpf._model.early_start import draw_before_start
from jaxpf._model.particles import Particle
from jaxpf._model.state_space import (
    Observation,
    StateSpaceModel,
    Step,
    blank_memory,
    check_model,
    remember,
)

_MAX_GUESSED_SIZE = 32
_BYTES_OF_KEY = 8


class Draw(NamedTuple):
    particle: Particle
    y: Observation
    score: Float[Array, ""]
    """The log-probability of the discrete draws. NaN if any draw was invalid."""


@verb
def simulate(
    model: StateSpaceModel,
    num_steps: int,
    *,
    key: PRNGKeyArray,
    inputs: PyTree = None,
    like: PyTree = None,
) -> tuple[PyTree, PyTree]:
    """Draws one series `(xs, ys)`, with leaves `[num_steps, ...]`.

    Args:
        like: one observation, of any value. Only a model with `observation_memory` can need it,
            when its observation is neither a scalar nor a short vector.
    """
    check_model(model)
    return simulator(num_steps, inputs, like)(model, prng.as_key(key))


def simulator(
    num_steps: int, given: PyTree, like: PyTree
) -> Callable[[StateSpaceModel, PRNGKeyArray], tuple[PyTree, PyTree]]:
    """`simulate`, whose inputs are checked once for any number of models."""
    _errors.check_count("num_steps", num_steps)
    arrays.check_labels({"inputs": given})
    inputs = arrays.as_inputs(given, (num_steps,), "the simulation")
    like, may_hold_nan = arrays.as_arrays(like, "like", 0), arrays.may_hold_nan(given)

    def draw(model: StateSpaceModel, key: PRNGKeyArray) -> tuple[PyTree, PyTree]:
        xs, ys, is_faulty = _simulate(model, num_steps, key, inputs, like)
        if not trees.is_traced(is_faulty) and np.any(is_faulty := np.asarray(is_faulty)):
            raise ValueError(
                f"{type(model).__name__} drew NaN, or a count with invalid parameters, at step "
                f"{int(is_faulty.argmax())}. {remedy_for_draws((xs, ys))}"
            )
        if may_hold_nan:
            past = blank_memory(trees.index(ys, 0), model.observation_memory)
            steps = Step(jnp.arange(num_steps), inputs)
            if (is_misread := missing_inputs.unreported(model, steps, past, "inputs")) is not None:
                return trees.nan_unless(~is_misread, (xs, ys))
        return xs, ys

    return draw


def remedy_for_draws(drawn: PyTree) -> str:
    """What to look for, when these draws have failed."""
    remedy = "Look for a negative rate, an overflow, or a NaN input."
    counts = [np.asarray(x) for x in jax.tree.leaves(drawn) if x.dtype == np.int32]
    # A draw that overflows is -1, and a sum that overflows wraps round.
    if any((x < 0).any() for x in counts):
        remedy += (
            f" A count overflows int32 above {np.iinfo(np.int32).max:,}, and the largest that was "
            f"drawn is {max(x.max() for x in counts):,}. For larger counts, call "
            'jax.config.update("jax_enable_x64", True) first.'
        )
    return remedy


def draw_step(
    model: StateSpaceModel,
    previous: Particle | None,
    step: Step,
    key: PRNGKeyArray,
    *,
    observes: bool = True,
    may_start: bool = False,
) -> Draw:
    """The state that follows `previous` and, if it `observes`, its observation.

    Args:
        may_start: ignore `previous` at time 0, so that one piece of code serves every step.
    """
    state_key, observation_key = jax.random.split(key)

    def draw() -> tuple[Particle, PyTree]:
        particle = (_at_any_time if may_start else _child)(model, previous, step, state_key)
        if not observes:
            return particle, None
        return particle, conditionals.observation(model, particle, step).draw(observation_key)

    (particle, y), score = marked_draws.with_score(draw, scored=True, keeps_marks=True)
    is_faulty = trees.any_nan((particle.state, y)) | ~jnp.isfinite(score)
    return Draw(particle, y, jnp.where(is_faulty, jnp.nan, score))


def _child(
    model: StateSpaceModel, previous: Particle | None, step: Step, key: PRNGKeyArray
) -> Particle:
    parent = previous and previous.as_parent()
    return conditionals.child(model, parent, conditionals.prior(model, parent, step).draw(key))


def _at_any_time(
    model: StateSpaceModel, previous: Particle | None, step: Step, key: PRNGKeyArray
) -> Particle:
    if (early := draw_before_start(model, step)) is None:
        first, later = (functools.partial(_child, model, x, step) for x in (None, previous))
        return lax.cond(step.t == 0, first, later, key)
    previous, key = lax.cond(step.t == 0, early, lambda key: (previous, key), key)
    return _child(model, previous, step, key)


def continue_from(
    model: StateSpaceModel,
    previous: Particle,
    first: Step,
    inputs: PyTree,
    keys: PRNGKeyArray,
    *,
    observes: bool = True,
    may_start: bool = False,
    actual: PyTree = None,
) -> tuple[Draw, Float[Array, " steps"] | None]:
    """Draws one step for each key, starting at the time and with the past of `first`.

    It also gives the log-density of each `actual` observation, given the path that was drawn.
    """

    def body(carry: PyTree, row: PyTree) -> tuple[PyTree, PyTree]:
        (previous, t, past), (input, key, y) = carry, row
        step, log_density = Step(t, input, None, past), None
        new = draw_step(model, previous, step, key, observes=observes, may_start=may_start)
        if actual is not None:
            law = conditionals.observation(model, new.particle, step)
            log_density = law.observed_log_density(y, marginalise=True)
        if past is not None and observes:
            past = remember(past, jax.tree.map(lambda y, p: y.astype(p.dtype), new.y, past))
        kept = new._replace(particle=Particle(new.particle.state, None))
        return (new.particle, t + 1, past), (kept, log_density)

    return lax.scan(body, (previous, first.t, first.past_observations), (inputs, keys, actual))[1]


@eqx.filter_jit
def _simulate(
    model: StateSpaceModel, num_steps: int, key: PRNGKeyArray, inputs: PyTree, like: PyTree
) -> tuple[PyTree, PyTree, Array]:
    model, input = parameters.without_frozen_derivatives(model), trees.index(inputs, 0)
    past = _blank_observations(model, input, key, like)
    start = Step(jnp.zeros((), int), input, None, past)
    drawn = jax.eval_shape(lambda: draw_step(model, None, start, key))
    each = trees.num_bytes((drawn.particle.state, drawn.y, drawn.score)) + _BYTES_OF_KEY
    _errors.check_arrays("num_steps", num_steps, 2 * each)
    keys = jax.random.split(prng.derived_key(key), num_steps)
    blank = jax.tree.map(jnp.zeros_like, drawn.particle)
    particles, ys, scores = continue_from(model, blank, start, inputs, keys, may_start=True)[0]
    is_faulty = jnp.isnan(scores) | ~parameters.is_valid(model)
    return *trees.nan_unless(~is_faulty, (particles.state, ys)), is_faulty


def _blank_observations(
    model: StateSpaceModel, input: PyTree, key: PRNGKeyArray, like: PyTree
) -> PyTree:
    """The model needs past observations to describe one, so seek a shape that returns itself."""
    if not model.observation_memory:
        return None

    def observed(y: PyTree) -> PyTree:
        step = Step(jnp.zeros((), int), input, None, blank_memory(y, model.observation_memory))
        shapes = jax.eval_shape(lambda: draw_step(model, None, step, key).y)
        return jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes)

    shapes = [(), *((size,) for size in range(1, _MAX_GUESSED_SIZE + 1))]
    errors = []
    for guess in [jnp.zeros(shape, float) for shape in shapes] if like is None else [like]:
        try:
            y = observed(guess)
            if trees.describe(observed(y)) == trees.describe(y):
                return blank_memory(y, model.observation_memory)
        except (AttributeError, IndexError, KeyError, TypeError, ValueError) as error:
            errors.append(error)
    raise ValueError(
        f"{type(model).__name__} has observation_memory, and fails on each shape of observation "
        "that was tried. Pass one observation as `like=`."
    ) from next(iter(errors), None)
