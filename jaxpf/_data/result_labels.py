"""The times and the names by which a result's table is labelled."""

from typing import Any

import numpy as np

from jaxpf._data import arrays, tables
from jaxpf._data.tables import Raw
from jaxpf._data.timeline import Timeline, calendar_of


def times_of(ys: Raw, inputs: Raw) -> Any:
    """The data's own index or else their timeline's, before any that only counts the rows."""
    found = [*arrays.time_indexes(ys), *arrays.time_indexes(inputs), *_of_timeline(inputs)]
    return min(found, key=_is_plain, default=None)


def times_after(past: Any, future: Any, first: int, horizon: int) -> Any:
    """Those of a forecast whose first step is `first`. Regular times in the past are continued."""
    if future is not None and not _is_plain(future):
        return future[:horizon]
    steps, pandas = np.arange(1, horizon + 1), tables.library("pandas")
    if pandas is not None and isinstance(past, pandas.Index) and len(past) > 1:
        if step := getattr(past, "freq", None) or getattr(past, "inferred_freq", None):
            step = pandas.tseries.frequencies.to_offset(step)
            return pandas.Index([past[-1] + int(i) * step for i in steps], name=past.name)
        if past.dtype.kind in "iuf" and np.allclose(gaps := np.diff(past), gaps[0], atol=0):
            return pandas.Index(past[-1] + steps * gaps[0], name=past.name)
    return first - 1 + steps


def columns_of(header: Any) -> tuple[tuple[str, tuple[Any, ...]], ...]:
    return tuple(
        (path, tuple(axes[0].labels)) for path, axes in header if len(axes) == 1 and axes[0].labels
    )


def _of_timeline(inputs: Raw) -> list[np.ndarray]:
    rows = calendar_of(inputs) if isinstance(inputs, Timeline) else None
    if rows is None or np.ndim(rows) != 1 or not len(rows):
        return []
    return [rows["clock"][0].absolute(rows["end"])]


def _is_plain(index: Any) -> bool:
    return type(index).__name__ == "RangeIndex" and index.start == 0 and index.name is None
