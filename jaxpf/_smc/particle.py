"""One particle's step from its parent: for its value, for its derivative, and to check its code."""

from collections.abc import Callable, Mapping, Sequence

import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxpf._jax import trees
from jaxpf._jax.derivatives import autodiff
from jaxpf._model import conditionals
from jaxpf._model.particles import Particle
from jaxpf._model.state_space import StateSpaceModel
from jaxpf._model.tick import Tick
from jaxpf.distributions._reading import draws, gaussian
from jaxpf.distributions._reading.factorised import Law, total
from jaxpf.proposals._source import source
from jaxpf.proposals._steering import steered

Rule = Callable[[int, Law, Law, Array], tuple[PyTree, Float[Array, ""]]]
"""A part's value and its term of the log-weight, given its number, the prior, the law
that it is drawn from, and its noise."""


def drawn(
    model: StateSpaceModel, parent: Particle | None, tick: Tick, noise: Sequence[Array]
) -> tuple[Particle, Float[Array, ""]]:
    """`propagate` for its value. The log-weight is NaN if the child is."""
    if tick.takes_both:
        both = (drawn(model, parent, own, noise) for own in tick.sources())
        return trees.where(tick.is_unguided, *both)
    child, log_ratio = propagate(model, parent, tick, noise)
    return child, log_ratio + jnp.where(trees.any_nan(child.state), jnp.nan, 0)


def propagate(
    model: StateSpaceModel,
    parent: Particle | None,
    tick: Tick,
    noise: Sequence[Array],
    rules: Mapping[int, Rule] | None = None,
    *,
    scored: bool = False,
) -> tuple[Particle, Float[Array, ""]]:
    """The child, and its log-weight before the observation. That is NaN if a draw is faulty.

    Args:
        noise: for each part of the state, standard normals or a key.
        rules: by their numbers, the parts that are not simply to be drawn.
        scored: whether the log-weight takes in the log-probability of a simulator's counts.
    """
    rules, laws = rules or {}, source(model, parent, tick)
    prior, origin = laws.prior, laws.law
    noise, log_ratio = steered(model, parent, tick, noise)
    drawn = [part for i, part in enumerate(origin.parts) if i not in rules]
    if tick.steering is not None and rules and not any(map(gaussian.is_gaussian, drawn)):
        # Held states need no path, and their density must not take in the proposal's.
        noise, log_ratio = autodiff.stop_gradient(noise), jnp.zeros((), float)
    found = [
        rules[i](i, prior, origin, own)
        if i in rules
        else draws.from_noise(part, own, scored=scored, summed=tick.summed_scores)
        for i, (part, own) in enumerate(zip(origin.parts, noise, strict=True))
    ]
    pieces, terms = zip(*found, strict=True)
    child = conditionals.child(model, parent, state := origin.join(pieces))
    if tick.proposal is not None:
        log_ratio += laws.log_ratio(state, rules.keys()) + jnp.where(laws.is_faulty, jnp.nan, 0)
    return child, log_ratio + total(terms)
