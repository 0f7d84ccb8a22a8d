"""Draws from the prior of a model's parameters, cut to their constraints."""

import functools
from collections.abc import Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int, PRNGKeyArray, PyTree

from jaxpf._jax import trees
from jaxpf._model.particles import Cloud, Parents
from jaxpf._smc import core
from jaxpf.distributions._reading.kinds import Distribution, shape_of
from jaxpf.distributions._reading.masked import hidden_by_masks
from jaxpf.inference._shared import population_moves
from jaxpf.inference._shared.population import Members, Points, Power, Tempering
from jaxpf.inference._shared.population_moves import Moves
from jaxpf.inference._shared.prior import PriorSpace
from jaxpf.inference._shared.unconstrained_space import Point

# With fewer of the draws inside the constraints, they are made by tempering.
_LEAST_SHARE_INSIDE = 0.5
# No filter runs, so the moves can go on until they leave no correlation. They have failed if it
# stays above 0.4.
_ENOUGH_TRAVEL, _LEAST_TRAVEL = 5.0, 0.9
_MAX_SWEEPS = 500


class Draws(NamedTuple):
    points: Points
    is_inside: Bool[Array, " n"]
    """The others count for nothing."""
    is_mixed: Bool[Array, ""]


class _Stage(NamedTuple):
    number: Int[Array, ""]
    cloud: Cloud
    """Draws at `power`, with the weights that take them to `next_power`."""
    power: Power
    next_power: Power
    is_mixed: Bool[Array, ""]


def check_drawable(prior: Mapping[str, Distribution]) -> None:
    for name, law in prior.items():
        if hidden_by_masks(law) is not None or shape_of(law) is None:
            raise ValueError(
                f"smc2 starts from draws of the prior, and that of {name!r} is flat or has no "
                "`sample`. The evidence needs a proper prior. Give one, or use pmmh."
            )


def draw_points(space: PriorSpace, key: PRNGKeyArray, size: int) -> Draws:
    """By rejection or, if the constraints hold too little of the prior for that, by tempering."""
    if space.log_factor is not None:
        return _by_tempering(space, key, size)
    direct, is_enough = _by_rejection(space, key, size)
    if trees.is_traced(is_enough):
        return lax.cond(is_enough, lambda: direct, lambda: _by_tempering(space, key, size))
    return direct if is_enough else _by_tempering(space, key, size)


@eqx.filter_jit
def _by_rejection(space: PriorSpace, key: PRNGKeyArray, size: int) -> tuple[Draws, Bool[Array, ""]]:
    points = jax.vmap(space.joint().draw)(jax.random.split(key, size))
    is_drawn = ~jnp.isnan(points).any(axis=1)
    points = jnp.where(is_drawn[:, None], points, space.start()[None])
    is_inside = is_drawn & (jax.vmap(space.log_prior)(points) > -jnp.inf)
    is_enough = jnp.mean(is_drawn.astype(float)) >= _LEAST_SHARE_INSIDE
    return Draws(points, is_inside, jnp.array(True)), is_enough


@eqx.filter_jit
def _by_tempering(space: PriorSpace, key: PRNGKeyArray, size: int) -> Draws:
    """From Laplace laws around the model's values. The cut prior's mass need not be known."""
    centre = space.start()
    scale = space.scale(centre)
    start_key, key = jax.random.split(jax.random.fold_in(key, size))

    @jax.vmap
    def evaluate(point: Point) -> Members:
        log_base = -jnp.sum(jnp.abs(point - centre) / scale)
        return Members(point, log_base, space.log_prior(point) - log_base)

    def sweep(moves: Moves) -> Moves:
        proposal = population_moves.propose(moves)
        return population_moves.settle(moves, proposal, evaluate(proposal.points))[0]

    def is_short(moves: Moves) -> Bool[Array, ""]:
        distance = population_moves.travel(moves).least
        return (distance < _ENOUGH_TRAVEL) & (moves.num_sweeps < _MAX_SWEEPS)

    def advance(stage: _Stage) -> _Stage:
        own_key, power = jax.random.fold_in(key, stage.number), stage.next_power

        def rejuvenate(parents: Parents) -> tuple[PyTree, Moves]:
            moves = population_moves.start(parents.particles[0], power, stage.cloud.ess, own_key)
            moves = lax.while_loop(is_short, sweep, moves)
            return (moves.members, None), moves

        select = functools.partial(population_moves.resample, own_key)
        new = core.step(Tempering(power), stage.cloud, select, rejuvenate)
        has_travelled = population_moves.travel(new.report).least >= _LEAST_TRAVEL
        is_mixed = stage.is_mixed & has_travelled & ~new.report.has_collapsed
        return _Stage(stage.number + 1, new.cloud, power, new.model.next_power, is_mixed)

    # The model's own values are in the prior, so one member at least has a weight.
    offsets = jax.random.laplace(start_key, (size, len(centre)), float).at[0].set(0)
    members, zero = evaluate(centre[None] + scale[None] * offsets), jnp.zeros((), float)
    first = core.step(Tempering(zero), None, lambda _: Parents.equal((members, None), size))
    stage = _Stage(jnp.int32(0), first.cloud, zero, first.model.next_power, jnp.array(True))
    stage = lax.while_loop(lambda stage: stage.power < 1, advance, stage)
    return Draws(stage.cloud.particles[0].points, jnp.ones(size, bool), stage.is_mixed)
