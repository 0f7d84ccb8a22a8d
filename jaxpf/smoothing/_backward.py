import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jaxpf import _differentiation, _errors
from jaxpf._jax import trees
from jaxpf._jax.derivatives import autodiff
from jaxpf._jax.random import prng
from jaxpf._jax.random.prng import KeyData
from jaxpf._model.particles import LogWeights, Particle
from jaxpf._model.state_space import blank_memory, remember
from jaxpf._model.weighted_sample import normalise
from jaxpf.gradients import AbstractGradient, Marginal
from jaxpf.resampling import Systematic
from jaxpf.smoothing import _densities
from jaxpf.smoothing._interface import AbstractSmoother, History

Indices = Int[Array, " paths"]
_PAIRS_IN_BLOCK = 2**20
_NO_PARENT = -1
_NO_GRADIENT = (
    "BackwardSampling has no gradient for a state that has no density, or whose support moves. Use "
    "Genealogy() or FixedLag(lag)."
)


class Joints(NamedTuple):
    """How a particle at time `t` is joined to a path's future, which starts at `t + 1`."""

    fit: Callable[[Int[Array, ""], Particle, PyTree], Float[Array, ""]]
    """The log-density of the future given the particle, up to a constant."""
    extended: Callable[[Int[Array, ""], PyTree, PyTree], PyTree]
    """A batch of futures, with the chosen states put first. They are `None` at the last time."""


class _Choice(NamedTuple):
    fit: Callable[[Particle, PyTree], Array]
    particles: Particle
    log_weights: LogWeights
    future: PyTree
    own: Indices


class BackwardSampling(AbstractSmoother):
    """Whole paths, each of which picks its parent anew at every step back.

    The paths do not merge as `Genealogy`'s do, but the transition needs a density. A path starts at
    its true ancestor and makes Metropolis moves among the others (Bunch and Godsill, 2013), which
    is consistent for any number of moves, and costs O(N + M) a move. Across a step whose noise is
    singular, a path keeps its true ancestor.

    Attributes:
        num_paths: M, which by default is N, or 1,000 for a Kalman filter, whose paths are exact.
        num_moves: more help when the transition is much narrower than the filter's law.
        exact: draw each parent from all N (Godsill, Doucet and West, 2004), at O(N × M) a step.
    """

    num_paths: int | None = eqx.field(static=True, default=None)
    num_moves: int = eqx.field(static=True, default=1, kw_only=True)
    exact: bool = eqx.field(static=True, default=False, kw_only=True)

    def __check_init__(self) -> None:
        _errors.check_count("num_moves", self.num_moves)
        if self.num_paths is not None:
            _errors.check_count("num_paths", self.num_paths)

    def select(
        self, key: PRNGKeyArray, history: History
    ) -> tuple[Int[Array, "time paths"], Float[Array, "time paths"]]:
        if label := _densities.part_without_density(history.model, trees.index(history.steps, 0)):
            raise ValueError(
                f"BackwardSampling needs a transition density, and {label} has none. "
                "FixedLag(lag) and Genealogy() need none."
            )
        fixed = autodiff.stop_gradient(history)
        indices = self._sample(prng.mixed_key_data(key), fixed)
        paths = jax.vmap(trees.take)(fixed.particles, indices)
        # Fisher's identity: the paths stay put, and their weights carry the derivative.
        scores = _differentiation.path_scores(history.model, history.ys, history.steps, paths)
        refused = history.log_weights[-1, :1].repeat(indices.shape[1])
        scores = autodiff.refuse_derivative(refused, _NO_GRADIENT) if scores is None else scores
        log_weights = normalise(autodiff.derivative_of(scores))
        if history.ancestors is None:
            log_weights = trees.nan_unless(jnp.all(indices != _NO_PARENT), log_weights)
        return indices, jnp.broadcast_to(log_weights, indices.shape)

    def gradient_for(self, gradient: AbstractGradient | None) -> Marginal:
        return Marginal(1, check=gradient is None or gradient.check)

    def _sample(
        self, key_data: KeyData, history: History, joints: Joints | None = None
    ) -> Int[Array, "time paths"]:
        length, size = history.log_weights.shape
        ancestors = history.ancestors if self.exact else history.lineage()
        fit, extended = joints or _joints_of_states(history)

        def body(carry: tuple[Indices, PyTree, Array], t: Array) -> tuple[PyTree, None]:
            later, future, indices = carry
            rows = history.log_weights, Particle(history.particles, history.past_states)
            log_weights, particles = trees.stored(t, lambda: trees.index(rows, t))
            if ancestors is None:
                # Only padding, whose states are NaN, may do without a parent.
                own = jnp.where(trees.any_nan(future), later, _NO_PARENT)
            else:
                own = trees.take(ancestors[t + 1], later)
            choose = _exactly if self.exact else self._by_moves
            choice = _Choice(functools.partial(fit, t), particles, log_weights, future, own)
            chosen = choose(key_data, t, choice)
            future = extended(t, trees.take(particles.state, chosen), future)
            return (chosen, future, trees.put(indices, t, chosen)), None

        end = jnp.array(length - 1)
        last, _ = _propose(key_data, end, history.log_weights[-1], self.num_paths or size)
        states = trees.take(trees.index(history.particles, -1), last)
        carry = last, extended(end, states, None), trees.repeat(last, length)
        return lax.scan(body, carry, jnp.arange(length - 1), reverse=True)[0][2]

    def _by_moves(self, key_data: KeyData, t: Int[Array, ""], choice: _Choice) -> Indices:
        fit, particles, log_weights, future, own = choice

        def move(i: Array, current: Indices) -> Indices:
            proposed, uniform = _propose(
                key_data.at[0].add(jnp.uint32(i)), t, log_weights, len(own)
            )
            both = trees.stored(t, lambda: [trees.take(particles, j) for j in (current, proposed)])
            old, new = (jax.vmap(fit)(parents, future) for parents in both)
            # NaN, from a density that is singular, rejects, and so leaves a valid genealogy.
            return jnp.where(uniform < jnp.exp(new - old), proposed, current)

        return lax.fori_loop(0, self.num_moves, move, own)


