"""The ensemble Kalman filter."""

import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, PyTree

from jaxpf import _errors
from jaxpf._differentiation import Derivatives, Plan, plain_plan
from jaxpf._jax import trees
from jaxpf._jax.numerics import square_roots
from jaxpf._jax.random import prng
from jaxpf._jax.vectorise import columns
from jaxpf._model import conditionals, linear_gaussian
from jaxpf._model.linear_gaussian import flatten, product, unflattener
from jaxpf._model.particles import Cloud, Moved, Parents, Particle
from jaxpf._model.series import Series, is_missing
from jaxpf._model.state_space import StateSpaceModel
from jaxpf._model.tick import RESAMPLING_STREAM, Tick
from jaxpf.distributions._reading import gaussian, moments
from jaxpf.filters._shared import particle_smoother
from jaxpf.filters._shared.recursion import Smoother, recursion_of
from jaxpf.filters._shared.sampling import AbstractSamplingFilter
from jaxpf.filters._shared.scan import trace
from jaxpf.filters._shared.state import FilterState
from jaxpf.filters.gaussian import _ensemble_smoother, _localisation, _square_root
from jaxpf.filters.gaussian._localisation import Near, Neighbours
from jaxpf.filters.gaussian._square_root import Predicted
from jaxpf.filters.particle._move import draw_noise, predict
from jaxpf.smoothing import Genealogy


