"""The Rao-Blackwellised filter's smoother: paths of the sampled entries, and Kalman's along each.

Backward sampling draws the linear entries as it goes, since only the whole state is Markov (Fong,
Godsill, Doucet and West, 2002). Those draws serve to choose the parents, and are then dropped.
"""

import functools

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jaxpf import _differentiation
from jaxpf._jax import trees
from jaxpf._jax.derivatives import autodiff
from jaxpf._jax.numerics import small_matrices, square_roots
from jaxpf._jax.numerics.square_roots import product
from jaxpf._jax.random import prng
from jaxpf._model import conditionals, linear_gaussian
from jaxpf._model.linear_gaussian import Affine, Gaussian, flatten, unflattener
from jaxpf._model.particles import Particle
from jaxpf._model.series import Series, is_missing
from jaxpf._model.state_space import State, Step
from jaxpf._model.weighted_sample import normalise
from jaxpf.filters._shared import collapse, particle_smoother
from jaxpf.filters._shared.recursion import Smoother
from jaxpf.filters._shared.scan import trace
from jaxpf.filters._shared.state import FilterState
from jaxpf.filters.gaussian import _kalman_smoother
from jaxpf.filters.gaussian._kalman import ExtendedKalmanFilter
from jaxpf.filters.rao_blackwellised._collapsed_model import State as Collapsed
from jaxpf.filters.rao_blackwellised._halves import Given, Linear, Sampled
from jaxpf.filters.rao_blackwellised._mixture import MixtureSample
from jaxpf.smoothing import Genealogy, _densities
from jaxpf.smoothing._backward import BackwardSampling, Joints
from jaxpf.smoothing._interface import AbstractSmoother, History, SmoothingResult

# The Kalman smoothers that run at one time keep about this many numbers in each of their arrays.
_NUMBERS_IN_BLOCK = 2**24
_NO_GRADIENT = (
    "RaoBlackwellisedFilter's smoother has no gradient if a sampled entry has no density, or a "
    "support that moves. Use ParticleFilter with Genealogy()."
)

Future = tuple[State, Float[Array, " d"]]
"""A path's sampled entries at the next time, and a draw of its linear ones."""


class MixtureSmoothingResult(SmoothingResult, MixtureSample):
    """Whole paths. The mean and variance of a linear entry are exact given the sampled paths."""


def smoothed(
    key: PRNGKeyArray, history: History, state: FilterState, method: Smoother, max_bytes: float
) -> MixtureSmoothingResult:
    linear, step = tuple(history.particles.linear.location), trees.index(history.steps, 0)
    chain = Sampled(history.model, linear)
    lacks_density = _densities.part_without_density(chain, Step(step.t, step))
    if lacks_density and isinstance(method, BackwardSampling):
        raise ValueError(
            f"BackwardSampling needs a density, and {lacks_density} has none. Use Genealogy()."
        )
    method = method or (Genealogy() if lacks_density else BackwardSampling())
    particle_smoother.check_paths(method, history, max_bytes)
    indices, sample = _mixture(key, history, linear, method)
    remedy = collapse.remedy(
        method, could_draw_back=not lacks_density, could_twist=False, can_lag=False
    )
    outcome = particle_smoother.outcome(history, state, method, indices, sample.log_weights, remedy)
    return MixtureSmoothingResult(**vars(sample) | outcome)


def _mixture(
    key: PRNGKeyArray, history: History, linear: tuple[str, ...], method: AbstractSmoother
) -> tuple[Int[Array, "time paths"], MixtureSample]:
    """The chosen particles of the filter, and the law of the whole state along their paths."""
    select_key, joint_key, draw_key = jax.random.split(key, 3)
    fixed = autodiff.stop_gradient(history)
    if isinstance(method, BackwardSampling):
        joints = _joints(joint_key, fixed, linear)
        indices = method._sample(prng.mixed_key_data(select_key), fixed, joints)  # noqa: SLF001
        log_weights = jnp.zeros(indices.shape[1], float)
    else:
        indices, log_weights = method.select(select_key, fixed)
        log_weights = log_weights[-1]
        # A path without weight may hold anything, and a zero cotangent times NaN is NaN.
        best = indices[:, jnp.argmax(log_weights), None]
        indices = jnp.where(log_weights[None] > -jnp.inf, indices, best)
    sampled = jax.vmap(trees.take)(fixed.particles.sampled, indices)
    drawn, means, variances, log_likelihoods = _along_paths(draw_key, history, linear, sampled)

    # Fisher's identity: the sampled entries stay put, and their weights carry the derivative.
    flags = jnp.where(jax.vmap(is_missing)(history.ys), jnp.nan, 0.0)
    steps = Step(history.steps.t, history.steps)
    scores = _differentiation.path_scores(Sampled(history.model, linear), flags, steps, sampled)
    if scores is None:
        scores = autodiff.refuse_derivative(history.log_weights[-1, :1], _NO_GRADIENT)
    log_weights = normalise(log_weights + autodiff.derivative_of(scores + log_likelihoods))
    return indices, MixtureSample(
        particles=sampled | drawn,
        log_weights=jnp.broadcast_to(log_weights, indices.shape),
        _means=sampled | means,
        _variances=jax.tree.map(lambda x: jnp.zeros(x.shape, float), sampled) | variances,
    )


