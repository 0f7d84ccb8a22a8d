"""What the model and the proposal say about one particle at one step."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PyTree, UInt32

from jaxpf import _random, _tracing, _tree
from jaxpf._model import Step, blank_memory, check_same_state
from jaxpf.distributions import _density, _gaussian
from jaxpf.distributions._law import Law, as_value, inspect
from jaxpf.filters._cloud import Particle

# The streams of one step. Each part of the state has its own, from `FIRST_PART_STREAM` on.
RESAMPLING_STREAM, GRADIENT_STREAM, DISPLAY_STREAM, FIRST_PART_STREAM = range(4)


class Kernel(eqx.Module):
    """One step of one particle. Its `parent` is `None` at the start."""

    model: Any
    proposal: Any
    y: PyTree
    step: Step

    def prior(self, parent: Particle | None) -> Law:
        if parent is None:
            return self._ask("initial", self.step)
        return self._ask("transition", parent.state, self.step._remembering(parent.past))

    def source(self, parent: Particle | None) -> Law:
        """The law that the particle is drawn from."""
        if self.proposal is None:
            return self.prior(parent)
        if parent is None:
            returned = self.proposal.initial(self.model, self.y, self.step)
            return Law(returned, self.proposal, "initial")
        step = self.step._remembering(parent.past)
        returned = self.proposal.transition(self.model, parent.state, self.y, step)
        return Law(returned, self.proposal, "transition")

    def child(self, parent: Particle | None, state: PyTree) -> Particle:
        if parent is None:
            return Particle(state, blank_memory(state, self.model.state_memory))
        check_same_state(self.model, parent.state, state)
        return Particle(state, parent.past)

    def observation(self, particle: Particle) -> Law:
        return self._ask("observation", particle.state, self.step._remembering(particle.past))

    def log_likelihoods(self, particles: Particle) -> Float[Array, " n"]:
        """Of the observation, for a batch of particles."""

        def evaluate(marginalise: bool) -> Float[Array, " n"]:
            return jax.vmap(
                lambda p: self.observation(p).observed_log_density(self.y, marginalise=marginalise)
            )(particles)

        is_multivariate = inspect(
            lambda: self.observation(_tree.index(particles, 0)),
            lambda law: any(map(_density.can_marginalise, law.parts)),
        )
        if not is_multivariate:
            return evaluate(False)
        return lax.cond(_tree.any_nan(self.y), lambda: evaluate(True), lambda: evaluate(False))

    def randomness(
        self, parents: Particle | None, words: UInt32[Array, "2"], size: int
    ) -> list[Array]:
        """For each part of the source: a batch of standard normals, or else of keys."""

        def needs(law: Law) -> list[_Need]:
            law.require("sample")
            return [_Need.of(part) for part in law.parts]

        found = inspect(lambda: self.source(_tree.index(parents, 0)), needs)
        streams = [
            _random.substream(words, FIRST_PART_STREAM + i, self.step.t) for i in range(len(found))
        ]
        return [
            need.supply(stream, size, self.step.t)
            for need, stream in zip(found, streams, strict=True)
        ]

    def _ask(self, method: str, *args: Any) -> Law:
        try:
            returned = getattr(self.model, method)(*args)
        except (AttributeError, IndexError, KeyError, TypeError, ValueError) as error:
            error.add_note(_what_was_given(f"{type(self.model).__name__}.{method}", *args[::-1]))
            raise
        return Law(returned, self.model, method)


def _what_was_given(name: str, step: Step, *state: PyTree) -> str:
    given = [f"the state {_tree.describe(x)}" for x in state]
    if step.input is None:
        given.append("step.input = None, as no inputs were passed")
    else:
        given.append(f"step.input = {_tree.describe(step.input)}")
    is_row = getattr(step.input, "ndim", None) == 1
    hint = " To read a DataFrame's columns by name, pass dict(frame)." * is_row
    return f"{name} was given {', and '.join(given)}.{hint}"


def sample_part(part: Any, randomness: Array, *, scored: bool) -> tuple[PyTree, Float[Array, ""]]:
    """A draw, and what `with_score` collects from it."""
    if _gaussian.is_gaussian(part):
        return _gaussian.from_noise(part, randomness), jnp.zeros((), float)
    return _tracing.with_score(lambda: as_value(part.sample(randomness)), scored=scored)


class _Need(NamedTuple):
    noise_shape: tuple[int, ...] | None
    takes_particle_keys: bool

    @classmethod
    def of(cls, part: Any) -> "_Need":
        if _gaussian.is_gaussian(part):
            return cls(part.shape(), False)
        return cls(None, _random.accepts_particle_keys(part.sample))

    def supply(self, words: UInt32[Array, "2"], size: int, t: Int[Array, ""]) -> Array:
        if self.noise_shape is not None:
            return _random.normals(words, (size, *self.noise_shape), t)
        if self.takes_particle_keys:
            return _random.particle_keys(words, size)
        return jax.random.split(_random.standard_key(words), size)