class EnsembleKalmanFilter(AbstractSamplingFilter):
    """Moves equally weighted particles towards each observation (Evensen, 1994).

    It needs only draws of the transition, and the mean and covariance of the observation. It copes
    with many dimensions, but converges to the right answer only for a linear Gaussian model. Its
    likelihood is a Gaussian approximation, and is not unbiased.

    Each member sees a noisy copy of the observation. With `inflation` or `localisation`, which a
    small ensemble needs, a square-root update takes the place of that. Both have gradients.

    Attributes:
        num_particles: N, at least 2.
        inflation: multiplies the members' deviations before each update, where an observation is
            in reach. It is one number, or one for each entry of the flattened state.
        localisation: `weights[i, j]`, from 0 to 1, is how much entry `j` of the flattened
            observation may move entry `i` of the flattened state. `gaspari_cohn` makes them. A step
            reads only those that are not 0, unless the matrix was traced when the filter was made.
            A pair `(indices, weights)` of one shape needs no whole matrix: row `i` lists the `j`.
        max_bytes: as for `ParticleFilter`.
    """

    inflation: Float[ArrayLike, "..."] | None = eqx.field(default=None, kw_only=True)
    localisation: PyTree = eqx.field(default=None, kw_only=True)
    _neighbours: Neighbours | None = eqx.field(default=None, init=False, repr=False)

    def __post_init__(self) -> None:
        with jax.ensure_compile_time_eval():
            self.inflation = None if self.inflation is None else jnp.asarray(self.inflation, float)
        self.localisation = _localisation.as_localisation(self.localisation)
        self._neighbours = _localisation.neighbours_in(self.localisation)

    def __check_init__(self) -> None:
        _errors.check_count("num_particles", self.num_particles, 2)
        is_known = self.inflation is not None and not trees.is_traced(self.inflation)
        factors = np.asarray(self.inflation if is_known else 1)
        if not np.all(np.isfinite(factors) & (factors > 0)):
            raise ValueError(
                f"`inflation` is a positive factor, such as 1.04, not {self.inflation}."
            )

    def advance(
        self, model: StateSpaceModel, belief: Cloud | None, tick: Tick, derivatives: Derivatives
    ) -> tuple[Cloud, Float[Array, ""], Particle]:
        particles, faults = predicted(model, belief, tick, self.num_particles)
        if not all(map(eqx.is_inexact_array, jax.tree.leaves(particles))):
            raise ValueError(
                f"EnsembleKalmanFilter shifts particles, and {type(model).__name__} has a discrete "
                "state. Use ParticleFilter or BlockFilter. Large counts can be floats, which the "
                "transition rounds before it draws, as by jnp.round(jnp.maximum(x, 0)). `fit` "
                "takes such a model."
            )
        if self.inflation is None and self.localisation is None:
            shifted, increment = self._shifted(model, particles, tick)
        else:
            particles, shifted, increment = self._transformed(
                model, particles, tick, belief is None
            )
        increment = jnp.where(is_missing(tick.y), 0, increment)
        increment += jnp.where(tick.is_padding, 0, jnp.sum(faults))
        return Cloud.of(shifted, jnp.zeros(self.num_particles, float)), increment, particles

    def _shifted(
        self, model: StateSpaceModel, particles: Particle, tick: Tick
    ) -> tuple[Particle, Float[Array, ""]]:
        def observe(particle: Particle) -> tuple[Array, Array, Array]:
            law = conditionals.observation(model, particle, tick.step)
            law.split(tick.y, "each observation")
            mean, spread, is_masked = linear_gaussian.law_moments(law)
            return mean, spread.covariance(), is_masked

        def centred(rows: Array) -> Array:
            return rows - rows.mean(axis=0, keepdims=True)

        y, points = flatten(tick.y), jax.vmap(flatten)(particles)
        unflatten = unflattener(trees.index(particles, 0))
        means, covariances, _ = jax.vmap(observe)(particles)
        # The particles share one gain, so a mask that reads the state is read at their mean.
        missing = jnp.isnan(y) | observe(unflatten(points.mean(axis=0)))[2]
        residuals = jnp.where(missing[None], 0, jnp.where(missing, 0, y)[None] - means)
        noise = gaussian.decouple(covariances.mean(axis=0), missing)
        spread = -centred(residuals).T / (self.num_particles - 1)
        covariance = noise - product(spread, centred(residuals))
        cross = product(spread, centred(points))
        factor = jnp.linalg.cholesky(covariance)
        gain = cho_solve((factor, True), cross).T
        _, increment = linear_gaussian.whiten(residuals.mean(axis=0), factor, missing)

        # Each particle sees its own noisy copy of the observation, which keeps the spread right.
        errors = prng.normals(tick.stream(RESAMPLING_STREAM), residuals.shape, tick.step.t)
        residuals += product(errors, square_roots.root(noise).T)
        return jax.vmap(unflatten)(points + product(residuals, gain.T)), increment

    def _transformed(
        self, model: StateSpaceModel, particles: Particle, tick: Tick, is_first: bool
    ) -> tuple[Particle, Particle, Float[Array, ""]]:
        """The members after inflation and after the update, and the increment."""
        one, y = trees.index(particles, 0), flatten(tick.y)
        points, unflatten = jax.vmap(flatten)(particles), jax.vmap(unflattener(one))
        size, entries = len(flatten(one.state)), _entries(one)
        near, is_reached = self._near(size, len(y)), ~is_missing(tick.y)
        if near is not None:
            is_reached = jnp.any((near.weights > 0) & ~jnp.isnan(y)[near.indices], axis=1)
        if self.inflation is not None:
            if jnp.shape(self.inflation) not in ((), (size,)):
                raise ValueError(
                    f"`inflation` has the shape {jnp.shape(self.inflation)}. Give one number, or "
                    f"one for each of the state's {size} entries."
                )
            excess = jnp.broadcast_to(jnp.where(is_reached, self.inflation - 1, 0), size)[entries]
            points += excess[None] * (points - points.mean(axis=0, keepdims=True))
        forecast = _forecast(model, unflatten(points), tick)
        if near is None:
            new, increment = _square_root.whole(points, forecast)
        else:
            new = _square_root.local(points, forecast, trees.index(near, entries))
            increment = _square_root.local_increment(forecast, near)
            if is_first:
                is_sound = _localisation.is_sound(self.localisation, near, len(y))
                new, increment = trees.nan_unless(is_sound, (new, increment))
        return unflatten(points), unflatten(new), increment

    def _near(self, num_states: int, num_observed: int) -> Near | None:
        if self.localisation is None:
            return None
        return _localisation.near(self.localisation, self._neighbours, (num_states, num_observed))

    def _check_failure(
        self, model: StateSpaceModel, y: PyTree, last: Callable[[], FilterState]
    ) -> None:
        if self.localisation is None:
            return
        size = len(flatten(y))
        near = self._near(trees.length(self.localisation), size)
        if near and not _localisation.is_sound(self.localisation, near, size):
            raise ValueError(
                f"`localisation` has a negative weight, an index outside 0 to {size - 1}, or one "
                "that a row repeats. Or it was given a weight where it had 0: make a new filter."
            )

    def differenced(self, model: StateSpaceModel, tick: Tick) -> frozenset[str]:
        return self.plan(model, tick).checks.refused

    def plan(
        self,
        model: StateSpaceModel,
        tick: Tick,
        *,
        is_online: bool = False,
        smoother: Smoother = None,
    ) -> Plan:
        return plain_plan(model, tick)

    def _check_method(self, method: Smoother) -> None:
        if self.localisation is not None:
            raise ValueError(
                "The ensemble smoother is not localised, and a small ensemble would mislead it. "
                "Keep the earlier states as more entries of the state, or smooth with more members "
                "and no `localisation`."
            )
        remedy = "leave `method` out for each member's own path"
        particle_smoother.refuse_method(self, method, Genealogy, remedy)

    def _smoothed(
        self,
        model: StateSpaceModel,
        series: Series,
        key: PRNGKeyArray,
        method: Smoother,
        method_key: PRNGKeyArray,
    ) -> PyTree:
        state, _, (after, before) = trace(
            recursion_of(self), model, series, key, lambda cloud, before: (cloud.particles, before)
        )
        paths = _ensemble_smoother.paths(after, before, series.ys)
        return particle_smoother.equally_weighted(paths, state, Genealogy())


