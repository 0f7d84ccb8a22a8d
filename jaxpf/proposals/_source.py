"""The law that a particle is drawn from: a proposal's parts, and the model's for the rest."""

import copy
from collections.abc import Collection
from typing import NamedTuple

import jax.numpy as jnp
import numpyro.distributions as nd
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from jaxpf._jax import trees
from jaxpf._model import conditionals
from jaxpf._model.particles import Particle
from jaxpf._model.potential import without_potential
from jaxpf._model.state_space import StateSpaceModel, with_past
from jaxpf._model.tick import Tick
from jaxpf.distributions._reading import density
from jaxpf.distributions._reading.factorised import Law, total
from jaxpf.distributions._reading.kinds import Distribution, core
from jaxpf.proposals._interface import AbstractProposal

# Far above rounding. The model's value is the one used, so a smaller difference changes nothing.
_DISAGREEMENT = 1e-3


class Source(NamedTuple):
    prior: Law
    law: Law
    """What is drawn from. A part that the model supplies is the prior's own object."""
    is_faulty: Bool[ArrayLike, ""] = False
    """Whether the proposal restates a `Delta`, and gets another value."""

    @property
    def supplied(self) -> set[int]:
        """The numbers of the parts that are drawn as the model says."""
        pairs = enumerate(zip(self.prior.parts, self.law.parts, strict=False))
        return {i for i, (own, drawn) in pairs if own is drawn}

    def log_ratio(self, state: PyTree, without: Collection[int] = ()) -> Float[Array, ""]:
        """Of the prior to the proposal, but for some parts."""
        without = self.supplied | set(without)
        if len(without) == len(self.law.parts):
            return jnp.zeros((), float)
        return self.prior.log_ratio(self.law, state, without)

    def log_density(self, state: PyTree) -> Float[Array, ""]:
        """Of the parts that the proposal draws."""
        pairs = enumerate(zip(self.law.parts, self.law.split(state), strict=True))
        return total([density.log_density(*pair) for i, pair in pairs if i not in self.supplied])


def source(model: StateSpaceModel, parent: Particle | None, tick: Tick) -> Source:
    prior, proposal = conditionals.prior(model, parent, tick.step), tick.proposal
    if proposal is None or (parent is None and type(proposal).initial is AbstractProposal.initial):
        return Source(prior, prior)
    name, model = type(proposal).__name__, without_potential(model)
    parent, y, step = trees.copied((parent, tick.y, tick.step))
    if parent is None:
        return _completed(prior, Law(proposal.initial(model, y, step), f"{name}.initial"))
    returned = proposal.transition(model, parent.state, y, with_past(step, parent.past))
    return _completed(prior, Law(returned, f"{name}.transition"))


def _completed(prior: Law, proposed: Law) -> Source:
    if not set(proposed.paths) <= set(prior.paths):
        _check_names(prior, proposed)
        return Source(prior, proposed)
    law, is_faulty = copy.copy(prior), False
    law.name, law.parts, law.labels = proposed.name, list(prior.parts), list(prior.labels)
    for path, label, part in zip(proposed.paths, proposed.labels, proposed.parts, strict=True):
        i = prior.paths.index(path)
        if not _is_point(own := prior.parts[i]):
            law.parts[i], law.labels[i] = part, label
        elif _is_point(part) and part.shape() == own.shape():
            is_faulty |= _disagree(own, part)
        else:
            raise ValueError(
                f"{prior.labels[i]} is a Delta of shape {own.shape()}, which {label} can never "
                "draw. Leave that part out of the proposal, and the model supplies it."
            )
    return Source(prior, law, is_faulty)


def _check_names(prior: Law, proposed: Law) -> None:
    """One distribution may stand for several parts, on either side."""
    for path, label in zip(proposed.paths, proposed.labels, strict=True):
        if not any(own.startswith(path) or path.startswith(own) for own in prior.paths):
            raise ValueError(
                f"{label} is no part of the state, which has {', '.join(prior.labels)}."
            )


def _is_point(part: Distribution) -> bool:
    return isinstance(core(part), nd.Delta)


def _disagree(own: Distribution, restated: Distribution) -> Bool[Array, ""]:
    first, second = (
        jnp.broadcast_to(trees.as_float(core(part).v), own.shape()) for part in (own, restated)
    )
    return jnp.any(jnp.abs(first - second) > _DISAGREEMENT * (1 + jnp.abs(first).max(initial=0)))
