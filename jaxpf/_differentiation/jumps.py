"""Traces one particle through a model, to see where a parameter would make the estimate jump."""

import functools
from collections.abc import Callable, Sequence
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpyro.distributions as nd
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray, PyTree
from numpyro.distributions import constraints

from jaxpf._jax import autodiff, dependence
from jaxpf._jax.dependence import RANDOM, Flow
from jaxpf._model import conditionals, parameters
from jaxpf._model.particles import Particle
from jaxpf._model.state_space import StateSpaceModel, Step, Wrapper, model_name
from jaxpf._model.tick import Tick
from jaxpf.distributions._reading import gaussian
from jaxpf.distributions._reading.factorised import as_value, total
from jaxpf.distributions._reading.kinds import (
    Distribution,
    core,
    is_discrete,
    is_numpyro,
    support_edges,
)
from jaxpf.proposals._interface import source

T = TypeVar("T")

# The sources that are not a parameter of the model.
PROPOSAL, YS, INPUTS = "the proposal", "the observations", "the inputs"
EVERYTHING = "a value that the model closes over"


def refusing_jumps(fn: Callable[[PyTree], T], random: PyTree, what: str) -> T:
    """`fn(random)`, with no derivative if it sets a value that it closes over against that one."""
    flows = [Flow.of(RANDOM)] * len(jax.tree.leaves(random))
    found = dependence.follow(fn, (random,), flows, closed_over=Flow.of("closure"))
    jumps = Flow.join(jax.tree.leaves(found)).jumps
    if not jumps:
        return fn(random)
    message = (
        f"{what} has no consistent gradient: a random value meets another in {min(jumps)[1]}, "
        "which makes it jump, and autodiff cannot see a jump."
    )
    return autodiff.refuse_derivative(fn(random), message)


def is_reparameterised(part: Distribution) -> bool:
    """Whether NumPyro vouches that a draw is a smooth function of the parameters."""
    return is_numpyro(part) and (part.has_rsample or type(core(part)) is nd.Delta)


def inconsistencies(
    model: StateSpaceModel,
    tick: Tick,
    holds: Sequence[Sequence[bool]],
    *,
    scored: bool = True,
) -> dict[str, str]:
    """An error message for each source whose gradient is wrong when these parts are held."""
    arrays, static = eqx.partition((model, tick), eqx.is_array)

    def visit(arrays: PyTree, key: PRNGKeyArray) -> Float[Array, ""]:
        one = functools.partial(_visit, *eqx.combine(arrays, static))
        particle, first = one(None, holds[0], key)

        def step(p: Particle, _: None) -> tuple[Particle, Float[Array, ""]]:
            return one(p.as_parent(), holds[1], key)

        return first + lax.scan(step, particle, length=1)[1][0]

    flows = [*_sources(model, tick), Flow.of(RANDOM)]
    found = dependence.follow(
        visit, (arrays, _key()), flows, closed_over=Flow.of(EVERYTHING), scored=scored
    )
    jumps = sorted(Flow.join(found).jumps)
    return {source: _message(model, source, operation) for source, operation in jumps}


def has_slope_in_state(model: StateSpaceModel, tick: Tick, particle: Particle) -> bool:
    """Whether JAX can differentiate both densities in the state. A callback would stop it."""

    def log_density(particle: Particle) -> Float[Array, ""]:
        law = conditionals.observation(model, particle, tick.step)
        moved = conditionals.prior(model, particle, tick.step).log_density(particle.state)
        return moved + law.observed_log_density(tick.y, marginalise=False)

    try:
        jax.eval_shape(lambda: eqx.filter_grad(log_density)(particle))
    except (NotImplementedError, TypeError, ValueError):
        return False
    return True


def may_be_singular(model: StateSpaceModel, parent: Particle | None, step: Step) -> list[bool]:
    """For each part of the prior: is it a Gaussian whose scale could be zero at run time?

    Not if the scale is one number made of constrained parameters. Were that zero all the same, the
    gradient would be NaN, and not wrong.
    """
    arrays, static = eqx.partition((model, parent, step), eqx.is_array)
    verdicts: list[bool | None] = []

    def scales(arrays: PyTree) -> list[Array]:
        parts = conditionals.prior(*eqx.combine(arrays, static)).parts
        verdicts.extend(map(gaussian.is_singular_at_sight, parts))
        return [gaussian.spread(p) if gaussian.is_gaussian(p) else jnp.zeros(()) for p in parts]

    def flow(d: parameters.Declaration, leaf: Array) -> Flow:
        allows_zero = d.constraint in (constraints.real, constraints.nonnegative)
        return Flow.of("any" if allows_zero else "constrained")

    marked = parameters.map_declared(flow, arrays[0])
    flows = [f if isinstance(f, Flow) else Flow.of("any") for f in jax.tree.leaves(marked)]
    flows += [Flow.of("any")] * (len(jax.tree.leaves(arrays)) - len(flows))
    found, _ = dependence.follow(scales, (arrays,), flows, closed_over=Flow.of("any"))
    return [
        flow != Flow.of("constrained") if verdict is None else verdict
        for verdict, flow in zip(verdicts, found, strict=True)
    ]


