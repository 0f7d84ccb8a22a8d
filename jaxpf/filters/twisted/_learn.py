"""Learns a twist in rounds of pilots, and keeps the one that did best, which may be none."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxpf._jax import trees
from jaxpf._jax.random import prng
from jaxpf._jax.random.prng import KeyData
from jaxpf._model.series import Series
from jaxpf._model.state_space import StateSpaceModel
from jaxpf.filters.twisted import _backward, _pilot
from jaxpf.filters.twisted._layout import Layout
from jaxpf.filters.twisted._pilot import Report, Sizes
from jaxpf.filters.twisted._stand_in import StandIn
from jaxpf.filters.twisted._twist import Knees, Twist

_MAX_ROUNDS = 12
# The first twist is tried in the second round, or in the third.
_LAST_APPEAL = 3
_USUAL_COST, _COST_OF_A_PAIR = 2.0, 1 / 400
# By caution: the power of each observation's density, and the least share of unsteered particles.
_STRENGTHS, _SHARES = np.array([1, 0.35, 0.1]), np.array([0, 0.2, 0.3])
# With no caution, this share of the particles goes unsteered once in the whole series.
_SHARE_IN_ALL, _MOST_SHARE = 0.3, 0.1
# Nothing tests the guides of `run`, so they are bold only if a twist is.
_LOCAL_SHARE = 0.2
# A twist must cut the plain filter's variance to the first, and a round the best's to the second.
_WORTH_TWISTING, _WORTH_A_ROUND = 0.5, 0.7
# A filter with more variance than this may be lost, and then a further try is worth its cost.
_LOST = 10.0
# By Markov's inequality, a run is seldom this far above the exact log-likelihood.
_SURPRISE = 5.0
_STEPS_IN_BLOCK, _MOST_BLOCKS = 10, 32
# A step is linear if a regression leaves less than this share of every entry's variance.
_CURVED = 1e-4
# An entry ranges widely if its mean varies by this factor. Its knee is at this share of that mean.
_WIDE, _KNEE = 3.0, 0.01


class Learned(NamedTuple):
    """Saved filters fix the order of the fields."""

    twist: Twist
    local: Twist
    """It sees no later observation, and so leaves the particles those of the filter."""
    gain: Float[Array, ""]

    def typical_gain(self) -> Float[Array, ""]:
        """Among a batch of datasets."""
        return jnp.exp(jnp.mean(jnp.log(self.gain)))

    def worth(self) -> float:
        """The gain, over what a twisted particle costs in plain ones if the model is cheap."""
        cost = max(_USUAL_COST, self.twist.frame.centre.shape[-1] ** 2 * _COST_OF_A_PAIR)
        return float(self.typical_gain()) / cost


class _Trial(NamedTuple):
    """A twist, and what a pilot found under it."""

    twist: Twist
    strength: Float[Array, ""]
    mean: Float[Array, ""]
    variance: Float[Array, ""]
    stand_ins: StandIn
    knees: Knees


class _Search(NamedTuple):
    round: Int[Array, ""]
    is_plain: Bool[Array, ""]
    """Whether the next round has no twist."""
    best: _Trial
    plain: tuple[Array, Array]
    """The mean and the variance with no twist."""
    highest: Float[Array, ""]
    """Of the log-likelihoods of all the runs so far."""
    knees: Knees
    caution: Int[Array, ""]
    num_stalls: Int[Array, ""]
    is_done: Bool[Array, ""]


def learn(model: StateSpaceModel, series: Series, layout: Layout, key_data: KeyData) -> Learned:
    """The first round is of the plain filter. Each later twist comes from the best one's pilot.

    Blocks share their pilots, but each has a search of its own.
    """
    length = trees.length(series)
    sizes, neutral = Sizes.of(layout, length), Twist.neutral(layout, length)
    shares = np.maximum(_SHARES, min(_SHARE_IN_ALL / length, _MOST_SHARE))
    pilot = jax.jit(functools.partial(_pilot.run, model, series, layout, sizes))
    after_pilot = functools.partial(_after_pilot, sizes, math.prod(layout.blocks) > 1)

    def proposed(search: _Search) -> tuple[Twist, Float[Array, ""]]:
        strength, share = (jnp.asarray(x, float)[search.caution] for x in (_STRENGTHS, shares))
        twist = _backward.twist_for(search.best.stand_ins, search.best.knees, strength, share)
        twist = trees.where(search.is_plain, neutral, twist).on(layout, series)
        return twist, jnp.where(search.is_plain, 0, strength)

    def advance(search: _Search) -> _Search:
        twist, strength = layout.in_turn(proposed)(search)
        stream = prng.substream(key_data, 0, search.round.max() * length)
        report = pilot(twist, search.knees, stream)
        return layout.each(after_pilot)(search, twist, strength, report)

    zero, count = jnp.zeros(layout.blocks, float), jnp.zeros(layout.blocks, np.int32)
    none = layout.repeated(neutral)
    shapes = jax.eval_shape(pilot, none, none.knees, key_data).stand_ins
    blank = _Trial(none, zero, zero, zero, jax.tree.map(jnp.zeros_like, shapes), none.knees)
    start = _Search(
        count, count == 0, blank, (zero, zero), zero - jnp.inf, none.knees, count, count, count > 0
    )
    end = lax.while_loop(_goes_on, advance, start)
    twist, local, variance = layout.in_turn(functools.partial(_kept, neutral))(end)
    return Learned(twist, local, gain=jnp.nan_to_num(end.plain[1].sum() / variance.sum(), nan=1))


def _goes_on(search: _Search) -> Bool[Array, ""]:
    """Unless the searches that are not done have too little of the variance to repay a round."""
    variances = search.best.variance
    is_settled = jnp.where(search.is_done, variances, 0).sum() > _WORTH_A_ROUND * variances.sum()
    return ~(search.is_done.all() | is_settled)


def _after_pilot(
    sizes: Sizes,
    has_neighbours: bool,
    search: _Search,
    twist: Twist,
    strength: Float[Array, ""],
    report: Report,
) -> _Search:
    trial = _Trial(twist, strength, *_score(report), report.stand_ins, search.knees)
    search = search._replace(
        plain=trees.where(search.is_plain, (trial.mean, trial.variance), search.plain),
        highest=jnp.fmax(search.highest, report.increments.sum(axis=0).max()),
    )
    search = _judged(search, trial, sizes)
    if has_neighbours:
        # Their twists move a block's mean. So before it gives up a quiet twist for a low mean, it
        # measures the plain filter again, beside twisted neighbours.
        is_quiet = trial.variance < _WORTH_TWISTING * search.plain[1]
        is_refused = (strength > 0) & (search.best.strength == 0)
        search = search._replace(is_plain=is_quiet & is_refused & (search.round <= _LAST_APPEAL))
    if search.knees is None:
        return search
    # The first round chooses the coordinates. In new ones, it is run again.
    knees = jnp.where(search.round == 1, _knees(report), search.knees)
    return search._replace(knees=knees, is_plain=search.is_plain | (knees != search.knees).any())


def _kept(neutral: Twist, end: _Search) -> tuple[Twist, Twist, Float[Array, ""]]:
    """The twist, the local one, and the variance that the pilots had under the first."""
    best = end.best
    is_kept = (best.strength > 0) & ~_misses_mass(best, end.highest)
    strength = jnp.where(is_kept, best.strength, 0)
    return (
        trees.where(is_kept, best.twist, neutral),
        _backward.local_twist(best.stand_ins, best.knees, strength, _LOCAL_SHARE),
        jnp.where(is_kept, best.variance, end.plain[1]),
    )


def _judged(search: _Search, trial: _Trial, sizes: Sizes) -> _Search:
    """A round that fails makes the next more cautious, and one that gains makes it bolder."""
    is_first, own = search.is_plain, (trial.mean, trial.variance)
    best = search.best.mean, search.best.variance
    is_useful = _beats(own, search.plain, sizes, _WORTH_TWISTING)
    is_best = is_first | (is_useful & _beats(own, best, sizes, 1))
    has_gained = is_first | (is_best & _beats(own, best, sizes, _WORTH_A_ROUND))
    num_stalls = jnp.where(has_gained, 0, search.num_stalls + 1)
    is_level = is_useful & ~has_gained & ~_beats(best, own, sizes, _WORTH_TWISTING)
    patience = jnp.where(best[1] > _LOST, 3, jnp.where(is_level & (search.caution == 0), 1, 2))
    caution = search.caution + jnp.where(has_gained | is_level, -1, 1).astype(np.int32)
    return search._replace(
        round=search.round + 1,
        is_plain=jnp.array(False),
        best=trees.where(is_best, trial, search.best),
        caution=jnp.clip(caution, 0, len(_STRENGTHS) - 1),
        num_stalls=num_stalls,
        is_done=search.is_done | (search.round + 1 >= _MAX_ROUNDS) | (num_stalls >= patience),
    )


def _score(report: Report) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The mean and the variance of the log-likelihood.

    Stretches of the series add nearly independent errors, so a few filters tell the variance.
    """
    length, count = report.increments.shape
    num_blocks = int(np.clip(length // _STEPS_IN_BLOCK, 1, _MOST_BLOCKS))
    centre = report.increments.mean(axis=1, keepdims=True)
    errors = jnp.pad(report.increments - centre, ((0, -length % num_blocks), (0, 0)))
    sums = errors.reshape(num_blocks, -1, count).sum(axis=1)
    return centre.sum(), jnp.sum(sums**2) / (count - 1) + jnp.finfo(sums.dtype).eps ** 2


def _beats(
    new: tuple[Array, Array], old: tuple[Array, Array], sizes: Sizes, margin: float
) -> Bool[Array, ""]:
    """A filter that misses some of the likelihood may be quiet, but its mean is low."""
    rise = new[0] - old[0]
    error = jnp.sqrt((new[1] + old[1]) / sizes.num_filters) + 1e-6 * jnp.abs(old[0])
    return (rise > 4 * error) | ((rise > -3 * error) & (new[1] < margin * old[1]))


def _misses_mass(trial: _Trial, highest: Float[Array, ""]) -> Bool[Array, ""]:
    """Whether some run has found far more likelihood than these runs can account for."""
    most = trial.mean + trial.variance / 2 + 2 * jnp.sqrt(trial.variance)
    return highest > most + _SURPRISE + 1e-6 * jnp.abs(highest)


def _knees(report: Report) -> Float[Array, " entries"]:
    """Logarithms for each entry that is never negative and ranges widely, unless all is linear."""
    mean, residuals = report.mean, jnp.diagonal(report.stand_ins.move.residual, axis1=1, axis2=2)
    is_curved = jnp.max(jnp.minimum(residuals, 1).mean(axis=0)) > _CURVED
    is_wide = jnp.nanmax(mean, axis=0) > _WIDE * jnp.nanmin(mean, axis=0)
    is_warped = (
        is_curved
        & is_wide
        & jnp.isfinite(jnp.nanmean(mean, axis=0))
        & (report.lowest.min(axis=0) >= 0)
    )
    return jnp.where(is_warped, _KNEE * jnp.nanmean(mean, axis=0), 0)
