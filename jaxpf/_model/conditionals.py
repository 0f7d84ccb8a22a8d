"""The model's laws for one particle at one step. Every call of a user's model is made here."""

import functools
import traceback
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpyro.distributions as nd
from jax import lax
from jaxtyping import Array, Float

from jaxpf._jax import trees
from jaxpf._jax.random import prng
from jaxpf._jax.vectorise import Usable, columns, over_particles
from jaxpf._model.particles import LogWeights, Particle
from jaxpf._model.state_space import (
    Observation,
    State,
    StateSpaceModel,
    Step,
    Wrapper,
    blank_memory,
    check_same_state,
    model_name,
    with_past,
)
from jaxpf._model.tick import Tick
from jaxpf.distributions import Simulator
from jaxpf.distributions._reading import density
from jaxpf.distributions._reading.factorised import Law, total
from jaxpf.distributions._reading.kinds import Distribution, unmasked

_SINGULAR = "For a singular covariance, use jaxpf.distributions.MultivariateNormal."
_STATEFUL = (
    "A model's methods cannot change a Flax module. Give dropout a key from `step.input`, as "
    "`rngs=nnx.Rngs(key)`, and update a batch norm's statistics outside the filter."
)


def prior(model: StateSpaceModel, parent: Particle | None, step: Step) -> Law:
    """The law of the new state. `parent` is `None` at the start."""
    if parent is None:
        return ask(model, "initial", step)
    return ask(model, "transition", parent.state, with_past(step, parent.past))


def observation(model: StateSpaceModel, particle: Particle, step: Step) -> Law:
    return ask(model, "observation", particle.state, with_past(step, particle.past))


def child(model: StateSpaceModel, parent: Particle | None, state: State) -> Particle:
    if parent is None:
        return Particle(state, blank_memory(state, model.state_memory))
    check_same_state(model, parent.state, state)
    return Particle(state, parent.past)


def log_likelihoods(
    model: StateSpaceModel,
    particles: Particle,
    y: Observation,
    step: Step,
    *,
    usable: Usable = None,
) -> LogWeights:
    """Of the observation, for a batch of particles."""
    return over_particles(lambda x: log_likelihood(model, x, y, step), particles, usable=usable)


def log_likelihood(
    model: StateSpaceModel, particle: Particle, y: Observation, step: Step
) -> Float[Array, ""]:
    law = observation(model, particle, step)
    whole, partly = (
        functools.partial(law.observed_log_density, y, marginalise=m) for m in (False, True)
    )
    is_multivariate = any(map(density.can_marginalise, law.parts))
    return lax.cond(trees.any_nan(y), partly, whole) if is_multivariate else whole()


def log_likelihoods_by_block(
    model: StateSpaceModel, particles: Particle, tick: Tick, *, usable: Usable = None
) -> Float[Array, "blocks n"]:
    one = functools.partial(log_likelihood_by_block, model, tick=tick)
    return columns.joined(over_particles(one, particles, usable=usable)).T


def log_likelihood_by_block(
    model: StateSpaceModel, particle: Particle, tick: Tick
) -> Float[Array, " blocks"]:
    law, partition = observation(model, particle, tick.step), tick.partition
    assert partition is not None
    law.require("log_prob")

    def term(label: str, part: Distribution, y: Observation) -> Float[Array, " blocks"]:
        def observed(marginalise: bool) -> Array:
            summed = partition.of_value
            return density.observed_log_density(part, y, marginalise=marginalise, summed=summed)

        whole, partly = (functools.partial(observed, m) for m in (False, True))
        found = (
            lax.cond(trees.any_nan(y), partly, whole) if density.can_marginalise(part) else whole()
        )
        if not found.shape and partition.size > 1:
            raise ValueError(
                f"{label} is a {type(part).__name__} that does not factor by unit: its log_prob "
                f"has no leading axis of {partition.num_units}. BlockFilter needs a term for each "
                "unit, as from dist.Normal(means, scales). For noise that units share, use "
                "EnsembleKalmanFilter or ParticleFilter."
            )
        return found.reshape(partition.size)

    return total(list(map(term, law.labels, law.parts, law.split(tick.y, "each observation"))))


def extend_path(
    model: StateSpaceModel, previous: Particle | None, state: State, y: Observation, step: Step
) -> tuple[Particle, Float[Array, ""]]:
    """A path's next particle, and the joint log-density of its state and the observation."""
    parent = previous and previous.as_parent()
    particle = child(model, parent, state)
    observed = log_likelihoods(model, trees.index(particle, None), y, step)[0]
    return particle, prior(model, parent, step).log_density(state) + observed


def example_particle(model: StateSpaceModel, step: Step) -> Particle:
    """Zeros in the shape of one particle."""
    key = prng.any_key()
    shapes = jax.eval_shape(lambda: child(model, None, prior(model, None, step).draw(key)))
    return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)


def ask(model: StateSpaceModel, method: str, *args: State | Step) -> Law:
    name = f"{model_name(model)}.{method}"

    def call() -> Law:
        try:
            returned = getattr(model, method)(*trees.copied(args))
        except (AttributeError, IndexError, KeyError, TypeError, ValueError) as error:
            if not isinstance(model, Wrapper):
                error.add_note(_what_was_given(name, *args[::-1]))
            if _is_from_numpyros_normal(error):
                error.add_note(_SINGULAR)
            raise
        except Exception as error:
            if type(error).__name__ == "TraceContextError" and not isinstance(model, Wrapper):
                error.add_note(_STATEFUL)
            raise
        return Law(returned, name)

    law = call()
    law.parts = [_repeatable(part, lambda i=i: call().parts[i]) for i, part in enumerate(law.parts)]
    if method != "observation":
        law.parts = list(map(unmasked, law.parts))
    return law


def _repeatable(part: Distribution, again: Callable[[], Distribution]) -> Distribution:
    """A simulator may edit in place what it closes over, so each draw gets a new one."""
    if type(part) is not Simulator:
        return part
    unused = [part]
    return Simulator(lambda key: (unused.pop() if unused else again()).sample(key))


def _is_from_numpyros_normal(error: Exception) -> bool:
    frames = traceback.walk_tb(error.__traceback__)
    made = (frame.f_locals.get("self") for frame, _ in frames if frame.f_code.co_name == "__init__")
    return any(type(x) is nd.MultivariateNormal for x in made)


def _what_was_given(name: str, step: Step, *state: State) -> str:
    given = [f"the state {trees.describe(x)}" for x in state]
    if step.input is None:
        given.append("step.input = None, as no inputs were passed")
    else:
        given.append(f"step.input = {trees.describe(step.input)}")
    is_row = getattr(step.input, "ndim", None) == 1
    hint = " To read a DataFrame's columns by name, pass dict(frame)." * is_row
    return f"{name} was given {', and '.join(given)}.{hint}"
