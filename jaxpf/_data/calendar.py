"""What a timeline knows of its rows' dates, and the check of the data's labels against those."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Shaped

from jaxpf import _errors
from jaxpf._data import stamps, time_index, zones
from jaxpf._data.clock import Clock, Times
from jaxpf._data.time_index import Index

Calendar: TypeAlias = Shaped[np.ndarray, "*rows"]
"""A record for each row: its `clock`, its `number` as built, and three elapsed times in float64.

Its interval runs from `begin` to `end`. Its period `opens` earlier than `end`, if it has one.
"""

Flags: TypeAlias = Bool[np.ndarray, " rows"]

_TIMES = ("begin", "opens", "end")
_RECORD = np.dtype([("clock", object), ("number", int), *((name, float) for name in _TIMES)])
# A label may be off by this share of its row's interval, besides rounding.
_SLACK = 1e-6
_DAY = np.timedelta64(1, "D")
_LONGEST_DAY = 25 * 3600 + 1


class _Labels(NamedTuple):
    """An index, as elapsed times. Only a period closes later than it opens."""

    opens: Times
    closes: Times
    day_ends: Times
    """As `closes`, unless the labels are whole days."""


def of(clock: Clock, begins: Times, opens: Times, ends: Times) -> Calendar:
    rows = np.empty(len(ends), _RECORD)
    rows["clock"], rows["number"] = clock, np.arange(len(ends))
    rows["begin"], rows["opens"], rows["end"] = begins, opens, ends
    return rows


def moved(rows: Calendar, clock: Clock, shift: float) -> Calendar:
    """The same dates on a clock that starts `shift` earlier."""
    rows = np.array(rows)
    rows["clock"] = clock
    for name in _TIMES:
        rows[name] += shift
    return rows


def check(rows: Calendar, name: str, indexes: Sequence[tuple[str, Index]]) -> None:
    """Reports rows that do not follow each other, and named time indexes that are not theirs."""
    for member in rows.reshape(-1, rows.shape[-1]) if rows.size else ():
        # Padding repeats the last row.
        size = len(np.trim_zeros(np.diff(member["number"]), "b")) + 1
        _check_consecutive(member[:size], name)
        for owner, index in indexes:
            if len(index) == len(member):
                _check_index(index[:size], owner, member[:size])


def _check_consecutive(rows: Calendar, name: str) -> None:
    begins, ends = rows["begin"], rows["end"]
    is_apart = begins[1:] != ends[:-1]
    if is_apart.any():
        i, clock = is_apart.argmax(), rows["clock"][0]
        _errors.warn(
            f"Row {i} of `{name}` ends at {clock.show(ends[i])}, but the next begins at "
            f"{clock.show(begins[i + 1])}, and the model does not move between them. Keep every "
            "row, with NaN for an observation to leave out, or build a Timeline of these times."
        )


def _check_index(index: Index, name: str, rows: Calendar) -> None:
    clock, begins, ends = rows["clock"][0], rows["begin"], rows["end"]
    if not (readings := _readings(index, clock)):
        return
    verdicts = (_compare(each, rows) for each in readings)
    agrees, is_near = max(verdicts, key=lambda flags: (flags[1].sum(), flags[0].sum()))
    if clock.has_dates:
        is_wrong = ~agrees if is_near.all() else ~is_near
    else:
        # Numbers may be in another unit, or count from another origin.
        labels = readings[0].opens
        is_wrong = ~is_near & (labels.min() <= ends[-1]) & (labels.max() >= begins[0])
    if is_wrong.any():
        i = is_wrong.argmax()
        message = (
            f"Row {i} of `{name}` is labelled {index[i]}, but the timeline's row {i} runs from "
            f"{clock.show(begins[i])} to its observation at {clock.show(ends[i])}. Rows are "
            "matched by position: take the same rows of both, or pass .to_numpy() if the "
            "difference is meant."
        )
        is_sure = clock.has_dates and not is_near.all() and not time_index.is_ambiguous(index)
        time_index.report(message, is_sure)


def _readings(index: Index, clock: Clock) -> list[_Labels]:
    """None unless it holds times. If only one side has a zone, the other may be local or in UTC."""
    if not clock.has_dates:
        if not time_index.holds_numeric_times(index):
            return []
        times = clock.elapsed(np.asarray(index))
        return [_Labels(times, times, times)]
    dates = index if index.inferred_type == "period" else time_index.as_dates(index)
    if dates is None or dates.dtype.kind == "m" or dates.hasnans:
        return []
    given = stamps.read(dates, "The index")
    opens = given.local
    day_ends = opens if zones.time_of_day(opens).any() else opens + _DAY
    local = (opens, opens, day_ends) if given.ends is None else (opens, given.ends, given.ends)
    utc = local if given.zone is None else (given.values, given.values, given.zone.utc(day_ends))
    found = [_Labels(*map(clock.elapsed, utc))]
    if (given.zone is None) != (clock.zone is None):
        found.append(_Labels(*map(clock.from_local, local)))
    return found


def _compare(labels: _Labels, rows: Calendar) -> tuple[Flags, Flags]:
    """Whether each label names its row's time, and whether it may at least be meant for its row."""
    (opens, closes, day_ends), clock = labels, rows["clock"][0]
    begins, starts, ends = (rows[name] for name in _TIMES)
    slack, lengths = clock.resolution(ends) + _SLACK * (ends - begins), ends - begins
    is_period, are_periods = closes > opens, ends > starts
    is_same = np.abs(opens - starts) <= slack
    overlaps = is_same | ((opens < ends - slack) & (starts < day_ends - slack))
    # A count for January, or for a week that ends on a Sunday, is complete as that day ends.
    is_complete = (np.abs(day_ends - ends) <= slack) & (is_period | (opens > begins + slack))
    # At the start of a month, its count has yet to happen.
    is_early = is_same & ~are_periods & ((closes - opens) * clock.unit > _LONGEST_DAY)
    agrees = (overlaps | is_complete) & ~is_early

    lengths = np.where(lengths > 0, lengths, lengths.max())
    next_ends = ends + np.append(lengths[1:], lengths[-1])
    is_near = (closes >= ends - lengths - slack) & (opens < next_ends - slack)
    return agrees, agrees | (is_near & ~(is_period & are_periods))
