"""The block particle filter."""

import dataclasses
import math
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxpf import _errors
from jaxpf._differentiation import (
    Derivatives,
    Plan,
    before_move,
    blocks_with_derivatives,
    choose_plan,
    first_window,
    window_after,
)
from jaxpf._jax import trees
from jaxpf._jax.derivatives import autodiff
from jaxpf._jax.vectorise import columns
from jaxpf._model.early_start import law_before_start
from jaxpf._model.particles import Parents, Particle
from jaxpf._model.partition import Partition
from jaxpf._model.series import Series
from jaxpf._model.state_space import StateSpaceModel, model_name
from jaxpf._model.tick import Tick
from jaxpf.filters._shared import particle_smoother
from jaxpf.filters._shared.recursion import Smoother, Update, recursion_of
from jaxpf.filters._shared.sampling import AbstractSamplingFilter
from jaxpf.filters._shared.state import FilterState
from jaxpf.filters.block import _smoother, _step, _units
from jaxpf.filters.block._belief import BlockBelief, clouds_of, unweighted
from jaxpf.filters.particle._move import draw_noise, early_draws
from jaxpf.gradients import AbstractGradient, Marginal, Pathwise, Windowed
from jaxpf.resampling import AbstractResampler, Systematic
from jaxpf.smoothing import FixedLag, Genealogy

Tilt = Callable[[Particle], Float[Array, "blocks n"]]
"""What the children's log-weights gain, if their noise was not the model's own."""

_USUAL_LAG = 5


