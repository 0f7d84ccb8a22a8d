"""Traces one particle through a model, to see where a parameter would make the estimate jump."""

import functools
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpyro.distributions as nd
from jax import lax
from jaxtyping import Array, PRNGKeyArray, PyTree
from numpyro.distributions import constraints

from jaxpf._jax.continuity import POSITIVE, RANDOM, Analysis, Labels, definition_of
from jaxpf._jax.programs.declarations import declare
from jaxpf._jax.random import prng
from jaxpf._model import conditionals, parameters
from jaxpf._model.particles import Particle
from jaxpf._model.state_space import StateSpaceModel, Step, Wrapper, unwrapped
from jaxpf._model.tick import Tick
from jaxpf._smc.particle import propagate
from jaxpf.distributions._reading import density, gaussian
from jaxpf.distributions._reading.factorised import Law, as_value
from jaxpf.distributions._reading.kinds import (
    Distribution,
    core,
    is_discrete,
    is_library,
    is_numpyro,
    is_whole,
    support_edges,
)

# The sources that are not a parameter of the model.
FILTER, YS, INPUTS = "the filter's own parameters", "the observations", "the inputs"
EVERYTHING = "a value that the model closes over"
_NOISE = "the noise"


def is_reparameterised(part: Distribution) -> bool:
    """Whether NumPyro vouches that a draw is a smooth function of the parameters."""
    return is_numpyro(part) and (part.has_rsample or type(core(part)) is nd.Delta)


def read(
    model: StateSpaceModel,
    tick: Tick,
    holds: Sequence[Sequence[bool]],
    *,
    scored: bool = True,
    noise: Labels = frozenset(),
) -> Analysis:
    """The breaks that the estimate has when these parts are held. `noise` names the draws."""
    arrays, static = eqx.partition((model, tick), eqx.is_array)

    def visit(arrays: PyTree, key: PRNGKeyArray) -> PyTree:
        one, keys = functools.partial(_visit, *eqx.combine(arrays, static)), jax.random.split(key)
        particle, first = one(None, holds[0], keys[0])
        return first, lax.scan(
            lambda p, key: one(p.as_parent(), holds[1], key), particle, keys[1:]
        )[1]

    key = jax.ShapeDtypeStruct((), prng.any_key().dtype)
    labels = [*_sources(model, tick), noise | {RANDOM}]
    return Analysis(visit, (arrays, key), labels, closed_over=EVERYTHING, scored=scored)


def is_moved_by_noise(model: StateSpaceModel, tick: Tick, holds: Sequence[Sequence[bool]]) -> bool:
    """Whether shifting a continuous draw could carry a particle across a jump."""
    return any(
        _NOISE in b.sources for b in read(model, tick, holds, noise=frozenset({_NOISE})).jumps
    )


def source_name(model: StateSpaceModel, d: parameters.Declaration) -> str:
    """A wrapper holds the user's model, and besides it a potential or the observation."""
    name = d.name
    while isinstance(model, Wrapper):
        if not name.startswith("model."):
            return FILTER if name.startswith("log_potential") else YS
        model, name = model.model, name.removeprefix("model.")
    return name


def has_slope_in_state(model: StateSpaceModel, tick: Tick, particle: Particle) -> bool:
    """Whether JAX can differentiate both densities in the state. A callback would stop it."""

    def log_density(particle: Particle) -> Array:
        law = conditionals.observation(model, particle, tick.step)
        moved = conditionals.prior(model, particle, tick.step).log_density(particle.state)
        return moved + law.observed_log_density(tick.y, marginalise=False)

    try:
        jax.eval_shape(lambda: eqx.filter_grad(log_density)(particle))
    except (NotImplementedError, TypeError, ValueError):
        return False
    return True


