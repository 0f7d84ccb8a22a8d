"""One iteration of several Langevin chains, on a noisy log-density and a noisy gradient."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxpf import _differentiation
from jaxpf._jax import prng, trees
from jaxpf._jax.prng import Words
from jaxpf._model.linear_gaussian import product
from jaxpf.inference._shared.unconstrained_space import Point
from jaxpf.inference.mcmc._chains import Chains, Position, Sizes
from jaxpf.inference.mcmc._metric import Metric
from jaxpf.inference.mcmc._posterior import Posterior

# How far a move goes towards a normal posterior's mode. At 1 it is an independent draw.
_REACHES = np.array([1, 0.7, 0.45, 0.25, 0.1, 0.02])
# A reach is chosen in proportion to this power of how far it has moved the chains.
_GREED = 4
# The share of moves whose reach is chosen blindly: the tails may need one that the bulk does not.
_EXPLORATION = 0.15
# The record of each reach spans about this many iterations, in which the metric changes little.
_SPAN_OF_RECORD = 100
# In standard deviations beyond √parameters, which is the gradient's usual length.
_MAX_SURPLUS_OF_DRIFT = 3.0
# Of a change that is large but not absurd.
_FIRST_SCALE = 0.1


class _Tuning(NamedTuple):
    metric: Metric
    tried: Float[Array, " reaches"]
    accepted: Float[Array, " reaches"]

    def chances(self) -> Float[Array, " reaches"]:
        # One imagined acceptance, so that a reach that is out of use gets another try.
        merit = (jnp.asarray(_REACHES, float) * (self.accepted + 1) / (self.tried + 2)) ** _GREED
        return (1 - _EXPLORATION) * merit / merit.sum() + _EXPLORATION / len(_REACHES)


class _Trial(NamedTuple):
    """What warm-up learns from a proposal."""

    step: Point
    change_of_gradient: Point
    is_used: Float[Array, " reaches"]
    chance_of_acceptance: Float[Array, ""]


class Langevin(eqx.Module):
    """Each proposal drifts along the gradient that the filter gave with the likelihood.

    That gradient stays with the chain, as its likelihood does, and the way back is judged by the
    proposal's own. So a bias in it costs acceptances, and never exactness. Drift and noise are
    balanced so that a normal posterior would accept every move, of any reach.
    """

    posterior: Posterior
    words: Words
    sizes: Sizes = eqx.field(static=True)

    @eqx.filter_jit
    def start(self) -> Chains:
        # The first move visits the start, so that the gradient is compiled only once.
        space, nothing = self.posterior.space, jnp.full((), -jnp.inf, float)
        point, blank = space.start(), jnp.zeros(len(_REACHES), float)
        current, gradients = trees.repeat(
            (Position(point, nothing, nothing, self.words), jnp.zeros_like(point)),
            self.sizes.num_chains,
        )
        tuning = _Tuning(Metric.first(point, _FIRST_SCALE * space.scale(point)), blank, blank)
        return Chains.first(current, (gradients, tuning), self.sizes.num_samples)

    def __call__(self, chains: Chains) -> Chains:
        key = prng.standard_key(prng.substream(self.words, 0, chains.step))
        gradients, tuning = chains.memory
        (current, gradients), accepted, trials = jax.vmap(self._move, (0, 0, 0, None, None))(
            *(chains.current, gradients, jax.random.split(key, self.sizes.num_chains)),
            *(tuning, chains.step == 0),
        )
        kept = 1 - 1 / _SPAN_OF_RECORD
        learned = _Tuning(
            metric=tuning.metric.learned(
                trials.step, trials.change_of_gradient, current.point, chains.step
            ),
            tried=kept * tuning.tried + trials.is_used.sum(axis=0),
            accepted=kept * tuning.accepted + product(trials.chance_of_acceptance, trials.is_used),
        )
        tuning = trees.where(chains.step < self.sizes.num_warmup, learned, tuning)
        return chains.moved(current, accepted, (gradients, tuning), self.sizes.num_warmup)

    def _move(
        self,
        old: Position,
        old_gradient: Point,
        key: PRNGKeyArray,
        tuning: _Tuning,
        is_first: Bool[Array, ""],
    ) -> tuple[tuple[Position, Point], Bool[Array, ""], _Trial]:
        reach_key, normal_key, uniform_key, filter_key = jax.random.split(key, 4)
        factor, dtype = tuning.metric.factor, old.point.dtype
        choice = jax.random.categorical(reach_key, jnp.log(tuning.chances()))
        reach = jnp.asarray(_REACHES, dtype)[choice]
        spread = jnp.sqrt(reach * (2 - reach))

        normals = jax.random.normal(normal_key, old.point.shape, dtype)
        old_slope = product(old_gradient, factor)
        step = jnp.where(is_first, 0, reach * _limited(old_slope) + spread * normals)
        new, new_gradient = self._visit(old.point + product(factor, step), filter_key)
        new_slope = product(new_gradient, factor)
        normals_back = (step + reach * _limited(new_slope)) / spread
        log_ratio = new.log_density - old.log_density + jnp.sum(normals**2 - normals_back**2) / 2

        is_accepted = jnp.log(jax.random.uniform(uniform_key)) < log_ratio
        is_informative = jnp.isfinite(new.log_density - old.log_density)
        trial = _Trial(
            step=step,
            change_of_gradient=jnp.where(is_informative, new_slope - old_slope, jnp.nan),
            is_used=jax.nn.one_hot(choice, len(_REACHES), dtype=float),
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


def _limited(slope: Point) -> Point:
    """A steep tail would throw every proposal far past the mode."""
    limit = len(slope) ** 0.5 + _MAX_SURPLUS_OF_DRIFT
    return slope / jnp.maximum(1, jnp.linalg.norm(slope) / limit)
