"""Checks what the index of a series says about time. Rows are steps, whatever it says."""

import functools
import re
from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np

from jaxpf import _errors
from jaxpf._data import tables

Index: TypeAlias = Any
"""One of pandas's, which xarray uses too."""

# Months, quarters and days with a clock change differ by less. A skipped date doubles a gap.
_REGULAR = 1.5
# Gaps that are counted in calendar months differ from the true ones by less than this ratio.
_PROPORTIONAL = 1.2
# Whole numbers from here on are more likely years than row numbers or days of the year.
_LEAST_YEAR = 1000
_DATE = re.compile(r"\d{4}-\d\d|\d{1,4}([-/.])\d\d?\1\d{1,4}([ T].*)?")
_AS_STEPS = "Rows are taken as consecutive steps, oldest first"


def check_order(index: Index, name: str, *, is_strict: bool, may_repeat: bool) -> None:
    """Reports times that run backwards. Names, and row numbers in any order, are not times."""
    dates = as_dates(index)
    times = index if dates is None else dates
    if dates is None and not _counts_time(index):
        return
    if not times.is_monotonic_increasing:
        message = (
            f"The time index of `{name}` is not ascending. {_AS_STEPS}: sort by time, or pass "
            ".to_numpy() to keep this order."
        )
        report(message, is_strict and dates is not None)
    elif not (times.is_unique or may_repeat):
        _errors.warn(
            f"The time index of `{name}` repeats {index[times.duplicated()][0]}. {_AS_STEPS}: "
            "drop the repeat, or pass .to_numpy() if each row is a step."
        )


def check_gaps(index: Index, name: str, inputs: Iterable[np.ndarray]) -> None:
    """Warns of skipped dates, unless one of the `inputs` tells the model the times or the gaps."""
    dates = as_dates(index)
    if dates is None or len(dates) < 3 or not (gaps := _gaps(dates)).min() > 0:
        return
    if _is_regular(dates) or any(_measures(column, gaps) for column in inputs):
        return
    row = int(np.argmax(gaps >= _REGULAR * gaps.min()))
    _errors.warn(
        f"The dates of `{name}` skip from {index[row]} to {index[row + 1]}. {_AS_STEPS}: give each "
        "skipped date a row of NaN, as .asfreq() does, or give the model the gaps as inputs. If "
        "each row is one step, pass .to_numpy()."
    )


def check_same(first: Index, second: Index, *, is_strict: bool) -> None:
    """Reports two indexes of one length that label their rows differently."""
    dates = as_dates(first), as_dates(second)
    is_dated = [each is not None for each in dates]
    first, second = dates if all(is_dated) else (first, second)
    if len(first) != len(second) or first.equals(second) or list(first) == list(second):
        return
    is_count = any(isinstance(x, tables.library("pandas").RangeIndex) for x in (first, second))
    # A plain row count says nothing about time, unless the other has its rows in another order.
    if not is_count or set(first) == set(second):
        message = (
            "The parts of `ys` and `inputs` have different time indexes, or label their datasets "
            "differently, and rows are matched by position. Align them, or pass .to_numpy() if "
            "the difference is meant."
        )
        report(message, is_strict and not is_count and is_dated[0] == is_dated[1])


def check_follows(
    past: Sequence[Index], future: Sequence[Index], name: str = "future_inputs"
) -> None:
    """Warns unless the dates of the future start one step after those of the past."""
    before, after = (
        next((dates for dates in map(as_dates, side) if dates is not None), None)
        for side in (past, future)
    )
    if before is None or after is None or before.dtype.kind != after.dtype.kind:
        return
    if getattr(before, "tz", None) != getattr(after, "tz", None):
        return
    if before.freq is not None and after[0] == before[-1] + before.freq:
        return
    is_late = len(before) > 1 and _is_regular(before) and not _is_regular(before.append(after[:1]))
    if after[0] <= before[-1] or is_late:
        _errors.warn(
            f"The data end at {before[-1]}, but `{name}` starts at {after[0]}. Its first "
            "row is taken as one step after the data: start it there, or pass .to_numpy()."
        )


def as_dates(index: Index) -> Index | None:
    """The index as dates or durations, if it holds those, periods, or text like '2024-03-01'."""
    if index.dtype.kind in "Mm":
        return index
    if index.inferred_type == "period":
        return index.to_timestamp()
    is_text = index.inferred_type == "string" and all(_DATE.fullmatch(str(x)) for x in index)
    if not (is_text or index.inferred_type in ("date", "datetime")):
        return None
    parse = functools.partial(tables.library("pandas").to_datetime, errors="coerce", utc=True)
    orders = (False, True) if is_ambiguous(index) else (False,)
    readings = [parse(index, format="mixed", dayfirst=x).tz_localize(None) for x in orders]
    # '01/02/2024' may be in January or February. Take the reading that gives no cause to complain.
    return max((dates for dates in readings if not dates.hasnans), key=_soundness, default=None)


def counts_rows(index: Index) -> bool:
    """Whether these may be the numbers that a table gave its rows, less any that were dropped."""
    return index.name in (None, "index") and index.dtype.kind in "iu" and index.min() >= 0


def may_be_years(index: Index) -> bool:
    return index.min() >= _LEAST_YEAR


def is_ambiguous(index: Index) -> bool:
    """Whether these dates are text that may give the day or the month first."""
    return index.inferred_type == "string" and not str(index[0])[:4].isdigit()


def holds_numeric_times(index: Index) -> bool:
    is_named = str(index.name).lower() in tables.NAMES_OF_TIME
    return _counts_time(index) or (is_named and index.dtype.kind in "iuf")


def report(message: str, is_error: bool) -> None:
    if is_error:
        raise ValueError(message)
    _errors.warn(message)


def _soundness(dates: Index) -> tuple[bool, bool]:
    return dates.is_monotonic_increasing, len(dates) > 1 and _is_regular(dates)


def _counts_time(index: Index) -> bool:
    if index.dtype.kind not in "iuf" or not index.is_unique or len(index) < 2:
        return False
    # Row numbers that fall to 0 are those of a file that was stored newest first.
    is_reversed = index.is_monotonic_decreasing and index[-1] != 0 and len(index) > 2
    return is_reversed or index.dtype.kind == "f" or may_be_years(index)


def _gaps(dates: Index) -> np.ndarray:
    return np.asarray((dates[1:] - dates[:-1]).total_seconds())


def _is_regular(dates: Index) -> bool:
    gaps = _gaps(dates)
    if dates.freq is not None or gaps.max() < _REGULAR * gaps.min():
        return True
    if dates.dtype.kind == "m":
        return False
    days = np.asarray(dates.tz_localize(None), "datetime64[D]")
    are_working_days = (
        np.is_busday(days).all() and (np.busday_count(days[:-1], days[1:]) == 1).all()
    )
    return bool(are_working_days) or dates.inferred_freq is not None


def _measures(column: np.ndarray, gaps: np.ndarray) -> bool:
    """Whether this holds, in some unit, the times, or the gap before or after each row."""
    if len(column) != len(gaps) + 1:
        return False
    ratios = (own / gaps for own in (np.diff(column), column[1:], column[:-1]))
    return any(0 < ratio.max() < _PROPORTIONAL * ratio.min() for ratio in ratios)