def may_be_singular(model: StateSpaceModel, parent: Particle | None, step: Step) -> list[bool]:
    """For each part of the prior: is it a Gaussian whose noise could vanish at run time?

    Not if the scale is one number made of constrained parameters, or the covariance is a positive
    definite one. Were that lost all the same, the gradient would be NaN, and not wrong.
    """
    arrays, static = eqx.partition((model, parent, step), eqx.is_array)
    verdicts: list[bool | None] = []

    def scales(arrays: PyTree) -> list[Array]:
        parts = conditionals.prior(*eqx.combine(arrays, static)).parts
        pairs = parameters.declared(arrays[0])
        regular = [x for d, x in pairs if d.constraint is constraints.positive_definite]
        verdicts.extend(gaussian.is_singular_at_sight(p, regular) for p in parts)
        return [gaussian.spread(p) if gaussian.is_gaussian(p) else jnp.zeros(()) for p in parts]

    constrained, unknown = frozenset({"constrained"}), frozenset({"unknown"})

    def label(d: parameters.Declaration, leaf: Array) -> Labels:
        return (
            unknown if d.constraint in (constraints.real, constraints.nonnegative) else constrained
        )

    marked = jax.tree.leaves((parameters.map_declared(label, arrays[0]), arrays[1:]))
    labels = [x if isinstance(x, frozenset) else unknown for x in marked]
    found = Analysis(scales, (arrays,), labels, closed_over="unknown").outputs
    return [
        own != constrained if verdict is None else verdict
        for verdict, own in zip(verdicts, found, strict=True)
    ]


def _visit(
    model: StateSpaceModel,
    tick: Tick,
    parent: Particle | None,
    holds: Sequence[bool],
    key: PRNGKeyArray,
) -> tuple[Particle, list[PyTree]]:
    """A particle, and all that its weight depends on."""
    user, terms = unwrapped(model), []
    start = definition_of(user.initial if parent is None else user.transition)

    def declared(i: int, prior: Law, source: Law, key: PRNGKeyArray) -> tuple[PyTree, Array]:
        part, origin = prior.parts[i], source.parts[i]
        value = as_value(origin.sample(key))
        if holds[i]:
            value = declare("held" if is_discrete(part) else "continuous", value)
        elif (
            is_reparameterised(origin) and is_library(origin) and type(core(origin)) is not nd.Delta
        ):
            value = declare("smooth", value, (origin, key))
        if holds[i] or part is not origin:
            terms.append(_density(part, value, start, origin))
        return value, jnp.zeros((), float)

    keys, rules = (
        list(jax.random.split(key, len(holds))),
        dict.fromkeys(range(len(holds)), declared),
    )
    particle, _ = propagate(model, parent, tick._replace(steering=None), keys, rules)
    law, place = (
        conditionals.observation(model, particle, tick.step),
        definition_of(user.observation),
    )
    for part, y in zip(law.parts, law.split(tick.y, "each observation"), strict=True):
        terms.append(_density(part, y, place))
    return particle, terms


def _density(
    part: Distribution, value: PyTree, place: str | None, origin: Distribution = None
) -> PyTree:
    """A library's density is continuous inside its support. A user's own is read."""
    if not is_numpyro(part):
        return part.log_prob(value)
    term = density.log_density(part, value)
    term = declare("density", term, (part, value), place) if is_library(part) else term
    edges = support_edges(part)
    stays_inside = is_numpyro(origin) and core(origin).support is core(part).support
    if not edges and (is_whole(part.support) or stays_inside):
        return term
    return term, declare("edge", jnp.zeros(()), (edges, value), place)


def _sources(model: StateSpaceModel, tick: Tick) -> list[Labels]:
    def named(name: str, tree: PyTree) -> PyTree:
        return jax.tree.map(lambda x: frozenset({name}) if eqx.is_inexact_array(x) else x, tree)

    def declared(d: parameters.Declaration, leaf: Array) -> Labels:
        is_positive = d.constraint in (constraints.positive, constraints.unit_interval)
        return frozenset([source_name(model, d)] * (not d.frozen) + [POSITIVE] * is_positive)

    step = tick.step
    step = Step(step.t, named(INPUTS, step.input), None, named(YS, step.past_observations))
    tick = tick._replace(y=named(YS, tick.y), step=step, proposal=named(FILTER, tick.proposal))
    marked = jax.tree.leaves((parameters.map_declared(declared, model), tick))
    return [
        x if isinstance(x, frozenset) else frozenset()
        for x in marked
        if isinstance(x, frozenset) or eqx.is_array(x)
    ]