class BlockFilter(AbstractSamplingFilter):
    """Weights and resamples each block of units by itself (Rebeschini and van Handel, 2015).

    The leading axis of every leaf of the state, and of an observation, counts the units. The
    transition may couple them in any way. An observation must have a term for each unit, which
    reads only the states of that unit's block. A step costs O(N × units), and the variance of the
    log-likelihood grows only like the number of units.

    It is an **approximation**. Where blocks interact it is biased, and more particles do not cure
    that: larger blocks do. It resamples at every step, since neighbours read unweighted particles.
    `TwistedFilter` takes the same blocks, and has far less noise.

    Attributes:
        block_size: how many consecutive units make a block. By default 1.
        blocks: in its place, the numbers of each block's units, as in `[[0, 1], [2]]`.
        resampler: one that picks indices, and gives equal weights.
        gradient: `Windowed`, which is the default, `Marginal(1)` or `Pathwise`, within each block.
            A block's effect on the others is followed through the mean and variance of each
            floating entry of its state. There is no second derivative.
        num_particles, max_bytes: as for `ParticleFilter`.
    """

    block_size: int | None = eqx.field(static=True, default=None, kw_only=True)
    blocks: _units.Blocks | None = eqx.field(
        static=True, default=None, kw_only=True, converter=_units.as_blocks
    )
    resampler: AbstractResampler = eqx.field(default=Systematic(), kw_only=True)
    gradient: AbstractGradient | None = eqx.field(default=None, kw_only=True)

    _belief_type = BlockBelief
    _caveat = (
        "The likelihood is BlockFilter's approximation, whose bias more particles do not cure. "
        "Check it with larger blocks."
    )

    def __check_init__(self) -> None:
        _errors.check_count("num_particles", self.num_particles)
        if self.block_size is not None:
            _errors.check_count("block_size", self.block_size)
            if self.blocks is not None:
                raise ValueError("Give `block_size` or `blocks`, and not both.")
        if getattr(type(self.resampler), "reweight", None) is not AbstractResampler.reweight:
            raise TypeError(
                "BlockFilter needs a `resampler` that picks indices and gives equal weights, such "
                f"as jaxpf.resampling.Systematic(), not {self.resampler!r}."
            )
        is_usual = self.gradient is None or type(self.gradient) in (Windowed, Pathwise)
        if not (is_usual or (type(self.gradient) is Marginal and self.gradient.num_parents == 1)):
            raise TypeError(
                "BlockFilter's `gradient` must be Windowed(), Marginal(1) or Pathwise(), not "
                f"{self.gradient!r}."
            )

    def advance(
        self,
        model: StateSpaceModel,
        belief: BlockBelief | None,
        tick: Tick,
        derivatives: Derivatives,
    ) -> Update:
        partition = self.partition(model, tick)
        tick, known = tick._replace(partition=partition), derivatives.known
        if belief is not None and belief.partition.blocks != partition.blocks:
            raise ValueError("This state has other blocks. Continue with the filter that made it.")
        before = belief and before_move(
            derivatives, belief.children, belief.clouds, belief.ancestors, partition
        )
        parents = Parents.equal(before and before.parents, self.num_particles)
        noise, tilt = self._draws(model, parents, tick, derivatives)
        if known:
            new = known[0]
        else:
            fixed = autodiff.stop_gradient((model, parents, noise, tick))
            new = autodiff.stop_gradient(self._values(belief, tilt, *fixed))
        moved = new.children, new.clouds.raw_log_weights
        with partition.settings():
            children, log_weights = blocks_with_derivatives(
                derivatives, moved, before, model, noise, tick
            )
        if tilt and derivatives.mode != "value":
            slopes = autodiff.derivative_of(tilt(children))
            log_weights += jnp.where(log_weights > -jnp.inf, slopes, 0)
        clouds = clouds_of(log_weights)
        window = window_after(derivatives.plan, before, children, clouds, partition)
        increments = clouds.top + jnp.log(clouds.total / self.num_particles)
        is_blank = tick.is_padding if tilt else tick.is_blank
        increments = jnp.where(is_blank & ~jnp.isnan(increments), 0, increments)
        clouds = dataclasses.replace(clouds, window=window)
        new = dataclasses.replace(new, children=children, clouds=clouds, increments=increments)
        return new, jnp.where(new.stray < 0, increments.sum(), math.nan), None

    def early_belief(
        self, model: StateSpaceModel, tick: Tick, derivatives: Derivatives
    ) -> tuple[BlockBelief, None] | None:
        if not (law := law_before_start(model, tick.step)):
            return None
        partition, size = self.partition(model, tick), self.num_particles
        drawn = early_draws(law, size, tick._replace(partition=partition), derivatives)
        particles, zeros = columns.joined(drawn)
        zeros = jnp.broadcast_to(zeros.reshape(size, -1).T, (partition.size, size))
        belief = unweighted(particles, zeros, partition)
        window = first_window(derivatives.plan, particles, partition)
        clouds = dataclasses.replace(belief.clouds, window=window)
        return dataclasses.replace(belief, clouds=clouds), None

    def plan(
        self,
        model: StateSpaceModel,
        tick: Tick,
        *,
        is_online: bool = False,
        smoother: Smoother = None,
    ) -> Plan:
        tick = tick._replace(partition=self.partition(model, tick))
        return choose_plan(model, tick, self.gradient, whole_paths=False, is_online=is_online)

    def partition(self, model: StateSpaceModel, tick: Tick) -> Partition:
        return _units.partition_of(model, tick, self.blocks, self.block_size or 1)

    def _draws(
        self, model: StateSpaceModel, parents: Parents, tick: Tick, derivatives: Derivatives
    ) -> tuple[list[PyTree], Tilt | None]:
        return draw_noise(model, parents, tick), None

    def _values(
        self,
        old: BlockBelief | None,
        tilt: Tilt | None,
        model: StateSpaceModel,
        parents: Parents,
        noise: list[PyTree],
        tick: Tick,
    ) -> BlockBelief:
        partition = tick.partition
        assert partition is not None
        children, log_weights = _step.weighted(model, parents, noise, tick)
        log_weights += tilt(children) if tilt else 0
        stray = _step.stray_block(model, children, partition, tick)
        if old is not None:
            stray = jnp.where(old.stray < 0, stray, old.stray)
            # An early start's faulty draw is a NaN weight.
            log_weights += jnp.where(trees.any_nan(old.clouds.total), math.nan, 0)
        clouds = clouds_of(log_weights)
        ancestors = _step.offspring(self.resampler, clouds, tick)
        return BlockBelief(children, clouds, ancestors, clouds.top, stray, partition)

    def _check_failure(
        self, model: StateSpaceModel, y: PyTree, last: Callable[[], FilterState]
    ) -> None:
        belief = last().belief
        if isinstance(belief, BlockBelief) and belief.stray >= 0:
            units = list(belief.partition.blocks[int(belief.stray)])
            raise ValueError(
                f"{model_name(model)}.observation does not factor by unit: the term of the block "
                f"{units} reads the state of another block. Put those units in one block, keep in "
                "each unit's state all that its observation reads, or use EnsembleKalmanFilter."
            )

    def _check_method(self, method: Smoother) -> None:
        particle_smoother.refuse_method(self, method, FixedLag | Genealogy, "use FixedLag(lag)")

    def _smoothed(
        self,
        model: StateSpaceModel,
        series: Series,
        key: PRNGKeyArray,
        method: Smoother,
        method_key: PRNGKeyArray,
    ) -> PyTree:
        method = method or FixedLag(_USUAL_LAG)
        return _smoother.smoothed(recursion_of(self), model, series, key, method)
