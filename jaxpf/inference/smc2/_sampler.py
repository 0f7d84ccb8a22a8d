"""The recursion of SMC²: weight by each observation, and resample and move when that is due."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxpf._jax import trees
from jaxpf._jax.random import prng
from jaxpf._jax.random.prng import KeyData
from jaxpf._model.particles import Cloud, LogWeights, Parents
from jaxpf._smc import core
from jaxpf._smc.core import Outcome
from jaxpf.filters._shared.state import FilterState
from jaxpf.inference._shared import population, population_moves, rounding
from jaxpf.inference._shared.population import Members, Points, Power, Tempering
from jaxpf.inference._shared.population_moves import FIRST_FREE_STREAM, Moves
from jaxpf.inference.smc2._filters import Filters, with_new_keys
from jaxpf.inference.smc2._prior_draws import Draws, draw_points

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
_SWEEP_STREAM, _NEW_KEYS_STREAM, _NOISE_STREAM = range(FIRST_FREE_STREAM, FIRST_FREE_STREAM + 3)


class Row(NamedTuple):
    """What is kept of one observation or, with a leading axis, of all."""

    points: Points
    log_weights: LogWeights
    increment: Float[Array, ""]
    acceptance_rate: Float[Array, ""]


class Stage(NamedTuple):
    """The population, with the observation at time `t` taken in up to a power."""

    t: Int[Array, ""]
    cloud: Cloud
    """Its particles are the members, and the states of their filters."""
    power: Power
    increment: Float[Array, ""]
    acceptance_rate: Float[Array, ""]
    num_moves: Int[Array, ""]
    is_mixed: Bool[Array, ""]
    nan_share: Float[Array, ""]

    @property
    def members(self) -> Members:
        return self.cloud.particles[0]  # pyright: ignore[reportReturnType]

    @property
    def has_failed(self) -> Bool[Array, ""]:
        return ~jnp.isfinite(self.increment)

    @property
    def is_due(self) -> Bool[Array, ""]:
        return (self.power < 1) & ~self.has_failed

    def row(self) -> Row:
        return Row(
            self.members.points, self.cloud.log_weights(), self.increment, self.acceptance_rate
        )


class Run(eqx.Module):
    """The state between observations, when `step` of them have been taken in whole.

    Checkpoints store the fields of its parts by name.
    """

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
    key_data: KeyData
    num_samples: int
    larger: Callable[[int | None], int | None]

    def start(self, num_particles: int | None) -> Run:
        filters = self.filters.with_particles(num_particles)
        key, t = prng.standard_key(self._stream(_PRIOR_STREAM, num_particles)), jnp.int32(0)
        draws = draw_points(filters.space, key, self.num_samples)
        # Draws are made again with each number of particles, and once is enough to warn.
        if not trees.is_traced(draws) and filters.likelihood is self.filters.likelihood:
            rounding.report_first_draws("smc2", filters.space, draws.points)
        particles = filters.run(draws.points, self._stream(_FILTER_STREAM, num_particles), t)
        stage, rows = _first(particles, draws, trees.length(filters.likelihood.series))
        return Run(stage.t, stage, rows, num_particles)

    def __call__(self, run: Run) -> Run:
        """Takes in observations, up to and including the next that calls for moves."""
        filters = self.filters.with_particles(run.num_particles)

        def move(carry: tuple[Stage, Row]) -> tuple[Stage, Row]:
            stage, rows = carry
            return _observe(filters, self._move(filters, stage), rows, stage.t)

        carry = _observe(filters, run.stage, run.rows, jnp.int32(trees.length(run.rows) - 1))
        try:
            stage, rows = _while(lambda carry: carry[0].is_due, move, carry)
        except _TooNoisy:
            # Exchanging the filters in place would weight each member by a ratio of two noisy
            # likelihoods, just when the noise is at its worst.
            return self.start(self.larger(run.num_particles))
        return Run(stage.t + 1, stage, rows, run.num_particles)

    def _move(self, filters: Filters, stage: Stage) -> Stage:
        size = filters.likelihood.num_particles or None

        def sweep(carry: tuple[Moves, FilterState]) -> tuple[Moves, FilterState]:
            moves, states = carry
            proposal = population_moves.propose(moves)
            new, new_states = filters.run(proposal.points, moves.stream(_SWEEP_STREAM), stage.t)
            moves, is_accepted = population_moves.settle(moves, proposal, new)
            return moves, _where(is_accepted, new_states, states)

        def rejuvenate(parents: Parents) -> tuple[PyTree, Moves]:
            members, states = parents.particles
            moves = population_moves.start(members, stage.power, stage.cloud.ess, key)
            if not trees.is_traced(moves) and self.larger(size):
                moves, states = sweep((moves, states))
                if moves.acceptance_rate < _LOW_ACCEPTANCE and _is_noisy(filters, moves, stage):
                    raise _TooNoisy
            moves, states = _while(lambda carry: _should_go_on(carry[0]), sweep, (moves, states))
            return (moves.members, with_new_keys(states, moves.stream(_NEW_KEYS_STREAM))), moves

        key = prng.standard_key(self._stream(_MOVE_STREAM, size))
        key = jax.random.fold_in(key, stage.num_moves)
        select = functools.partial(population_moves.resample, key)
        return _after_moves(
            stage, core.step(Tempering(stage.power), stage.cloud, select, rejuvenate)
        )

    def _stream(self, stream: int, num_particles: int | None) -> KeyData:
        return prng.substream(self.key_data, stream, num_particles or 0)


_where = jax.jit(trees.where)


def _while(is_due: Callable[[S], Bool[Array, ""]], body: Callable[[S], S], state: S) -> S:
    if trees.is_traced(state):
        return lax.while_loop(is_due, body, state)
    while is_due(state):
        state = body(state)
    return state


def _is_noisy(filters: Filters, moves: Moves, stage: Stage) -> bool:
    again, _ = filters.run(moves.members.points, moves.stream(_NOISE_STREAM), stage.t)
    log_ratios = again.log_density(moves.power) - moves.members.log_density(moves.power)
    return bool(np.mean(np.exp(np.minimum(log_ratios, 0))) < _LOW_ACCEPTANCE_AT_REST)


@jax.jit
def _should_go_on(moves: Moves) -> Bool[Array, ""]:
    is_short = population_moves.travel(moves).least < _ENOUGH_TRAVEL
    return is_short & (moves.num_sweeps < _MAX_SWEEPS)


@eqx.filter_jit
def _first(particles: PyTree, draws: Draws, length: int) -> tuple[Stage, Row]:
    zero, count = jnp.zeros((), float), jnp.zeros((), np.int32)
    stage = Stage(
        t=count,
        cloud=Cloud.of(particles, jnp.where(draws.is_inside, zero, -jnp.inf)),
        power=zero,
        increment=zero,
        acceptance_rate=zero + jnp.nan,
        num_moves=count,
        is_mixed=draws.is_mixed,
        nan_share=zero,
    )
    # Rows that a failure leaves unwritten have no weight, and add nothing to the evidence.
    blank = stage.row()._replace(log_weights=jnp.full(len(draws.points), -jnp.inf, float))
    stage = _booked(stage, core.step(Tempering(zero), stage.cloud, Cloud.kept))
    return stage, trees.put(trees.repeat(blank, length), 0, stage.row())


@eqx.filter_jit
def _observe(filters: Filters, stage: Stage, rows: Row, last: Int[Array, ""]) -> tuple[Stage, Row]:
    """Keeps this stage, and goes on to later observations up to `last`, until moves are due."""

    def may_go_on(carry: tuple[Stage, Row]) -> Bool[Array, ""]:
        stage = carry[0]
        return (stage.power == 1) & ~stage.has_failed & (stage.t < last)

    def observe(carry: tuple[Stage, Row]) -> tuple[Stage, Row]:
        (stage, rows), zero = carry, jnp.zeros((), float)
        members, states = stage.cloud.particles
        particles = filters.advance(members, states, stage.t + 1)
        cloud = dataclasses.replace(stage.cloud, particles=particles)
        stage = stage._replace(t=stage.t + 1, increment=zero, acceptance_rate=zero + jnp.nan)
        stage = _booked(stage, core.step(Tempering(zero), cloud, Cloud.kept))
        return stage, trees.put(rows, stage.t, stage.row())

    return lax.while_loop(may_go_on, observe, (stage, trees.put(rows, stage.t, stage.row())))


def _booked(stage: Stage, outcome: Outcome[Tempering]) -> Stage:
    gain, lost = population.gain(outcome), outcome.model.nan_share
    return stage._replace(
        cloud=outcome.cloud,
        power=outcome.model.next_power,
        increment=jnp.where((gain == -jnp.inf) & (lost > 0), jnp.nan, stage.increment + gain),
        nan_share=stage.nan_share + (1 - stage.nan_share) * lost,
    )


@jax.jit
def _after_moves(stage: Stage, outcome: Outcome[Tempering]) -> Stage:
    moves: Moves = outcome.report
    is_mixed = (population_moves.travel(moves).least >= _LEAST_TRAVEL) & ~moves.has_collapsed
    return _booked(stage, outcome)._replace(
        acceptance_rate=moves.acceptance_rate,
        num_moves=stage.num_moves + 1,
        is_mixed=stage.is_mixed & is_mixed,
    )
