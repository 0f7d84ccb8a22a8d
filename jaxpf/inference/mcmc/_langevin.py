"""One iteration of several Langevin chains, on a noisy log-density and a noisy gradient."""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxpf import _differentiation
from jaxpf._jax import trees
from jaxpf._jax.random import prng
from jaxpf._model.linear_gaussian import product
from jaxpf.inference._shared.unconstrained_space import Point
from jaxpf.inference.mcmc import _jumps
from jaxpf.inference.mcmc._chains import Chains, Position, Sampler
from jaxpf.inference.mcmc._metric import Metric, Rows, limited, rate_of_averages

# A move follows the filter's own gradient, or that of the normal law which warm-up fits to it.
_BY_FILTER, _BY_NORMAL = 0, 1
# Of a step with each guide, in plain runs of the filter.
_COSTS = np.array([4, 1])
# How far a move goes towards a normal posterior's mode. At 1 it is an independent draw.
_REACHES = np.array([1, 0.7, 0.45, 0.25, 0.1, 0.02])
# A reach is chosen in proportion to this power of how far it has moved the chains.
_GREED = 4
# The share of moves whose reach is chosen blindly: the tails may need one that the bulk does not.
_EXPLORATION = 0.15
# The record of each reach spans about this many iterations, in which the metric changes little.
_SPAN_OF_RECORD = 100
# Of a change that is large but not absurd.
_FIRST_SCALE = 0.1


class _Tuning(NamedTuple):
    metric: Metric
    centre: Point
    """Where Newton steps from the chains' points end, on average. It is quieter than their mean."""
    tried: Float[Array, "guides reaches"]
    accepted: Float[Array, "guides reaches"]

    def slope_of_normal(self, point: Point) -> Point:
        """The gradient of the fitted normal law, in the standard coordinates."""
        return jnp.linalg.solve(self.metric.factor, self.centre - point)

    def next_centre(self, points: Rows, gradients: Rows, age: Int[Array, ""]) -> Point:
        factor = self.metric.factor
        ends = points + product(jax.vmap(limited)(product(gradients, factor)), factor.T)
        return self.centre + rate_of_averages(age, points) * (ends.mean(axis=0) - self.centre)

    def chances(self, guide: Int[Array, ""]) -> Float[Array, " reaches"]:
        # One imagined acceptance, so that a reach that is out of use gets another try.
        rates = (self.accepted[guide] + 1) / (self.tried[guide] + 2)
        merit = (jnp.asarray(_REACHES, float) * rates) ** _GREED
        return (1 - _EXPLORATION) * merit / merit.sum() + _EXPLORATION / len(_REACHES)

    def best_guide(self) -> Int[Array, ""]:
        """The one that has moved the chains further for its cost."""
        distances = product(self.accepted, jnp.asarray(_REACHES, float))
        costs = (self.tried.sum(axis=1) + 1) * jnp.asarray(_COSTS, float)
        return jnp.argmax(distances / costs).astype(np.int32)


class _Trial(NamedTuple):
    """What warm-up learns from a proposal."""

    step: Point
    change_of_gradient: Point
    is_used: Float[Array, "guides reaches"]
    chance_of_acceptance: Float[Array, ""]


