"""Reads times as people hold them: numbers, dates with or without a zone, and periods."""

import datetime
import numbers
import re
from typing import NamedTuple

import numpy as np
from jaxtyping import Shaped

from jaxpf._data import tables, zones
from jaxpf._data.tables import Raw
from jaxpf._data.zones import Dates, Zone
from jaxpf._jax import trees

_WITH_OFFSET = re.compile(r".*\d[T ]\d[\d:.]* ?(Z|[+-]\d\d(:?\d\d)?)")


class Stamps(NamedTuple):
    values: Shaped[np.ndarray, "*shape"]
    """Integers, float64 numbers, or dates: in UTC if they have a zone. For a period, its start."""
    ends: Dates | None = None
    """Of periods."""
    zone: Zone | None = None
    is_numpy: bool = False
    """Whether they came as NumPy's, into which other libraries turn zoned dates by way of UTC."""

    @property
    def has_dates(self) -> bool:
        return self.values.dtype.kind == "M"

    @property
    def local(self) -> Dates:
        return self.values if self.zone is None else self.zone.local(self.values)


def read(times: Raw, name: str) -> Stamps:
    if trees.is_traced(times):
        raise TypeError(
            f"{name} is traced. Build the Timeline outside jit and vmap, and pass it in."
        )
    values = np.asarray(tables.with_zone(times))
    if values.dtype.kind == "m":
        raise TypeError(f"{name} holds durations. Add them to a date, or divide them by a unit.")
    if values.dtype.kind in "OU" and not all(isinstance(x, numbers.Real) for x in values.flat):
        return _from_objects(values, name)
    kinds = {"M": "datetime64[us]", "i": np.int64, "u": np.int64}
    values = values.astype(kinds.get(values.dtype.kind, np.float64))
    _check_present(np.isfinite(values), name)
    is_numpy = isinstance(times, np.ndarray | np.generic)
    return Stamps(values, is_numpy=is_numpy or (tables.is_xarray(times) and not values.ndim))


def are_dates(column: Raw, *, or_text: bool) -> bool:
    """Whether these are dates or periods, by the type of the first."""
    items = column if isinstance(column, list | tuple) else np.asarray(column).flat
    first = next(iter(items), None)
    is_date = isinstance(first, datetime.date | np.datetime64) or _is_period(first)
    return is_date or (or_text and isinstance(first, str))


def _from_objects(objects: np.ndarray, name: str) -> Stamps:
    def as_dates(dates: list[Raw]) -> Dates:
        return np.array(dates, "datetime64[us]").reshape(objects.shape)

    items = objects.ravel().tolist()
    _check_present(np.array([not tables.is_absent(x) for x in items]), name)
    try:
        if all(map(_is_period, items)):
            lasts = as_dates([x.end_time.asm8 for x in items])
            return Stamps(as_dates([x.start_time for x in items]), lasts + np.timedelta64(1, "us"))
        items = list(map(_with_offset, items))
        zoned = [x for x in items if getattr(x, "tzinfo", None) is not None]
        if 0 < len(zoned) < len(items) or any(map(_is_period, items)):
            raise ValueError("plain dates, zoned dates and periods cannot be mixed")
        values = as_dates(list(map(zones.in_utc, zoned)) or items)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} must hold numbers, or dates such as '2024-03-01': {error}"
        ) from error
    _check_present(np.isfinite(values), name)
    return Stamps(values, zone=Zone(zoned) if zoned else None)


def _with_offset(item: Raw) -> Raw:
    """Text that has an offset as a zoned date, since NumPy would drop the offset."""
    has_offset = isinstance(item, str) and _WITH_OFFSET.fullmatch(item)
    return datetime.datetime.fromisoformat(item) if has_offset else item


def _is_period(item: Raw) -> bool:
    return hasattr(item, "start_time")


def _check_present(is_present: np.ndarray, name: str) -> None:
    if not is_present.all():
        raise ValueError(
            f"{name} has a missing time, at index {np.flatnonzero(~is_present)[0]}. Drop that row, "
            "or fill it in."
        )