def _joints_of_states(history: History) -> Joints:
    window = max(history.model.state_memory, 1)

    def extended(t: Int[Array, ""], states: PyTree, futures: PyTree) -> PyTree:
        if futures is None:
            futures = jax.vmap(lambda x: blank_memory(x, window))(states)
        return jax.vmap(remember)(futures, states)

    return Joints(fit=functools.partial(_densities.of_future, history), extended=extended)


def _propose(
    key_data: KeyData, t: Int[Array, ""], log_weights: LogWeights, size: int
) -> tuple[Indices, Float[Array, " paths"]]:
    """Indices in proportion to the weights, with no search, and a uniform for each."""
    key_data = prng.substream(key_data, 0, t)
    key, total = prng.standard_key(key_data), jnp.ones((), float)
    pool = Systematic().ancestors_given_total(key, log_weights, total)

    def random() -> tuple[Indices, Float[Array, " paths"]]:
        counters = lax.iota(np.uint32, size)
        slots, bits = prng.threefry(key_data[0], key_data[1], jnp.ones_like(counters), counters)
        uniform = ((bits >> 8).astype(np.int32).astype(float) + 0.5) * 2.0**-24
        return lax.rem(slots, np.uint32(len(pool))).astype(np.int32), uniform

    slots, uniform = trees.stored(t, random)
    return trees.take(pool, slots), uniform


def _exactly(key_data: KeyData, t: Int[Array, ""], choice: _Choice) -> Indices:
    fit, particles, log_weights, future, own = choice

    def one(row: tuple[PyTree, Array, PRNGKeyArray]) -> Array:
        future, own, key = row
        logits = log_weights + jax.vmap(lambda particle: fit(particle, future))(particles)
        logits = jnp.where(log_weights == -jnp.inf, -jnp.inf, logits)
        chosen = jax.random.categorical(key, logits).astype(own.dtype)
        return jnp.where(jnp.isfinite(jnp.max(logits)), chosen, own)

    block = min(max(_PAIRS_IN_BLOCK // len(log_weights), 1), len(own))
    keys = prng.particle_keys(prng.substream(key_data, 0, t), len(own))
    return lax.map(one, (future, own, keys), batch_size=block)
