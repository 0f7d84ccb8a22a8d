"""Leads draws from the prior to near the posterior, by raising the likelihood to a growing power.

The last step is left to `importance_sample`, for which these draws are a proposal like any other.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from jaxpf import _errors
from jaxpf._jax.derivatives import autodiff
from jaxpf._jax.random import prng
from jaxpf._jax.random.prng import KeyData
from jaxpf._model.particles import Cloud, Parents
from jaxpf._smc import core
from jaxpf.distributions._reading.factorised import Law, inspect
from jaxpf.distributions._reading.kinds import is_discrete, is_numpyro
from jaxpf.distributions._unconstrained.joint import Joint
from jaxpf.inference._shared import population, population_moves, rounding
from jaxpf.inference._shared.population import Members, Points, Power, Tempering
from jaxpf.inference._shared.population_moves import FIRST_FREE_STREAM, Moves
from jaxpf.inference._shared.progress_loop import Loop
from jaxpf.inference.importance import _hamiltonian, _mode_jumps
from jaxpf.proposals._importance.interface import FreeTarget, Point, Target

# Moves go on until they leave a correlation of about 0.05, and have failed if it stays above 0.4.
_ENOUGH_TRAVEL, _LEAST_TRAVEL = 3.0, 0.9
# By then, members that mix within their modes have done so, and will not pass between them.
_SWEEPS_TO_CROSS = 20
# Enough for a random walk in about thirty dimensions.
_MAX_SWEEPS = 200
# The bar counts hundredths of the way, on a scale that is even in the logarithm of the power.
_WHOLE_WAY = 100
# Points, proposals, noise, momenta and gradients.
_COPIES_OF_POINTS = 12
_PRIOR_STREAM, _MOVE_STREAM = range(2)
_HAMILTONIAN_STREAM, _JUMP_STREAM = range(FIRST_FREE_STREAM, FIRST_FREE_STREAM + 2)


class Tempered(NamedTuple):
    """Draws from `prior × likelihood ** power`, with the log of that density, normalised."""

    points: Points
    log_densities: Float[Array, " n"]
    is_mixed: Bool[Array, ""]


class _Stage(NamedTuple):
    step: Int[Array, ""]
    """For the progress bar. It reaches `_WHOLE_WAY` when one more stage would end at 1."""
    number: Int[Array, ""]
    cloud: Cloud
    """Draws at `power`, with the weights that take them to `next_power`."""
    power: Power
    next_power: Power
    first_power: Power
    log_evidence: Float[Array, ""]
    gain: Float[Array, ""]
    """What `next_power` adds to the log-evidence."""
    step_size: Float[Array, ""]
    is_mixed: Bool[Array, ""]


class _Tempering(eqx.Module):
    log_likelihood: Callable[[PyTree], Array]
    prior: PyTree
    key_data: KeyData

    @eqx.filter_jit
    def start(self, size: int) -> _Stage:
        points = self.free_target().prior_points(self._key(_PRIOR_STREAM), size)
        points = lax.stop_gradient(points)
        members = jax.vmap(self._evaluator(points))(points)
        zero, count = jnp.zeros((), float), jnp.zeros((), np.int32)
        first = core.step(Tempering(zero), None, lambda _: Parents.equal((members, None), size))
        power = first.model.next_power
        # A likelihood that is NaN, infinite or nowhere positive is for the last step to report.
        top = jnp.max(members.log_factor)
        return _Stage(
            step=jnp.where(jnp.isfinite(top) & (power < 1), count, _WHOLE_WAY),
            number=count,
            cloud=first.cloud,
            power=zero,
            next_power=power,
            first_power=power,
            log_evidence=zero,
            gain=population.gain(first),
            step_size=zero + _hamiltonian.MAX_STEP_SIZE,
            is_mixed=jnp.array(True),
        )

    @eqx.filter_jit
    def __call__(self, stage: _Stage) -> _Stage:
        key, power = jax.random.fold_in(self._key(_MOVE_STREAM), stage.number), stage.next_power

        def rejuvenate(parents: Parents) -> tuple[PyTree, tuple[Moves, Array]]:
            moves = population_moves.start(parents.particles[0], power, stage.cloud.ess, key)
            moves, step_size = self._spread(moves, stage.step_size)
            return (moves.members, None), (moves, step_size)

        select = functools.partial(population_moves.resample, key)
        outcome = core.step(Tempering(power), stage.cloud, select, rejuvenate)
        (moves, step_size), next_power = outcome.report, outcome.model.next_power
        has_travelled = population_moves.travel(moves).in_density >= _LEAST_TRAVEL
        way = (_WHOLE_WAY - 1) * (1 - jnp.log(next_power) / jnp.log(stage.first_power))
        return stage._replace(
            step=jnp.where(next_power < 1, way.astype(np.int32), _WHOLE_WAY),
            number=stage.number + 1,
            cloud=outcome.cloud,
            power=power,
            next_power=next_power,
            log_evidence=stage.log_evidence + stage.gain,
            gain=population.gain(outcome),
            step_size=step_size,
            is_mixed=stage.is_mixed & has_travelled & ~moves.has_collapsed,
        )

    @eqx.filter_jit
    def finish(self, stage: _Stage) -> Tempered:
        members = stage.cloud.particles[0]
        log_factor = jnp.where(stage.power > 0, stage.power * members.log_factor, 0)
        log_densities = members.log_base + (log_factor - stage.log_evidence)
        return Tempered(members.points, log_densities, stage.is_mixed)

    @eqx.filter_jit
    def log_likelihoods(self, points: Points) -> Float[Array, " n"]:
        return jax.vmap(self._evaluator(points))(points).log_factor

    def joint(self) -> Joint:
        return self.free_target().joint

    def free_target(self) -> FreeTarget:
        return FreeTarget(Target(self.log_likelihood, Law(self.prior, "importance_sample.prior")))

    def _spread(self, moves: Moves, step_size: Array) -> tuple[Moves, Array]:
        points = moves.members.points
        evaluate = self._evaluator(points)
        has_gradient = _hamiltonian.has_gradient(evaluate, points[0])
        mixtures = _mode_jumps.fit_halves(points) if _mode_jumps.can_fit(points) else None

        def sweep(carry: tuple[Moves, Array]) -> tuple[Moves, Array]:
            moves, step_size = carry
            if has_gradient:
                moves, step_size = _hamiltonian.move(
                    evaluate, moves, step_size, _HAMILTONIAN_STREAM
                )
            if mixtures is not None:
                moves = _mode_jumps.move(evaluate, moves, mixtures, _JUMP_STREAM)
            proposal = population_moves.propose(moves)
            new = jax.vmap(evaluate)(proposal.points)
            return population_moves.settle(moves, proposal, new)[0], step_size

        def should_go_on(carry: tuple[Moves, Array]) -> Bool[Array, ""]:
            travel, count = population_moves.travel(carry[0]), carry[0].num_sweeps
            may_cross = count < (_SWEEPS_TO_CROSS if has_gradient else _MAX_SWEEPS)
            distance = jnp.where(may_cross, travel.least, travel.in_density)
            return (distance < _ENOUGH_TRAVEL) & (count < _MAX_SWEEPS)

        return lax.while_loop(should_go_on, sweep, (moves, step_size))

    def _evaluator(self, points: Points) -> Callable[[Point], Members]:
        """It has no derivative in whatever the prior and the likelihood close over."""
        free = self.free_target()

        def evaluate(point: Point) -> Members:
            log_likelihood = free.target.log_likelihood(free.value_at(point))
            return Members(points=point, log_base=free.log_prior(point), log_factor=log_likelihood)

        converted, closed_over = jax.closure_convert(evaluate, points[0])
        closed_over = autodiff.stop_gradient(closed_over)
        return lambda point: converted(point, *closed_over)

    def _key(self, stream: int) -> PRNGKeyArray:
        return prng.standard_key(prng.substream(self.key_data, stream))


def temper(
    log_likelihood: Callable[[PyTree], Array],
    prior: PyTree,
    key: PRNGKeyArray,
    size: int,
    max_bytes: float,
    progress: bool,
) -> Tempered:
    """Adaptive tempering (Del Moral, Doucet and Jasra, 2006; Jasra and others, 2011)."""
    _errors.check_count("num_particles", size, population.MIN_SIZE)
    inspect(functools.partial(Law, prior, "importance_sample.prior"), _check_continuous)
    tempering = _Tempering(log_likelihood, prior, prng.mixed_key_data(key))
    one = jax.eval_shape(lambda: tempering.free_target().prior_points(jax.random.key(0), 1))
    num_bytes = _COPIES_OF_POINTS * (size + one.size) * one.size * one.dtype.itemsize
    what = f"Tempering {size:,} draws of {one.size:,} numbers"
    _errors.check_size(what, num_bytes, max_bytes, "Use fewer particles.")

    def remark(stage: _Stage) -> str:
        return f"power {stage.next_power:.2g}"

    stage = tempering.start(size)
    loop = Loop.over(stage, progress)
    first = stage.cloud.particles[0].points
    stage = loop.run("tempering", _WHOLE_WAY, tempering, stage, after=remark)
    if loop.is_eager:
        verb, last = "importance_sample", stage.cloud.particles[0].points
        weights = np.exp(stage.cloud.log_weights())
        rounding.report_first_draws(verb, tempering, first)
        rounding.report_held_values(verb, tempering, last, weights, tempering.log_likelihoods)
    return tempering.finish(stage)


def _check_continuous(prior: Law) -> None:
    for label, part in zip(prior.labels, prior.parts, strict=True):
        if not is_numpyro(part) or is_discrete(part):
            raise ValueError(
                f"Tempering moves continuous unknowns, with priors from jaxpf.distributions, but "
                f"{label} is a {type(part).__name__}. Sum a discrete unknown out inside the "
                "likelihood, or leave `tempering` out."
            )
