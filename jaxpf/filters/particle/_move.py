"""A state-space model at one observation, as a Feynman-Kac model."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpyro.distributions as nd
from jax import lax
from jaxtyping import Array, PyTree

from jaxpf._differentiation import Derivatives
from jaxpf._jax import trees
from jaxpf._jax.random import prng
from jaxpf._jax.speed import batching, switch
from jaxpf._jax.vectorise import columns, over_particles
from jaxpf._model import conditionals
from jaxpf._model.particles import Cloud, LogWeights, Moved, Parents, Particle
from jaxpf._model.state_space import StateSpaceModel
from jaxpf._model.tick import FIRST_PART_STREAM, Tick
from jaxpf._smc.core import FeynmanKac
from jaxpf._smc.particle import drawn
from jaxpf.distributions import Simulator
from jaxpf.distributions._reading import draws
from jaxpf.distributions._reading.factorised import Law, inspect
from jaxpf.proposals._source import source

Noise = Callable[[StateSpaceModel, Parents, Tick], list[PyTree]]


class Observed(FeynmanKac):
    """It moves by the transition or a proposal, and weights by the observation's density."""

    model: StateSpaceModel
    tick: Tick
    derivatives: Derivatives
    draw_noise: Noise
    sharding: jax.NamedSharding | None = None

    def move(self, parents: Parents) -> tuple[Particle, LogWeights]:
        noise = self.draw_noise(self.model, parents, self.tick)
        particles, log_ratios = predict(self.model, parents, noise, self.tick)
        return particles, jnp.where(self.tick.is_padding, 0, log_ratios)

    def log_potential(self, particles: Particle) -> LogWeights:
        return conditionals.log_likelihoods(self.model, particles, self.tick.y, self.tick.step)

    def cloud(self, parents: Parents) -> Cloud:
        using, tick = functools.partial(self._with_derivatives, parents), self.tick
        if tick.proposal is None:
            moved, window = using(tick)
        elif self._may_take_both(parents):
            moved, window = using(tick._replace(takes_both=True))
        else:
            moved, window = lax.cond(
                tick.is_unguided, *(functools.partial(using, own) for own in tick.sources())
            )
        return self.derivatives.cloud(batching.spread(moved, self.sharding), window)

    def _may_take_both(self, parents: Parents) -> bool:
        """A `vmap` runs both sides of a branch anyway, and copies the weights for each member."""
        mode, is_network = (
            self.derivatives.mode,
            trees.has_weights((self.model, self.tick.proposal)),
        )
        if not (mode == "stored" or (mode == "value" and is_network and switch.is_on("storing"))):
            return False

        def noise(tick: Tick) -> str:
            return trees.describe(
                jax.eval_shape(lambda: self.draw_noise(self.model, parents, tick))
            )

        return len(set(map(noise, self.tick.sources()))) == 1

    def _with_derivatives(self, parents: Parents, tick: Tick) -> tuple[Moved, PyTree]:
        """The noise is drawn first, since a derivative along a path needs it again."""

        def weighted(model: StateSpaceModel, parents: Parents, noise: PyTree, tick: Tick) -> Moved:
            return Observed(model, tick, self.derivatives, lambda *_: noise).weighted(parents)

        noise = self.draw_noise(self.model, parents, tick)
        return self.derivatives.through(weighted, self.model, parents, noise, tick)


def early_cloud(law: Simulator, size: int, tick: Tick, derivatives: Derivatives) -> Cloud:
    """Equally weighted draws of the state before the first."""
    return derivatives.with_window(Cloud.of(*early_draws(law, size, tick, derivatives)))


def early_draws(law: Simulator, size: int, tick: Tick, derivatives: Derivatives) -> Moved:
    t = tick.step.t - 1
    keys = draws.supply_for(law)(prng.substream(tick.key_data, FIRST_PART_STREAM, t), size, t)
    draw = functools.partial(derivatives.draw, law, tick)
    states, log_weights = over_particles(draw, noise=[keys])
    return Particle(states, None), log_weights


def draw_noise(model: StateSpaceModel, parents: Parents, tick: Tick) -> list[PyTree]:
    """For each part of the state: a batch of standard normals, or else of keys."""

    def supplies(law: Law) -> list[draws.Supply]:
        law.require("sample")
        return list(map(draws.supply_for, law.parts))

    def example() -> Law:
        return source(model, columns.joined(trees.index(parents.particles, 0)), tick).law

    found = inspect(example, supplies)
    found += [draws.supply_for(nd.Normal())] * (tick.steering is not None)
    size, t = len(parents.log_weights), tick.step.t
    return [supply(tick.stream(FIRST_PART_STREAM + i), size, t) for i, supply in enumerate(found)]


def predict(
    model: StateSpaceModel, parents: Parents, noise: list[Array], tick: Tick
) -> tuple[Particle, LogWeights]:
    """The children, and the log-ratio of the prior to their source: NaN for a faulty draw."""
    return over_particles(
        lambda parent, *own: drawn(model, parent, tick, own), parents.particles, noise=noise
    )
