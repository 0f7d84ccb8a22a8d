"""Drawing states and observations from a model."""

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
    _errors.check_count("num_steps", num_steps)
    arrays.check_labels({"inputs": inputs})
    given, inputs = inputs, arrays.as_inputs(inputs, (num_steps,), "the simulation")
    like = arrays.as_arrays(like, "like", 0)
    xs, ys, is_faulty = _simulate(model, num_steps, prng.as_key(key), inputs, like)
    if not trees.is_traced(is_faulty) and is_faulty.any():
        raise ValueError(
            f"{type(model).__name__} drew NaN, or a count with invalid parameters, at step "
            f"{int(is_faulty.argmax())}. {remedy_for_draws((xs, ys))}"
        )
    if arrays.may_hold_nan(given):
        past = blank_memory(trees.index(ys, 0), model.observation_memory)
        steps = Step(jnp.arange(num_steps), inputs)
        if (is_misread := missing_inputs.unreported(model, steps, past, "inputs")) is not None:
            return trees.nan_unless(~is_misread, (xs, ys))
    return xs, ys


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
) -> Draw:
    """The state that follows `previous` and, if it `observes`, its observation."""
    parent = previous and previous.as_parent()
    state_key, observation_key = jax.random.split(key)

    def draw() -> tuple[Particle, PyTree]:
        state = conditionals.prior(model, parent, step).draw(state_key)
        particle = conditionals.child(model, parent, state)
        if not observes:
            return particle, None
        return particle, conditionals.observation(model, particle, step).draw(observation_key)

    (particle, y), score = marked_draws.with_score(draw, scored=True, keeps_marks=True)
    is_faulty = trees.any_nan((particle.state, y)) | ~jnp.isfinite(score)
    return Draw(particle, y, jnp.where(is_faulty, jnp.nan, score))


def continue_from(
    model: StateSpaceModel,
    previous: Particle,
    first: Step,
    inputs: PyTree,
    keys: PRNGKeyArray,
    *,
    observes: bool = True,
) -> Draw:
    """Draws one step for each key, starting at the time and with the past of `first`."""

    def body(carry: PyTree, row: PyTree) -> tuple[PyTree, Draw]:
        (previous, t, past), (input, key) = carry, row
        new = draw_step(model, previous, Step(t, input, None, past), key, observes=observes)
        if past is not None and observes:
            past = remember(past, jax.tree.map(lambda y, p: y.astype(p.dtype), new.y, past))
        kept = new._replace(particle=Particle(new.particle.state, None))
        return (new.particle, t + 1, past), kept

    return lax.scan(body, (previous, first.t, first.past_observations), (inputs, keys))[1]


@eqx.filter_jit
def _simulate(
    model: StateSpaceModel, num_steps: int, key: PRNGKeyArray, inputs: PyTree, like: PyTree
) -> tuple[PyTree, PyTree, Array]:
    model, input = parameters.without_frozen_derivatives(model), trees.index(inputs, 0)
    past = _blank_observations(model, input, key, like)
    start = Step(jnp.zeros((), int), input, None, past)
    drawn = jax.eval_shape(lambda: draw_step(model, None, start, key))
    # The scan's output is copied to put the first step before it.
    each = 2 * trees.num_bytes((drawn.particle.state, drawn.y, drawn.score)) + _BYTES_OF_KEY
    _errors.check_arrays("num_steps", num_steps, each)
    keys = jax.random.split(prng.derived_key(key), num_steps)
    first = draw_step(model, None, start, keys[0])
    second = Step(jnp.ones((), int), None, None, remember(past, first.y))
    rest = continue_from(
        model, first.particle, second, *trees.index((inputs, keys), slice(1, None))
    )
    particles, ys, scores = trees.prepend(
        first._replace(particle=Particle(first.particle.state, None)), rest
    )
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
