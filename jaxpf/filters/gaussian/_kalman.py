"""The Kalman filter, and its extension to models that are only nearly linear."""

import abc
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxpf._differentiation import Derivatives, Plan, exact_plan
from jaxpf._jax import trees
from jaxpf._jax.numerics import square_roots
from jaxpf._jax.numerics.square_roots import Spread
from jaxpf._model import conditionals, linear_gaussian
from jaxpf._model.linear_gaussian import Affine, Gaussian, flatten, unflattener
from jaxpf._model.particles import Particle
from jaxpf._model.series import Series, is_missing
from jaxpf._model.state_space import StateSpaceModel, Step
from jaxpf._model.tick import Tick
from jaxpf.distributions._reading.factorised import Law
from jaxpf.distributions._reading.kinds import is_discrete, shape_of
from jaxpf.filters._shared import particle_smoother
from jaxpf.filters._shared.interface import AbstractFilter
from jaxpf.filters._shared.recursion import Recursion, Smoother, recursion_of
from jaxpf.filters._shared.scan import trace
from jaxpf.filters.gaussian import _kalman_smoother
from jaxpf.filters.gaussian._belief import GaussianBelief, Linearisation
from jaxpf.smoothing import BackwardSampling

_REMEDY = (
    "KalmanFilter needs a linear Gaussian model. ParticleFilter handles any model, and "
    "ExtendedKalmanFilter approximates a smooth one."
)


class AbstractKalmanFilter(Recursion, AbstractFilter):
    _belief_type = GaussianBelief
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
        mean, predicted, slope = self._predict(model, belief, tick.step)
        conditionals.observation(model, mean, tick.step).split(tick.y, "each observation")
        unflatten = unflattener(mean)
        observation = self._linearise(
            lambda x: conditionals.observation(model, unflatten(x), tick.step), predicted.mean
        )
        filtered, increment = linear_gaussian.update(predicted, observation, flatten(tick.y))
        belief = GaussianBelief(unflatten(filtered.mean), square_roots.pack(filtered.spread))
        is_sound = jnp.isfinite(filtered.mean).all() & jnp.isfinite(belief.covariance).all()
        increment = jnp.where(is_missing(tick.y), 0, increment)
        increment = jnp.where(is_sound | tick.is_padding, increment, jnp.nan)
        return belief, increment, Linearisation(predicted, slope, observation)

    def plan(
        self,
        model: StateSpaceModel,
        tick: Tick,
        *,
        is_online: bool = False,
        smoother: Smoother = None,
    ) -> Plan:
        return exact_plan(model, tick)

    def _check_method(self, method: Smoother) -> None:
        remedy = "leave `method` out for the exact laws, or use BackwardSampling() for paths"
        particle_smoother.refuse_method(self, method, BackwardSampling, remedy)

    def _smoothed(
        self,
        model: StateSpaceModel,
        series: Series,
        key: PRNGKeyArray,
        method: Smoother,
        method_key: PRNGKeyArray,
    ) -> PyTree:
        state, _, (beliefs, steps) = trace(
            recursion_of(self), model, series, key, lambda *both: both
        )
        if isinstance(method, BackwardSampling):
            size = method.num_paths or particle_smoother.NUM_GAUSSIAN_PATHS
            paths = _kalman_smoother.paths(beliefs, steps, series.ys, method_key, size)
            return particle_smoother.equally_weighted(paths, state, method)
        law = _kalman_smoother.marginals(beliefs, steps, series.ys)
        law = trees.nan_unless(state.failed_at < 0, law)
        outcome = state.log_likelihood, state.failed_at
        return _kalman_smoother.KalmanSmoothingResult(law.location, law.covariance, *outcome)

    def _predict(
        self, model: StateSpaceModel, belief: GaussianBelief | None, step: Step
    ) -> tuple[Particle, Gaussian, Float[Array, "d d"]]:
        """The mean and the law of the new state with its past, and their slope in the old one."""
        point = jnp.zeros(0, float) if belief is None else flatten(belief.mean)

        def parent(point: Array) -> Particle | None:
            return belief and unflattener(belief.mean)(point).as_parent()

        law = conditionals.prior(model, parent(point), step)
        new = self._linearise(lambda point: conditionals.prior(model, parent(point), step), point)
        if any(map(is_discrete, law.parts)):
            raise ValueError(f"{law.name} gives a discrete state. Use ParticleFilter.")
        state = unflattener(law.join(list(map(shape_of, law.parts))))(new.mean)
        mean = conditionals.child(model, parent(point), state)
        no_noise = Spread.of_factor(jnp.zeros((len(flatten(mean.past)), 0), float))
        noise = linear_gaussian.independent(new.noise, no_noise)
        if belief is None:
            nothing = jnp.zeros_like(noise.rest)
            return mean, Gaussian(flatten(mean), Spread.of_factor(nothing).plus(noise)), nothing
        shift = jax.jacfwd(
            lambda point: flatten(conditionals.child(model, parent(point), state).past)
        )
        slope = jnp.concatenate([new.slope, shift(point)])
        joint = new._replace(mean=flatten(mean), noise=noise, slope=slope)
        return mean, linear_gaussian.propagate(belief.gaussian, joint), slope

    def _linearise(self, law_at: Callable[[Array], Law], point: Array) -> Affine:
        self._check(law_at(point), law_at, point)
        return linear_gaussian.linearise(law_at, point)


class KalmanFilter(AbstractKalmanFilter):
    """The exact filter for a linear Gaussian model. It needs no key.

    It reads the matrices off any model whose laws are `Normal`, `MultivariateNormal` or `Delta`,
    with a mean that is affine in the state and a variance that does not depend on it. Any other
    model raises an error. A step costs O(d³), for a state of d numbers with its memory.

    It carries a square root of the covariance, so the start may be vague and the noise singular.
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