class Langevin(Sampler):
    """Each proposal drifts along the gradient that the filter gave with the likelihood.

    That gradient stays with the chain, as its likelihood does, and the way back is judged by the
    proposal's own. So a bias in it costs acceptances, and never exactness. Drift and noise are
    balanced so that a normal posterior would accept every move, of any reach.

    A few hundred gradients tell all there is to know of a posterior that is nearly normal. So the
    second half of warm-up also tries moves that drift by the fitted normal law, and if those go
    further for their cost, no gradient is taken after it.
    """

    @eqx.filter_jit
    def start(self, length: int) -> Chains:
        # The first move visits the start, so that the gradient is compiled only once.
        mean, nothing = self.starts.mean(axis=0), jnp.full(len(self.starts), -jnp.inf, float)
        current = Position(self.starts, nothing, nothing, trees.repeat(self.key_data, len(nothing)))
        metric = Metric.first(mean, _FIRST_SCALE * self.posterior.space.scale(mean))
        blank = jnp.zeros((len(_COSTS), len(_REACHES)), float)
        memory = jnp.zeros_like(self.starts), _Tuning(metric, mean, blank, blank)
        return Chains.first(current, memory, length)

    def __call__(self, chains: Chains) -> Chains:
        key = prng.standard_key(prng.substream(self.key_data, 0, chains.step))
        (gradients, tuning), num_warmup = chains.memory, self.num_warmup
        is_warm = chains.step >= num_warmup
        on_trial = jnp.where(chains.step > num_warmup // 2, chains.step % 2, _BY_FILTER)
        guide = jnp.where(is_warm, tuning.best_guide(), on_trial)
        move = functools.partial(self._move, tuning, guide, chains.step)
        (current, gradients), accepted, trials = jax.vmap(move)(
            chains.current, gradients, jax.random.split(key, len(self.starts))
        )
        kept = 1 - 1 / _SPAN_OF_RECORD
        learned = _Tuning(
            metric=tuning.metric.learned(
                trials.step, trials.change_of_gradient, current.point, chains.step
            ),
            centre=tuning.next_centre(current.point, gradients, chains.step),
            tried=kept * tuning.tried + trials.is_used.sum(axis=0),
            accepted=kept * tuning.accepted
            + jnp.sum(trials.chance_of_acceptance[:, None, None] * trials.is_used, axis=0),
        )
        tuning = trees.where(is_warm, tuning, learned)
        return chains.moved(current, accepted, (gradients, tuning), num_warmup)

    def _move(
        self,
        tuning: _Tuning,
        guide: Int[Array, ""],
        age: Int[Array, ""],
        old: Position,
        old_gradient: Point,
        key: PRNGKeyArray,
    ) -> tuple[tuple[Position, Point], Bool[Array, ""], _Trial]:
        reach_key, normal_key, uniform_key, filter_key = jax.random.split(key, 4)
        factor, dtype = tuning.metric.factor, old.point.dtype
        choice = jax.random.categorical(reach_key, jnp.log(tuning.chances(guide)))
        reach = jnp.asarray(_REACHES, dtype)[choice]
        spread = jnp.sqrt(reach * (2 - reach))

        def drift(point: Point, gradient: Point) -> Point:
            slopes = product(gradient, factor), tuning.slope_of_normal(point)
            return reach * limited(jnp.where(guide == _BY_FILTER, *slopes))

        normals = jax.random.normal(normal_key, old.point.shape, dtype)
        step = jnp.where(age == 0, 0, drift(old.point, old_gradient) + spread * normals)
        jump = _jumps.propose(self.posterior.jumps, old.point, key, age, self.num_warmup)
        point = jnp.where(jump.is_due, jump.point, old.point + product(factor, step))
        new, new_gradient = lax.cond(
            (guide == _BY_FILTER) | (age < self.num_warmup),
            lambda: self._visit(point, filter_key),
            lambda: self._visit_plainly(point, filter_key),
        )
        normals_back = (step + drift(new.point, new_gradient)) / spread
        correction = jnp.where(
            jump.is_due, jump.correction, jnp.sum(normals**2 - normals_back**2) / 2
        )
        log_ratio = new.log_density - old.log_density + correction

        is_accepted = jnp.log(jax.random.uniform(uniform_key)) < log_ratio
        is_informative = jnp.isfinite(new.log_density - old.log_density) & ~jump.is_due
        change = product(new_gradient - old_gradient, factor)
        trial = _Trial(
            step=step,
            change_of_gradient=jnp.where(is_informative, change, jnp.nan),
            is_used=jnp.zeros_like(tuning.tried)
            .at[guide, choice]
            .set((~jump.is_due).astype(float)),
            chance_of_acceptance=jnp.nan_to_num(jnp.exp(jnp.minimum(log_ratio, 0))),
        )
        return (
            trees.where(is_accepted, (new, new_gradient), (old, old_gradient)),
            is_accepted,
            trial,
        )

    def _visit(self, point: Point, key: PRNGKeyArray) -> tuple[Position, Point]:
        with _differentiation.lenient(True):
            evaluate = jax.value_and_grad(self.posterior, has_aux=True)
            (log_density, log_likelihood), gradient = evaluate(point, key)
        position = Position.of(point, log_density, log_likelihood, key)
        return position, jnp.where(jnp.isfinite(gradient), gradient, 0)

    def _visit_plainly(self, point: Point, key: PRNGKeyArray) -> tuple[Position, Point]:
        return Position.of(point, *self.posterior(point, key), key), jnp.zeros_like(point)
