"""Moves dates between UTC and a local clock."""

import datetime
from collections.abc import Sequence

import numpy as np
from jaxtyping import Shaped

Dates = Shaped[np.ndarray, "*shape"]
"""Of the type `datetime64[us]`, which has no zone."""


class Zone:
    """The zone of some dates. Where they have only offsets, each holds until the next."""

    def __init__(self, dates: Sequence[datetime.datetime]) -> None:
        rule = dates[0].tzinfo
        self.rule = rule if rule is not None and rule.utcoffset(None) is None else None
        offsets = np.array([date.utcoffset() for date in dates], "timedelta64[us]")
        changes = np.flatnonzero(offsets[1:] != offsets[:-1]) + 1
        self.changes = np.array([in_utc(dates[i]) for i in changes.tolist()], "datetime64[us]")
        self.offsets = offsets[[0, *changes]]

    def local(self, utc: Dates) -> Dates:
        return utc + self._offset(utc)

    def utc(self, local: Dates) -> Dates:
        return local - self._offset(local - self._offset(local))

    def _offset(self, utc: Dates) -> Shaped[np.ndarray, "*shape"]:
        if self.rule is None:
            return self.offsets[np.searchsorted(self.changes, utc, side="right")]
        # Clocks change on a quarter of an hour, so a fine grid needs few look-ups.
        quarters, places = np.unique(np.asarray(utc, "datetime64[15m]"), return_inverse=True)
        dates = (x.replace(tzinfo=datetime.UTC) for x in quarters.astype("datetime64[s]").tolist())
        offsets = np.array([x.astimezone(self.rule).utcoffset() for x in dates], "timedelta64[us]")
        return offsets[places].reshape(np.shape(utc))


def in_utc(date: datetime.datetime) -> datetime.datetime:
    return date.astimezone(datetime.UTC).replace(tzinfo=None)


def time_of_day(dates: Dates) -> Shaped[np.ndarray, "*shape"]:
    """In microseconds."""
    return (dates - dates.astype("datetime64[D]")).astype(np.int64)
