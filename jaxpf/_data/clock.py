"""Reads times and durations, as numbers or as dates, into float64 time since a start."""

import datetime
import numbers
import re

import numpy as np

from jaxpf._data.tables import Raw
from jaxpf._jax import trees

Times = np.ndarray

_SECONDS = {"W": 604_800, "D": 86_400, "h": 3600, "min": 60, "s": 1, "ms": 1e-3}


class Clock:
    """The start, and the unit in which dates are counted from it."""

    def __init__(self, start: Raw, unit: Raw) -> None:
        self.start = _as_times(start, "`start`")
        if self.start.ndim:
            raise ValueError(f"`start` must be one time, but has shape {self.start.shape}.")
        self.has_dates = self.start.dtype.kind == "M"
        if unit is not None and not self.has_dates:
            raise ValueError("`unit` is for dates, and `start` is a number. Leave `unit` out.")
        self.unit = _seconds("1D" if unit is None else unit, "`unit`")
        self.origin = 0.0 if self.has_dates else float(self.start)
        self.is_zoned = _is_zoned(start)

    def ascending(self, times: Raw, name: str) -> Times:
        """The time since the start of each."""
        values = _as_times(times, name)
        if values.ndim != 1 or not values.size:
            raise ValueError(f"{name} must be a list of times, but has shape {values.shape}.")
        if (values.dtype.kind == "M") != self.has_dates:
            kinds = ("numbers", "a date") if self.has_dates else ("dates", "a number")
            raise TypeError(f"{name} holds {kinds[0]}, but `start` is {kinds[1]}. Make them alike.")
        if _is_zoned(times) != self.is_zoned:
            raise ValueError(f"Only one of {name} and `start` has a time zone. Make them alike.")
        since = values - self.start
        elapsed = (
            since / np.timedelta64(1, "s") / self.unit
            if self.has_dates
            else since.astype(np.float64)
        )
        if (late := np.flatnonzero(np.diff(elapsed) <= 0)).size:
            i = late[0] + 1
            raise ValueError(
                f"{name} must be strictly ascending, but entry {i}, {self.show(elapsed[i])}, "
                f"follows {self.show(elapsed[i - 1])}."
            )
        return elapsed

    def duration(self, value: Raw) -> float:
        is_number = np.asarray(value).dtype.kind in "iuf"
        if not (is_number or self.has_dates):
            raise TypeError(f"The times are numbers, so `max_dt` must be one too, not {value!r}.")
        length = float(value) if is_number else _seconds(value, "`max_dt`") / self.unit
        if not 0 < length < np.inf:
            raise ValueError(f"`max_dt` must be positive and finite, but is {value!r}.")
        return length

    def resolution(self, elapsed: Times) -> float:
        """How far rounding may have moved a difference of these times."""
        return 4 * float(np.spacing(np.abs(self.origin) + np.abs(elapsed).max()))

    def absolute(self, elapsed: Times) -> Times:
        """The times as the user gave them: numbers or dates."""
        if not self.has_dates:
            return self.origin + elapsed
        return self.start + np.round(elapsed * self.unit * 1e6).astype("timedelta64[us]")

    def show(self, elapsed: float | Times) -> str:
        time = self.absolute(np.asarray(elapsed))
        return str(np.datetime_as_string(time, "auto")) if self.has_dates else f"{time:.15g}"


def _as_times(times: Raw, name: str) -> Times:
    """Integers, float64 numbers, or dates in UTC."""
    if trees.is_traced(times):
        raise TypeError(
            f"{name} is traced. Build the Timeline outside jit and vmap, and pass it in."
        )
    times = times.to_timestamp() if hasattr(times, "start_time") else times
    values = np.asarray(times)
    if values.dtype.kind in "OU" and not all(isinstance(x, numbers.Real) for x in values.flat):
        utc = [
            x.astimezone(datetime.UTC).replace(tzinfo=None) if _is_zoned(x) else x
            for x in values.flat
        ]
        try:
            values = np.array(utc, "datetime64[us]").reshape(values.shape)
        except (TypeError, ValueError) as error:
            raise TypeError(
                f"{name} must hold numbers, or dates such as '2024-03-01': {error}"
            ) from error
    if values.dtype.kind == "m":
        raise TypeError(f"{name} holds durations. Add them to a date, or divide them by a unit.")
    kinds = {"M": "datetime64[us]", "i": np.int64, "u": np.int64}
    values = values.astype(kinds.get(values.dtype.kind, np.float64))
    if not np.isfinite(values).all():
        raise ValueError(
            f"{name} has a missing time, at index {np.flatnonzero(~np.isfinite(values))[0]}."
        )
    return values


def _is_zoned(times: Raw) -> bool:
    return getattr(next(iter(np.asarray(times).flat)), "tzinfo", None) is not None


def _seconds(duration: Raw, name: str) -> float:
    if isinstance(duration, datetime.timedelta | np.timedelta64):
        seconds = float(np.timedelta64(duration).astype("timedelta64[us]") / np.timedelta64(1, "s"))
    elif match := re.fullmatch(rf"(\d+\.?\d*)? ?({'|'.join(_SECONDS)})", str(duration)):
        seconds = float(match[1] or 1) * _SECONDS[match[2]]
    else:
        seconds = 0
    if not seconds > 0:
        raise ValueError(
            f"{name} must be a positive timedelta, or text such as '365.25D' in one of the units "
            f"{', '.join(_SECONDS)}, but is {duration!r}."
        )
    return seconds