def _entries(particle: Particle) -> Int[np.ndarray, " flattened"]:
    """For each entry of a flattened particle, its number in the state. A past repeats them."""
    sizes = [leaf.size for leaf in jax.tree.leaves(particle.state)]
    own = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
    past = zip(own, jax.tree.leaves(particle.past), strict=False)
    return np.concatenate([*own, *(np.tile(numbers, len(leaf)) for numbers, leaf in past)])


def _forecast(model: StateSpaceModel, particles: Particle, tick: Tick) -> Predicted:
    def observe(particle: Particle) -> tuple[Array, Array, Array]:
        law = conditionals.observation(model, particle, tick.step)
        law.split(tick.y, "each observation")
        if all(map(moments.are_independent, law.parts)):
            mean, noise, masks = zip(*map(moments.marginals, law.parts, law.labels), strict=True)
            return flatten(mean), jnp.concatenate(noise), jnp.concatenate(masks)
        mean, spread, is_masked = linear_gaussian.law_moments(law)
        return mean, spread.covariance(), is_masked

    y, (means, noises, _) = flatten(tick.y), jax.vmap(observe)(particles)
    is_seen = ~jnp.isnan(y) & ~observe(jax.tree.map(lambda x: x.mean(axis=0), particles))[2]
    means, noise = jnp.where(is_seen[None], means, 0), noises.mean(axis=0)
    deviations = (means - means.mean(axis=0, keepdims=True)).T / math.sqrt(len(means) - 1)
    # Noise that rounds away beside the spread is as good as none, which could not be whitened.
    least = 10 * jnp.finfo(noise.dtype).eps * lax.stop_gradient(jnp.sum(deviations**2, axis=1))
    noise += least if noise.ndim == 1 else jnp.diag(least)
    return Predicted(deviations, jnp.where(is_seen, y, 0) - means.mean(axis=0), noise, is_seen)


def predicted(model: StateSpaceModel, belief: Cloud | None, tick: Tick, size: int) -> Moved:
    """The members before the observation, and for each a 0, or NaN if its draw is faulty."""
    parents = Parents.equal(belief and belief.as_parents().particles, size)
    return columns.joined(predict(model, parents, draw_noise(model, parents, tick), tick))