def _along_paths(
    key: PRNGKeyArray, history: History, linear: tuple[str, ...], sampled: State
) -> tuple[State, State, State, Float[Array, " paths"]]:
    """Given each path: a draw of the linear entries, their moments, and the log-likelihood."""
    model, ys = Linear(history.model, linear), history.ys

    def one(row: tuple[State, PRNGKeyArray]) -> PyTree:
        path, key = row
        previous = jax.tree.map(lambda x: jnp.roll(x, 1, axis=0), path)
        series = Series(ys, Given(step=history.steps, previous=previous, sampled=path))
        # The filter has checked that this model is linear.
        state, _, (beliefs, steps) = trace(ExtendedKalmanFilter(), model, series, key, _both)
        law = _kalman_smoother.marginals(beliefs, steps, ys)
        drawn = _kalman_smoother.paths(beliefs, steps, ys, key, 1)
        return (trees.index(drawn, jnp.s_[:, 0]), law.mean(), law.variance()), state.log_likelihood

    paths = _swapped(sampled)
    width = history.particles.linear.covariance.shape[-1] + len(flatten(trees.index(ys, 0)))
    block = max(_NUMBERS_IN_BLOCK // (trees.length(ys) * width**2), 1)
    keys = jax.random.split(key, trees.length(paths))
    found, log_likelihoods = lax.map(one, (paths, keys), batch_size=min(block, len(keys)))
    return *_swapped(found), log_likelihoods


def _joints(key: PRNGKeyArray, history: History, linear: tuple[str, ...]) -> Joints:
    chain, given_chain = Sampled(history.model, linear), Linear(history.model, linear)

    def transition(t: Array, parent: Collapsed) -> Affine:
        step, unflatten = trees.index(history.steps, t + 1), unflattener(parent.linear.location)
        step = Step(step.t, Given(step=step, previous=parent.sampled, sampled=None))
        return linear_gaussian.linearise(
            lambda point: conditionals.prior(given_chain, Particle(unflatten(point), None), step),
            flatten(parent.linear.location),
        )

    def fit(t: Array, particle: Particle, future: Future) -> Float[Array, ""]:
        parent, step = particle.state, trees.index(history.steps, t + 1)
        law = conditionals.prior(chain, Particle(parent.sampled, None), Step(step.t, step))
        predicted = linear_gaussian.propagate(_belief(parent), transition(t, parent))
        return law.log_density(future[0]) + _log_density(predicted, future[1])

    def extended(t: Array, states: Collapsed, futures: Future | None) -> Future:
        def one(state: Collapsed, future: Future | None, noise: Array) -> Future:
            belief = _belief(state)
            drawn = belief.mean + product(square_roots.narrowed(belief.spread).factor, noise)
            if future is None:
                return state.sampled, drawn
            given = _draw_given(belief, transition(t, state), future[1], noise)
            # Padding with NaN inputs tells nothing about the states before it.
            return state.sampled, jnp.where(jnp.isnan(given).any(), drawn, given)

        noise = jax.random.normal(jax.random.fold_in(key, t), states.linear.covariance.shape[:2])
        return jax.vmap(one)(states, futures, noise)

    return Joints(fit=fit, extended=extended)


def _belief(state: Collapsed) -> Gaussian:
    return Gaussian(flatten(state.linear.location), square_roots.unpack(state.linear.covariance))


def _log_density(law: Gaussian, value: Float[Array, " d"]) -> Float[Array, ""]:
    """NaN if the law is singular, which makes a path keep its true ancestor."""
    factor = square_roots.eliminate(law.spread, len(value), 0)[0]
    found = linear_gaussian.whiten(value - law.mean, factor, jnp.zeros(len(value), bool))[1]
    return jnp.where(jnp.all(jnp.diagonal(factor) > 0), found, jnp.nan)


def _draw_given(belief: Gaussian, law: Affine, value: Array, noise: Array) -> Float[Array, " d"]:
    """A draw of the law's argument, given its value."""
    size = len(value)
    slopes = square_roots.eliminate(linear_gaussian.jointly(belief, law), size, size)[0]
    # An entry that the earlier ones fix has a column of zeros, so any pivot will do for it.
    factor = slopes[:size, :size]
    factor += jnp.diag(jnp.where(jnp.diagonal(factor) == 0, 1.0, 0.0))
    white = small_matrices.solve_lower(factor, value - law.mean)
    return belief.mean + product(slopes[size:], jnp.concatenate([white, noise]))


def _both(*both: PyTree) -> PyTree:
    return both


_swapped = functools.partial(jax.tree.map, lambda x: x.swapaxes(0, 1))
