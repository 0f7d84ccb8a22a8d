"""The Kalman filter, and its extension to models that are only nearly linear."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jaxpf import _data, _linear
from jaxpf._gaussian_law import GaussianLaw
from jaxpf._linear import Affine, Moments
from jaxpf.distributions._law import Law
from jaxpf.distributions._structure import is_discrete, shape_of
from jaxpf.filters._base import AbstractFilter, Tick, trace
from jaxpf.filters._cloud import Particle
from jaxpf.filters._kernel import Kernel
from jaxpf.filters._state import FilterState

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
        return Moments(_linear.flatten(self.mean), self.covariance)

    def with_moments(self, moments: Moments) -> "GaussianBelief":
        return GaussianBelief(_linear.unflattener(self.mean)(moments.mean), moments.covariance)

    def filtered(self) -> GaussianLaw:
        size = len(_linear.flatten(self.mean.state))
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

    @abc.abstractmethod
    def _check(self, law: Law, law_at: Callable[[Array], Law], point: Array) -> None:
        """Raises unless this filter can use the law, which is `law_at(point)`."""

    def _advance(
        self, model: Any, belief: GaussianBelief | None, tick: Tick
    ) -> tuple[GaussianBelief, Float[Array, ""], Linearisation]:
        kernel = Kernel(model, None, tick.y, tick.step)
        predicted, slope = self._predict(kernel, belief)
        kernel.observation(predicted.mean).split(tick.y, "each observation")
        observation = self._observe(kernel, predicted)
        filtered, increment = _linear.update(
            predicted.moments, observation, _linear.flatten(tick.y)
        )
        is_sound = jnp.isfinite(filtered.mean).all() & jnp.isfinite(filtered.covariance).all()
        increment = jnp.where(_data.is_missing(tick.y), 0, increment)
        increment = jnp.where(is_sound | tick.is_padding, increment, jnp.nan)
        extra = Linearisation(predicted.moments, slope, observation)
        return predicted.with_moments(filtered), increment, extra

    def _predict(
        self, kernel: Kernel, belief: GaussianBelief | None
    ) -> tuple[GaussianBelief, Float[Array, "d d"]]:
        """The law of the new state with its past, and its slope in the old one."""
        point = jnp.zeros(0, float) if belief is None else belief.moments.mean

        def parent(point: Array) -> Particle | None:
            return belief and _linear.unflattener(belief.mean)(point).as_parent()

        law = kernel.prior(parent(point))
        new = self._linearise(lambda point: kernel.prior(parent(point)), point)
        if any(map(is_discrete, law.parts)):
            raise ValueError(f"{law.name} gives a discrete state. Use ParticleFilter.")
        state = _linear.unflattener(law.join(list(map(shape_of, law.parts))))(new.mean)
        mean = kernel.child(parent(point), state)
        num_past = len(_linear.flatten(mean.past))
        noise = block_diag(new.covariance, jnp.zeros((num_past, num_past), float))
        if belief is None:
            return GaussianBelief(mean, noise), jnp.zeros_like(noise)
        shift = jax.jacfwd(lambda point: _linear.flatten(kernel.child(parent(point), state).past))
        joint = Affine(_linear.flatten(mean), noise, jnp.concatenate([new.slope, shift(point)]))
        return belief.with_moments(_linear.predict(belief.moments, joint)), joint.slope

    def _observe(self, kernel: Kernel, belief: GaussianBelief) -> Affine:
        unflatten = _linear.unflattener(belief.mean)
        return self._linearise(lambda x: kernel.observation(unflatten(x)), belief.moments.mean)

    def _linearise(self, law_at: Callable[[Array], Law], point: Array) -> Affine:
        self._check(law_at(point), law_at, point)
        return _linear.linearise(law_at, point)

    def _result(self, model: Any, ys: Any, inputs: Any, key: Any, summary: Any) -> KalmanResult:
        def record(belief: GaussianBelief, extra: Any) -> PyTree:
            return belief.filtered() if summary is None else summary(belief.filtered())

        state, increments, kept = trace(self, model, ys, inputs, key, record)
        law: Any = GaussianLaw(None, None) if summary else kept  # pyright: ignore[reportArgumentType]
        return KalmanResult(
            law.location,
            law.covariance,
            log_likelihood=state.log_likelihood,
            log_likelihood_increments=increments,
            failed_at=state.failed_at,
            summary=kept if summary else None,
            state=state,
        )

    @property
    def _is_random(self) -> bool:
        return False


class KalmanFilter(AbstractKalmanFilter):
    """The exact filter for a linear Gaussian model. It needs no key.

    It reads the matrices off any model whose laws are `Normal`, `MultivariateNormal` or `Delta`,
    with a mean that is affine in the state and a variance that does not depend on it. Any other
    model raises an error. A step costs O(d³), for a state of d numbers with its memory.
    """

    def _check(self, law: Law, law_at: Callable[[Array], Law], point: Array) -> None:
        _linear.require_linear(law_at, point, _REMEDY)


class ExtendedKalmanFilter(AbstractKalmanFilter):
    """The Kalman filter on a model linearised, by autodiff, at the current mean. It needs no key.

    Each law counts only through its mean and covariance. This is a baseline: its error is unknown,
    and is large when the posterior has several modes.
    """

    def _check(self, law: Law, law_at: Callable[[Array], Law], point: Array) -> None:
        return
