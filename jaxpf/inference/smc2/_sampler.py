"""The recursion of SMC²: weight by each observation, and resample and move when that is due."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxpf._jax import prng, trees
from jaxpf._jax.prng import Words
from jaxpf._model.particles import LogWeights
from jaxpf._model.weighted_sample import normalise
from jaxpf.inference._shared import population, population_moves
from jaxpf.inference._shared.population import Members, Points, Power
from jaxpf.inference._shared.population_moves import Moves
from jaxpf.inference.smc2._filters import Filters, with_new_keys
from jaxpf.inference.smc2._prior_draws import draw_points

S = TypeVar("S")

# Moves go on until they leave a correlation of about 0.2, and have failed if it stays above 0.75.
_ENOUGH_TRAVEL, _LEAST_TRAVEL = 1.5, 0.3
# Enough for a random walk in about twenty dimensions.
_MAX_SWEEPS = 50
# Below this rate, ask whether the filter's noise is the cause.
_LOW_ACCEPTANCE = 0.2
# It is, if a move that goes nowhere is accepted less often than this. The log-likelihood then has
# a standard error above 1.3.
_LOW_ACCEPTANCE_AT_REST = 0.35
_PRIOR_STREAM, _FILTER_STREAM, _MOVE_STREAM = range(3)
_SWEEP_PURPOSE, _NEW_KEYS_PURPOSE, _NOISE_PURPOSE = range(2, 5)


class Row(NamedTuple):
    """What is kept of one observation or, with a leading axis, of all."""

    points: Points
    log_weights: LogWeights
    increment: Float[Array, ""]
    acceptance_rate: Float[Array, ""]


class Stage(NamedTuple):
    """The population, with the observation at time `t` taken in up to a power."""

    t: Int[Array, ""]
    members: Members
    log_weights: LogWeights
    power: Power
    increment: Float[Array, ""]
    acceptance_rate: Float[Array, ""]
    num_moves: Int[Array, ""]
    is_mixed: Bool[Array, ""]
    nan_share: Float[Array, ""]

    @property
    def has_failed(self) -> Bool[Array, ""]:
        return ~jnp.isfinite(self.increment)

    @property
    def is_due(self) -> Bool[Array, ""]:
        return (self.power < 1) & ~self.has_failed

    def row(self) -> Row:
        return Row(self.members.points, self.log_weights, self.increment, self.acceptance_rate)


class Run(eqx.Module):
    """The state between observations, when `step` of them have been taken in whole."""

    step: Int[Array, ""]
    stage: Stage
    rows: Row
    num_particles: int | None = eqx.field(static=True)


class _TooNoisy(Exception):
    """The moves need more state particles."""


@dataclasses.dataclass(frozen=True)
class Sampler:
    """Python that calls a few compiled pieces, so that Ctrl-C is heard between any two sweeps.

    Attributes:
        larger: the next number of state particles, or `None` if there may be no more.
    """

    filters: Filters
    words: Words
    num_samples: int
    larger: Callable[[int | None], int | None]

    def start(self, num_particles: int | None) -> Run:
        filters = self.filters.with_particles(num_particles)
        key, t = self._key(_PRIOR_STREAM, num_particles), jnp.zeros((), np.int32)
        points, is_inside = draw_points(filters.space, filters.prior, key, self.num_samples)
        if not trees.is_traced(is_inside) and not is_inside.any():
            raise ValueError(
                "No draw from the prior meets the constraints of the parameters. Give each a prior "
                "on its own range, such as LogNormal if it is positive, or Dirichlet on a simplex."
            )
        members = filters.run(points, self._key(_FILTER_STREAM, num_particles), t)
        return Run(t, *_first(members, is_inside, trees.length(filters.series)), num_particles)

    def __call__(self, run: Run) -> Run:
        """Takes in observations, up to and including the next that calls for moves."""
        filters = self.filters.with_particles(run.num_particles)
        stage, rows = _until_due(filters, run)
        try:
            stage = _while(lambda s: s.is_due, lambda s: self._move(filters, s), stage)
        except _TooNoisy:
            # Exchanging the filters in place would weight each member by a ratio of two noisy
            # likelihoods, just when the noise is at its worst.
            return self.start(self.larger(run.num_particles))
        return Run(stage.t + 1, stage, _written(rows, stage), run.num_particles)

    def _move(self, filters: Filters, stage: Stage) -> Stage:
        size = getattr(filters.pf, "num_particles", None)

        def sweep(moves: Moves) -> Moves:
            proposal = population_moves.propose(moves)
            new = filters.run(proposal.points, moves.key(_SWEEP_PURPOSE), stage.t)
            return population_moves.settle(moves, proposal, new)

        key = jax.random.fold_in(self._key(_MOVE_STREAM, size), stage.num_moves)
        moves = population_moves.resample(stage.members, stage.log_weights, stage.power, key)
        if not trees.is_traced(moves) and self.larger(size):
            moves = sweep(moves)
            if moves.acceptance_rate < _LOW_ACCEPTANCE and _is_noisy(filters, moves, stage):
                raise _TooNoisy
        return _after_moves(stage, _while(_should_go_on, sweep, moves))

    def _key(self, stream: int, num_particles: int | None) -> PRNGKeyArray:
        return prng.standard_key(prng.substream(self.words, stream, num_particles or 0))


def _while(is_due: Callable[[S], Bool[Array, ""]], body: Callable[[S], S], state: S) -> S:
    if trees.is_traced(state):
        return lax.while_loop(is_due, body, state)
    while is_due(state):
        state = body(state)
    return state


def _is_noisy(filters: Filters, moves: Moves, stage: Stage) -> bool:
    again = filters.run(moves.members.points, moves.key(_NOISE_PURPOSE), stage.t)
    log_ratios = again.log_density(moves.power) - moves.members.log_density(moves.power)
    return bool(np.mean(np.exp(np.minimum(log_ratios, 0))) < _LOW_ACCEPTANCE_AT_REST)


@jax.jit
def _should_go_on(moves: Moves) -> Bool[Array, ""]:
    is_short = population_moves.travel(moves).least < _ENOUGH_TRAVEL
    return is_short & (moves.num_sweeps < _MAX_SWEEPS)


@eqx.filter_jit
def _first(members: Members, is_inside: Bool[Array, " n"], length: int) -> tuple[Stage, Row]:
    zero, count = jnp.zeros((), float), jnp.zeros((), np.int32)
    stage = Stage(
        t=count,
        members=members,
        log_weights=normalise(jnp.where(is_inside, zero, -jnp.inf)),
        power=zero,
        increment=zero,
        acceptance_rate=zero + jnp.nan,
        num_moves=count,
        is_mixed=jnp.array(True),
        nan_share=zero,
    )
    # Rows that a failure leaves unwritten have no weight, and add nothing to the evidence.
    blank = stage.row()._replace(log_weights=jnp.full_like(stage.log_weights, -jnp.inf))
    return stage, trees.repeat(blank, length)


@eqx.filter_jit
def _until_due(filters: Filters, run: Run) -> tuple[Stage, Row]:
    def take_in(carry: tuple[Array, Stage, Row]) -> tuple[Array, Stage, Row]:
        t, stage, rows = carry
        # At the start, the filters have already seen their observation.
        members = lax.cond(t > 0, lambda: filters.advance(stage.members, t), lambda: stage.members)
        stage = _observed(stage._replace(t=t, members=members))
        return t + 1, stage, _written(rows, stage)

    def may_go_on(carry: tuple[Array, Stage, Row]) -> Bool[Array, ""]:
        t, stage, _ = carry
        is_whole = (stage.power == 1) & ~stage.has_failed
        return (t < trees.length(filters.series)) & (is_whole | (t == run.step))

    return lax.while_loop(may_go_on, take_in, (run.step, run.stage, run.rows))[1:]


def _observed(stage: Stage) -> Stage:
    zero, log_factor = jnp.zeros((), float), stage.members.log_factor
    is_faulty = jnp.isnan(log_factor) | (log_factor == jnp.inf)
    lost = jnp.sum(jnp.where(is_faulty, jnp.exp(stage.log_weights), 0))
    stage = _raised(stage._replace(power=zero, increment=zero, acceptance_rate=zero + jnp.nan))
    return stage._replace(
        increment=jnp.where(stage.has_failed & (lost > 0), jnp.nan, stage.increment),
        nan_share=stage.nan_share + (1 - stage.nan_share) * lost,
    )


def _raised(stage: Stage) -> Stage:
    log_factor = stage.members.log_factor
    power = population.next_power(stage.log_weights, log_factor, stage.power)
    log_weights, gain = population.reweighted(stage.log_weights, log_factor, power - stage.power)
    return stage._replace(log_weights=log_weights, power=power, increment=stage.increment + gain)


@jax.jit
def _after_moves(stage: Stage, moves: Moves) -> Stage:
    is_mixed = (population_moves.travel(moves).least >= _LEAST_TRAVEL) & ~moves.has_collapsed
    moved = stage._replace(
        members=with_new_keys(moves.members, moves.key(_NEW_KEYS_PURPOSE)),
        log_weights=population.equal_weights(len(stage.log_weights)),
        acceptance_rate=moves.acceptance_rate,
        num_moves=stage.num_moves + 1,
        is_mixed=stage.is_mixed & is_mixed,
    )
    return _raised(moved)


@jax.jit
def _written(rows: Row, stage: Stage) -> Row:
    return trees.put(rows, stage.t, stage.row())
