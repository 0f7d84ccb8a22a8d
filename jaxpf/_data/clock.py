"""Counts times and durations, as numbers or as dates, in float64 from a start."""

import datetime
import re

import numpy as np
from jaxtyping import Float

from jaxpf import _errors
from jaxpf._data import stamps, zones
from jaxpf._data.stamps import Stamps
from jaxpf._data.tables import Raw
from jaxpf._data.zones import Dates, Zone

Times = Float[np.ndarray, "..."]

_SECONDS = {"W": 604_800, "D": 86_400, "h": 3600, "min": 60, "s": 1, "ms": 1e-3}


class Clock:
    """The start, the unit in which dates are counted from it, and the zone of the observations."""

    def __init__(self, start: Raw, unit: Raw, times: Stamps) -> None:
        first = stamps.read(start, "`start`")
        if first.values.ndim:
            raise ValueError(f"`start` must be one time, but has shape {first.values.shape}.")
        self.has_dates = first.has_dates
        self._check_kind(times, "`times`")
        if unit is not None and not self.has_dates:
            raise ValueError("`unit` is for dates, and `start` is a number. Leave `unit` out.")
        self.unit = _seconds("1D" if unit is None else unit, "`unit`")
        self.origin = 0.0 if self.has_dates else float(first.values)
        self.zone = times.zone or first.zone
        # What tells whether a date with no zone is meant as a local one.
        self._example = _example(first if first.zone and not times.zone else times)
        if first.ends is not None and times.ends is not None and first.ends <= times.values[0]:
            first = Stamps(first.ends)
        self.start = self._aligned(first, "`start`")[0]

    def spans(self, times: Stamps, name: str) -> tuple[Times, Times]:
        """The time since the start at which each opens and closes. Only periods take any time."""
        self._check_kind(times, name)
        opens, closes = map(self.elapsed, self._aligned(times, name))
        if (late := np.flatnonzero(np.diff(closes) < 0)).size:
            i = late[0] + 1
            raise ValueError(
                f"{name} must be ascending, but entry {i}, {self.show(opens[i])}, follows "
                f"{self.show(opens[i - 1])}. Sort the rows by time."
            )
        return opens, closes

    def elapsed(self, values: np.ndarray) -> Times:
        """The time since the start of numbers, or of dates: in UTC, if the clock has a zone."""
        since = values - self.start
        return self.in_units(since) if self.has_dates else since.astype(np.float64)

    def in_units(self, durations: np.ndarray) -> Times:
        return durations / np.timedelta64(1, "s") / self.unit

    def from_local(self, dates: Dates) -> Times:
        return self.elapsed(dates if self.zone is None else self.zone.utc(dates))

    def start_of(self, other: "Clock") -> float:
        """The elapsed time at which a clock of the same kind starts."""
        if (self.zone is None) == (other.zone is None):
            return float(self.elapsed(other.start))
        return float(self.from_local(other.absolute(np.zeros(()))))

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

    def absolute(self, elapsed: Times) -> np.ndarray:
        """The times as the user reads them: numbers, or dates on the local clock."""
        if not self.has_dates:
            return self.origin + elapsed
        dates = self.start + np.round(elapsed * self.unit * 1e6).astype("timedelta64[us]")
        return dates if self.zone is None else self.zone.local(dates)

    def show(self, elapsed: float | Times) -> str:
        time = self.absolute(np.asarray(elapsed))
        return str(np.datetime_as_string(time, "auto")) if self.has_dates else f"{time:.15g}"

    def _check_kind(self, times: Stamps, name: str) -> None:
        if times.values.ndim != 1 or not times.values.size:
            raise ValueError(f"{name} must be a list of times, but has shape {times.values.shape}.")
        if times.has_dates != self.has_dates:
            kinds = ("numbers", "a date") if self.has_dates else ("dates", "a number")
            raise TypeError(f"{name} holds {kinds[0]}, but `start` is {kinds[1]}. Make them alike.")

    def _aligned(self, times: Stamps, name: str) -> tuple[np.ndarray, np.ndarray]:
        """Where each opens and closes, as `elapsed` takes them."""
        opens, closes = times.values, times.values if times.ends is None else times.ends
        if self.zone and not times.zone and _is_local(times, self.zone, self._example, name):
            return self.zone.utc(opens), self.zone.utc(closes)
        if times.zone and not self.zone and _is_local(self._example, times.zone, times, "`times`"):
            return times.local, times.local
        return opens, closes


def _example(times: Stamps) -> Stamps:
    """The first date, and enough others to tell whether they keep to one time of day."""
    values = np.atleast_1d(times.values)
    hours = zones.time_of_day(values) if times.has_dates else np.zeros(1)
    kept = np.sort(np.unique(hours, return_index=True)[1])[:3]
    return times._replace(values=values[kept], ends=None)


def _is_local(plain: Stamps, zone: Zone, zoned: Stamps, name: str) -> bool:
    """Whether dates with no zone are on the local clock of the zoned ones, and not in UTC.

    A reading is evident if it alone puts them all at midnight, or at the others' time of day.
    """
    as_utc, hours = zone.local(plain.values), [0, zones.time_of_day(zoned.local[0])]
    if (as_utc == plain.values).all():
        return True
    fits_local, fits_utc = (
        bool(np.isin(zones.time_of_day(dates), hours).all()) for dates in (plain.values, as_utc)
    )
    is_local = fits_local or not (fits_utc or plain.is_numpy)
    if fits_local == fits_utc or not (is_local or plain.is_numpy):
        _errors.warn(
            f"{name} has no time zone, though other dates of the timeline have one, and is taken "
            f"to be in {'their local time' if is_local else 'UTC'}. Give it a zone or an offset."
        )
    return is_local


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
