"""The Kalman filter, and its extension to models that are only nearly linear."""

import abc
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jaxpf._differentiation import Derivatives
from jaxpf._model import conditionals, data, linear_gaussian
from jaxpf._model.gaussian_law import GaussianLaw
from jaxpf._model.linear_gaussian import Affine, Moments, flatten, unflattener
from jaxpf._model.particles import Particle
from jaxpf._model.state_space import StateSpaceModel, Step
from jaxpf._model.tick import Tick
from jaxpf.distributions._reading.factorised import Law
from jaxpf.distributions._reading.kinds import is_discrete, shape_of
from jaxpf.filters._shared.interface import AbstractFilter
from jaxpf.filters._shared.state import FilterState

_REMEDY = (
    "KalmanFilter needs a linear Gaussian model. ParticleFilter handles any model, and "
    "ExtendedKalmanFilter approximates a smooth one."
)


class KalmanResult(GaussianLaw):
    """The filtered law at every step. The other attributes are those of `ParticleResult`."""

    log_likelihood: Float[Array, ""]
    log_likelihood_increments: Float[Array, " time"]
    failed_at: Int[Array, ""]
    summary: PyTree
    state: FilterState


class GaussianBelief(eqx.Module):
    """The joint law of the state and, in a model with memory, the states before it."""

    mean: Particle
    covariance: Float[Array, "d d"]

    @property
    def moments(self) -> Moments:
        return Moments(flatten(self.mean), self.covariance)

    def with_moments(self, moments: Moments) -> "GaussianBelief":
        return GaussianBelief(unflattener(self.mean)(moments.mean), moments.covariance)

    def filtered(self) -> GaussianLaw:
        size = len(flatten(self.mean.state))
        return GaussianLaw(self.mean.state, self.covariance[:size, :size])

    def weighted(self, key: PRNGKeyArray, size: int) -> tuple[Particle, Float[Array, " n"]]:
        return GaussianLaw(self.mean, self.covariance).draw(size, key=key), jnp.zeros(size, float)


class Linearisation(NamedTuple):
    """What a smoother needs of one step."""

    predicted: Moments
    transition_slope: Float[Array, "d d"]
    observation: Affine


class AbstractKalmanFilter(AbstractFilter):
    _belief_type = GaussianBelief
    _result_type = KalmanResult
    is_random = False

    @abc.abstractmethod
    def _check(self, law: Law, law_at: Callable[[Array], Law], point: Array) -> None:
        """Raises unless this filter can use the law, which is `law_at(point)`."""

    def advance(
        self,
        model: StateSpaceModel,
        belief: GaussianBelief | None,
        tick: Tick,
        derivatives: Derivatives,
    ) -> tuple[GaussianBelief, Float[Array, ""], Linearisation]:
        predicted, slope = self._predict(model, belief, tick.step)
        conditionals.observation(model, predicted.mean, tick.step).split(tick.y, "each observation")
        observation = self._observe(model, predicted, tick.step)
        filtered, increment = linear_gaussian.update(
            predicted.moments, observation, flatten(tick.y)
        )
        is_sound = jnp.isfinite(filtered.mean).all() & jnp.isfinite(filtered.covariance).all()
        increment = jnp.where(data.is_missing(tick.y), 0, increment)
        increment = jnp.where(is_sound | tick.is_padding, increment, jnp.nan)
        extra = Linearisation(predicted.moments, slope, observation)
        return predicted.with_moments(filtered), increment, extra

    def _predict(
        self, model: StateSpaceModel, belief: GaussianBelief | None, step: Step
    ) -> tuple[GaussianBelief, Float[Array, "d d"]]:
        """The law of the new state with its past, and its slope in the old one."""
        point = jnp.zeros(0, float) if belief is None else belief.moments.mean

        def parent(point: Array) -> Particle | None:
            return belief and unflattener(belief.mean)(point).as_parent()

        law = conditionals.prior(model, parent(point), step)
        new = self._linearise(lambda point: conditionals.prior(model, parent(point), step), point)
        if any(map(is_discrete, law.parts)):
            raise ValueError(f"{law.name} gives a discrete state. Use ParticleFilter.")
        state = unflattener(law.join(list(map(shape_of, law.parts))))(new.mean)
        mean = conditionals.child(model, parent(point), state)
        num_past = len(flatten(mean.past))
        noise = block_diag(new.covariance, jnp.zeros((num_past, num_past), float))
        if belief is None:
            return GaussianBelief(mean, noise), jnp.zeros_like(noise)
        shift = jax.jacfwd(
            lambda point: flatten(conditionals.child(model, parent(point), state).past)
        )
        joint = Affine(flatten(mean), noise, jnp.concatenate([new.slope, shift(point)]))
        return belief.with_moments(linear_gaussian.predict(belief.moments, joint)), joint.slope

    def _observe(self, model: StateSpaceModel, belief: GaussianBelief, step: Step) -> Affine:
        unflatten = unflattener(belief.mean)
        return self._linearise(
            lambda x: conditionals.observation(model, unflatten(x), step), belief.moments.mean
        )

    def _linearise(self, law_at: Callable[[Array], Law], point: Array) -> Affine:
        self._check(law_at(point), law_at, point)
        return linear_gaussian.linearise(law_at, point)


class KalmanFilter(AbstractKalmanFilter):
    """The exact filter for a linear Gaussian model. It needs no key.

    It reads the matrices off any model whose laws are `Normal`, `MultivariateNormal` or `Delta`,
    with a mean that is affine in the state and a variance that does not depend on it. Any other
    model raises an error. A step costs O(d³), for a state of d numbers with its memory.
    """

    def _check(self, law: Law, law_at: Callable[[Array], Law], point: Array) -> None:
        linear_gaussian.require_linear(law_at, point, _REMEDY)


class ExtendedKalmanFilter(AbstractKalmanFilter):
    """The Kalman filter on a model linearised, by autodiff, at the current mean. It needs no key.

    Each law counts only through its mean and covariance. This is a baseline: its error is unknown,
    and is large when the posterior has several modes.
    """

    def _check(self, law: Law, law_at: Callable[[Array], Law], point: Array) -> None:
        return