def _visit(
    model: StateSpaceModel,
    tick: Tick,
    parent: Particle | None,
    holds: Sequence[bool],
    key: PRNGKeyArray,
) -> tuple[Particle, Float[Array, ""]]:
    """A particle, and a number that depends on all that its weight depends on."""
    prior = conditionals.prior(model, parent, tick.step)
    origins = source(model, parent, tick).parts
    pieces, terms = [], []
    for part, origin, is_held in zip(prior.parts, origins, holds, strict=True):
        value = as_value(origin.sample(key))
        if is_held or is_reparameterised(origin):
            mark = dependence.held_discrete if is_discrete(part) else dependence.held_continuous
            value = value if type(core(origin)) is nd.Delta else jax.tree.map(mark, value)
        if not is_held and is_reparameterised(origin) and eqx.is_inexact_array(value):
            value = value + _blend(origin).astype(value.dtype)
        if is_held or tick.proposal is not None:
            stays_inside = is_numpyro(origin) and _has_same_fixed_support(part, origin)
            terms.append(_density_inputs(part, value, stays_inside))
        pieces.append(value)
    particle = conditionals.child(model, parent, prior.join(pieces))
    law = conditionals.observation(model, particle, tick.step)
    terms += map(_density_inputs, law.parts, law.split(tick.y, "each observation"))
    return particle, total(terms)


def _density_inputs(
    part: Distribution, value: PyTree, stays_inside: bool = False
) -> Float[Array, ""]:
    """NumPyro's densities are smooth inside their support, so only its edges need a look."""
    if not is_numpyro(part):
        return _blend(part.log_prob(value))
    if stays_inside or core(part).support in (constraints.real, constraints.real_vector):
        return _blend((part, value))
    return _blend((part, value, _blend(support_edges(part)) < _blend(value)))


def _has_same_fixed_support(part: Distribution, other: Distribution) -> bool:
    return (
        is_numpyro(part) and core(part).support is core(other).support and not support_edges(part)
    )


def _blend(tree: PyTree) -> Float[Array, ""]:
    return total([jnp.sum(x).astype(float) for x in jax.tree.leaves(tree) if eqx.is_array(x)])


def _sources(model: StateSpaceModel, tick: Tick) -> list[Flow]:
    def named(name: str, tree: PyTree) -> PyTree:
        return jax.tree.map(lambda x: Flow.of(name) if eqx.is_inexact_array(x) else x, tree)

    def declared(d: parameters.Declaration, leaf: Array) -> Flow:
        name = d.name
        if isinstance(model, Wrapper):  # It holds the user's model, and the observation.
            name = name.removeprefix("model.") if name.startswith("model.") else YS
        return Flow() if d.frozen else Flow.of(name)

    step = tick.step
    step = Step(step.t, named(INPUTS, step.input), None, named(YS, step.past_observations))
    tick = tick._replace(y=named(YS, tick.y), step=step, proposal=named(PROPOSAL, tick.proposal))
    marked = jax.tree.leaves((parameters.map_declared(declared, model), tick))
    return [
        x if isinstance(x, Flow) else Flow()
        for x in marked
        if isinstance(x, Flow) or eqx.is_array(x)
    ]


def _message(model: StateSpaceModel, source: str, operation: str) -> str:
    name = source if source in (PROPOSAL, YS, INPUTS, EVERYTHING) else f"`{source}`"
    return (
        f"This filter has no consistent gradient of {model_name(model)} in {name}: it meets a "
        f"random value in {operation}, which makes the estimate jump, and autodiff cannot see a "
        "jump. Inside a Simulator, make discrete draws with jaxpf's count distributions or "
        "dist.draw(distribution, key). A support that moves with a parameter needs Pathwise() in "
        "the transition, and a smooth distribution in the observation. You can also declare the "
        "parameter frozen, or fit it by iterated_filtering or pmmh. If the code is in fact "
        "continuous, pass gradient=Windowed(check=False)."
    )


def _key() -> PRNGKeyArray:
    return jax.random.key(0, impl="threefry2x32")
