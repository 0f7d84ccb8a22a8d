"""The times of a model in continuous time, cut into substeps, with the covariates at each."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxpf import _errors
from jaxpf._data import arrays, calendar, stamps
from jaxpf._data.calendar import Calendar
from jaxpf._data.clock import Clock, Times
from jaxpf._data.covariates import interpolate
from jaxpf._data.tables import Raw
from jaxpf._data.time_index import Index
from jaxpf._jax import trees

_NO_TIME = (
    "In float32, these times are too large to tell one substep from the next. Use `elapsed`, the "
    "time since the start, or pass a function of time as a covariate, which is worked out in "
    "float64."
)
# An interval that is a whole number of substeps, but for this much rounding, gets no more.
_SLACK = 1e-6
# `time` is offered if rounding moves it by less than this share of a substep.
_TIME_ERROR = 0.1
_MAX_SUBSTEPS = 2e8


Rows: TypeAlias = PyTree
"""An array: NumPy's float64 as it is built, and JAX's inside a model."""


class Moment(arrays.Vetted):
    """A point of a `Timeline`.

    Attributes:
        elapsed: the time since the start.
        covariates: their values at this time.
    """

    elapsed: Rows
    covariates: PyTree
    origin: Rows | None

    @property
    def time(self) -> Float[Array, "..."]:
        """The time itself, rounded to the default floating type. For dates, `elapsed`."""
        if self.origin is None:
            raise ValueError(_NO_TIME)
        return self.origin + self.elapsed


class Timeline(Moment):
    """The `inputs` of a `ContinuousTimeModel`, with one row for each observation.

    Each interval is cut into the fewest equal substeps that are no longer than `max_dt`. All is
    worked out in float64, outside `jit`. `timeline[:100]` and `timeline[t]` give rows. In
    `observation`, `step.input` has the `time`, `elapsed` and `covariates` of that observation.

    Args:
        times: of the observations, ascending. Numbers, dates, or periods, each of which is
            observed at its end. Readings may share a time.
        start: when the process starts, at or before the first observation.
        max_dt: the longest substep: a number, or for dates also a duration such as `"6h"`.
        covariates: a table whose index, or whose column `time` or `date`, holds its times. Or a
            dict of Series, of arrays with time first, or of functions of an array of local times.
        covariate_times: their times, in place of an index or a column.
        interpolation: `"linear"`, or `"constant"` to hold each value until the next. A dict
            gives it by name, and leaves the others linear.
        unit: for dates, the duration that counts as 1 in the model. By default a day.
    """

    substeps: Moment
    dt: Rows
    num_substeps: Rows
    block: int = eqx.field(static=True)
    """Substeps are run, or skipped, in blocks of this many."""
    is_ragged: bool = eqx.field(static=True)
    """Whether some interval ends inside a block."""
    may_skip: bool = eqx.field(static=True)
    """Whether some interval leaves a block out."""
    _shares_times: bool = eqx.field(static=True, default=False, kw_only=True)
    """Whether some reading is at the time of the one before."""
    _calendar: trees.Aside[Calendar] = eqx.field(default=trees.Aside(), kw_only=True)

    __setstate__ = trees.unpickle

    def __init__(
        self,
        times: Raw,
        *,
        start: Raw,
        max_dt: Raw,
        covariates: Raw = None,
        covariate_times: Raw = None,
        interpolation: str | Mapping[str, str] = "linear",
        unit: Raw = None,
    ) -> None:
        given = stamps.read(times, "`times`")
        own = Clock(start, unit, given)
        (opens, ends), longest = own.spans(given, "`times`"), own.duration(max_dt)
        if ends[0] < 0:
            raise ValueError(
                f"`start` is {own.show(0)}, after the first time, {own.show(ends[0])}."
            )
        begins = np.concatenate([[0], ends[:-1]])
        if given.ends is not None:
            _check_periods(opens, begins, ends, own)
        self._calendar = trees.Aside(calendar.of(own, begins, opens, ends))
        self._shares_times = bool((ends == begins)[1:].any())
        # Large times carry rounding errors of their own.
        gaps = np.maximum(ends - begins - own.resolution(ends), (ends - begins) / 2)
        counts = np.ceil(gaps / longest / (1 + _SLACK)).astype(np.int64)
        self.block, self.is_ragged, self.may_skip, width = _layout(counts)
        if len(ends) * width > _MAX_SUBSTEPS:
            raise ValueError(
                f"{len(ends):,} intervals with up to {counts.max():,} substeps in one are too many "
                "to store. Raise `max_dt`, or check its unit."
            )
        self.num_substeps = counts
        # A substep that is skipped repeats a real one, and so holds nothing that could give NaN.
        self.dt = np.where(counts > 0, (ends - begins) / np.maximum(counts, 1), longest)
        numbers = np.minimum(np.arange(width)[None], np.maximum(counts - 1, 0)[:, None])
        # The observation of a period sees that period's covariates, and not those of the next.
        grid = np.column_stack([begins[:, None] + numbers * self.dt[:, None], opens.clip(0)])
        found = interpolate(covariates, covariate_times, interpolation, own, grid)
        arrays.check_digits(trees.index(found, np.s_[:, -1]), "covariates")

        largest = np.abs(own.origin + np.array([0, ends[-1]])).max()
        is_sharp = np.spacing(largest.astype(jnp.result_type(float))) <= _TIME_ERROR * longest
        self.origin = np.full(len(ends), own.origin) if is_sharp or not own.origin else None
        self.elapsed, self.covariates = ends, trees.index(found, np.s_[:, -1])
        self.substeps = Moment(grid[:, :-1], trees.index(found, np.s_[:, :-1]), None)

    def __getitem__(self, rows: int | slice) -> "Timeline":
        whole = None if trees.is_traced(rows) else calendar_of(self)
        return with_calendar(trees.index(self, rows), None if whole is None else whole[rows])

    def __len__(self) -> int:
        return len(self.dt)

    def _check_rows(self, name: str, indexes: Sequence[tuple[str, Index]]) -> None:
        if (rows := calendar_of(self)) is not None and rows.ndim:
            calendar.check(rows, name, indexes)


def shares_times(line: Timeline) -> bool:
    return line._shares_times  # noqa: SLF001


def calendar_of(line: Timeline) -> Calendar | None:
    """`None` once the timeline has been through `jit`, `vmap` or `jax.tree.map`."""
    return line._calendar.value  # noqa: SLF001


def with_calendar(line: Timeline, rows: Calendar | None) -> Timeline:
    return trees.replaced(line, _calendar=trees.Aside(rows))


def alike(timelines: Sequence[Timeline]) -> list[Timeline]:
    """The same timelines with one layout of substeps, so that they can be stacked."""
    *statics, width = _layout(np.concatenate([line.num_substeps for line in timelines]))
    has_time = all(line.origin is not None for line in timelines)
    is_shared = any(map(shares_times, timelines))

    def relaid(line: Timeline) -> Timeline:
        columns = np.minimum(np.arange(width), line.substeps.elapsed.shape[1] - 1)
        changes = dict(zip(("block", "is_ragged", "may_skip"), statics, strict=True))
        changes |= {
            "substeps": trees.index(line.substeps, np.s_[:, columns]),
            "origin": line.origin if has_time else None,
            "_shares_times": is_shared,
        }
        return trees.replaced(line, **changes)

    return list(map(relaid, timelines))


def with_calendars(batch: Timeline, timelines: Sequence[Timeline]) -> Timeline:
    """A batch that was padded from these timelines, with the dates of each."""
    found = [rows for rows in map(calendar_of, timelines) if rows is not None]
    if len(found) < len(timelines):
        return batch
    places = np.arange(batch.dt.shape[1])
    return with_calendar(batch, np.stack([rows.take(places, mode="clip") for rows in found]))


def _check_periods(opens: Times, begins: Times, ends: Times, clock: Clock) -> None:
    is_repeat = np.concatenate([[False], ends[1:] == ends[:-1]])
    if (odd := np.flatnonzero((opens != begins) & ~is_repeat)).size:
        i = odd[0]
        _errors.warn(
            f"Entry {i} of `times` is the period from {clock.show(opens[i])} to "
            f"{clock.show(ends[i])}, but a counter for it would run from {clock.show(begins[i])}. "
            "List every period from `start` on, with NaN for those that were not observed. If "
            "nothing is counted, pass dates."
        )


def _layout(counts: np.ndarray) -> tuple[int, bool, bool, int]:
    """`block`, which holds a usual interval, `is_ragged`, `may_skip`, and a row's width."""
    block = max(int(counts[counts <= 2 * np.median(counts)].max()), 1)
    width = block * max(-(-int(counts.max()) // block), 1)
    return block, bool((counts % block).any()), bool((counts <= width - block).any()), width
