"""Proposals that change the standard normals behind the Gaussian parts of a state.

In terms of those normals, the prior is the same whatever the state looks like. So one rule serves a
dict, `Delta` parts, singular noise and a time gap of zero. Other parts are drawn as the model says.
"""

import abc
import math
from collections.abc import Callable, Sequence
from statistics import NormalDist
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpyro.distributions as nd
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from jaxpf._jax.numerics import small_matrices, square_roots
from jaxpf._model import conditionals
from jaxpf._model.linear_gaussian import product
from jaxpf._model.particles import Particle
from jaxpf._model.potential import without_potential
from jaxpf._model.state_space import Observation, State, StateSpaceModel, Step
from jaxpf._model.tick import Tick
from jaxpf.distributions._multivariate_normal import MultivariateNormal
from jaxpf.distributions._reading import draws, gaussian
from jaxpf.distributions._reading.factorised import Law
from jaxpf.proposals._interface import AbstractProposal

Normals = Float[Array, " d"]


class Problem(NamedTuple):
    """One particle's observation, as a function of its normals."""

    observation: Callable[[Normals], Law]
    y: Observation
    size: int

    def log_posterior(self, normals: Normals) -> Float[Array, ""]:
        law = self.observation(normals)
        return law.observed_log_density(self.y, marginalise=True) - jnp.sum(normals**2) / 2

    def slope_and_factor(self, normals: Normals) -> tuple[Normals, Float[Array, "d d"]]:
        """The slope of `log_posterior`, and the Cholesky factor of minus its curvature, or NaN."""
        slope, linear = jax.linearize(jax.grad(self.log_posterior), normals)
        return slope, small_matrices.cholesky(-jax.vmap(linear)(jnp.eye(self.size)))


class Guide(NamedTuple):
    """A normal law for the normals, with the Cholesky factor of its precision."""

    mean: Normals
    factor: Float[Array, "d d"]

    def or_prior(self) -> "Guide":
        is_sound = jnp.isfinite(jnp.sum(self.mean) + jnp.sum(self.factor))
        identity = jnp.eye(len(self.mean))
        return Guide(jnp.where(is_sound, self.mean, 0), jnp.where(is_sound, self.factor, identity))

    def draw(self, normals: Normals) -> Normals:
        return self.mean + small_matrices.solve_upper(self.factor.T, normals)

    def log_density_over_prior(self, normals: Normals) -> Float[Array, ""]:
        white = product(normals - self.mean, self.factor)
        return self.log_sharpness() + jnp.sum(normals**2 - white**2) / 2

    def log_sharpness(self) -> Float[Array, ""]:
        return sum((jnp.log(self.factor[i, i]) for i in range(len(self.mean))), jnp.zeros(()))


class AbstractSteering(AbstractProposal):
    @abc.abstractmethod
    def guide(self, problem: Problem) -> Guide: ...

    @property
    def share_of_prior(self) -> float:
        """How many particles ignore the guide. Their share bounds the weights."""
        return 0.0

    @property
    def steers(self) -> bool:
        """False for a subclass that says in the usual way what to draw from."""
        own = type(self)
        return (own.initial, own.transition) == (
            AbstractSteering.initial,
            AbstractSteering.transition,
        )

    def initial(self, model: StateSpaceModel, y: Observation, step: Step) -> PyTree:
        law = conditionals.prior(model, None, step)
        if len(law.parts) > 1 or not gaussian.is_gaussian(law.parts[0]):
            return law.join(law.parts)
        return self._as_distribution(model, None, law, y, step)

    def transition(self, model: StateSpaceModel, x: State, y: Observation, step: Step) -> PyTree:
        parent = Particle(x, step.past_states)
        return self._as_distribution(
            model, parent, conditionals.prior(model, parent, step), y, step
        )

    def _as_distribution(
        self, model: StateSpaceModel, parent: Particle | None, law: Law, y: Observation, step: Step
    ) -> PyTree:
        part = law.parts[0]
        if len(law.parts) > 1 or not gaussian.is_gaussian(part) or len(part.shape()) > 1:
            raise ValueError(
                f"{type(self).__name__} is one distribution only for a state that is one normal "
                f"scalar or vector, and {law.name} is not. Pass it to the filter as it is."
            )
        problem = pose(model, parent, law, [jnp.zeros(part.shape())], y, step)
        guide = self.guide(problem).or_prior()

        def state(normals: Normals) -> Array:
            return gaussian.from_noise(part, guide.draw(normals).reshape(part.shape())).ravel()

        mean, slope = state(jnp.zeros(problem.size)), jax.jacfwd(state)(jnp.zeros(problem.size))
        factor = square_roots.eliminate(square_roots.Spread.of_factor(slope), len(slope), 0)[0]
        if part.shape():
            return law.join([MultivariateNormal(mean, scale_tril=factor)])
        return law.join([nd.Normal(mean[0], factor[0, 0])])


def pose(
    model: StateSpaceModel,
    parent: Particle | None,
    law: Law,
    noise: Sequence[Array],
    y: Observation,
    step: Step,
) -> Problem:
    """Given the draws of the parts that are not Gaussian."""
    normals, unravel = ravel_pytree(_gaussian_noise(law, noise))
    drawn = [
        draws.from_noise(*pair, scored=False)[0] for pair in zip(law.parts, noise, strict=True)
    ]

    def observation(normals: Normals) -> Law:
        moved = {i: gaussian.from_noise(law.parts[i], e) for i, e in unravel(normals).items()}
        state = law.join([moved.get(i, x) for i, x in enumerate(drawn)])
        return conditionals.observation(model, conditionals.child(model, parent, state), step)

    return Problem(observation, y, len(normals))


def steered(
    model: StateSpaceModel, parent: Particle | None, tick: Tick, noise: Sequence[Array]
) -> tuple[Sequence[Array], Float[Array, ""]]:
    """Each part's noise, and the log-ratio of its prior to its source.

    With a steering proposal, `noise` ends with one more normal, which picks the prior or the guide.
    """
    steering: AbstractSteering | None = tick.steering
    if steering is None:
        return noise, jnp.zeros((), float)
    law, (*noise, coin) = conditionals.prior(model, parent, tick.step), noise
    normals, unravel = ravel_pytree(_gaussian_noise(law, noise))
    if not len(normals):
        if parent is None:
            return noise, jnp.zeros((), float)
        raise ValueError(
            f"{type(steering).__name__} needs a Normal or a MultivariateNormal in {law.name}. "
            "Leave `proposal` out, or write your own."
        )
    problem = pose(without_potential(model), parent, law, noise, tick.y, tick.step)
    guide = steering.guide(problem).or_prior()
    if share := steering.share_of_prior:
        normals = jnp.where(coin < NormalDist().inv_cdf(share), normals, guide.draw(normals))
        log_ratio = jnp.logaddexp(
            math.log(share), math.log1p(-share) + guide.log_density_over_prior(normals)
        )
    else:
        white, normals = normals, guide.draw(normals)
        log_ratio = guide.log_sharpness() + jnp.sum(normals**2 - white**2) / 2
    new = unravel(normals)
    return [new.get(i, e) for i, e in enumerate(noise)], -log_ratio


def _gaussian_noise(law: Law, noise: Sequence[Array]) -> dict[int, Array]:
    return {i: noise[i] for i, part in enumerate(law.parts) if gaussian.is_gaussian(part)}
