"""Reads the values and the labels of pandas, polars, Arrow and xarray objects. None is required."""

import sys
from typing import Any, NamedTuple, TypeAlias

import jax
import narwhals.stable.v2 as nw
import numpy as np

Raw: TypeAlias = Any
"""Data as a user holds it: lists, arrays, frames or labelled arrays, in any pytree."""

NAMES_OF_TIME = frozenset({"t", "time", "step", "date", "hour", "day", "week", "month", "year"})


class Axis(NamedTuple):
    name: Any
    """That of an xarray dimension, or else `None`."""
    labels: Any
    """A pandas index or a list, or `None`."""


def library(name: str) -> Any:
    """An optional library, or `None`. Data can be of its types only if someone has imported it."""
    return sys.modules.get(name)


def is_pandas(leaf: Raw) -> bool:
    pandas = library("pandas")
    return pandas is not None and isinstance(leaf, pandas.Series | pandas.DataFrame)


def is_xarray(leaf: Raw, kind: str = "DataArray") -> bool:
    return (xarray := library("xarray")) is not None and isinstance(leaf, getattr(xarray, kind))


def axes_of(leaf: Raw) -> tuple[Axis, ...]:
    """One for each axis of a labelled object, and none for anything else."""
    if is_pandas(leaf):
        return tuple(Axis(None, index) for index in leaf.axes)
    if is_xarray(leaf):
        return tuple(Axis(name, leaf.indexes.get(name)) for name in leaf.dims)
    if (frame := _as_frame(leaf)) is not None:
        return Axis(None, None), Axis(None, frame.columns)
    return ()


def arranged(leaf: Raw, axes: int) -> Raw:
    """With time last among the `axes` leading axes, if its name shows which it is.

    A Dataset becomes a dict of its variables.
    """
    if is_xarray(leaf, "Dataset"):
        return {name: arranged(variable, axes) for name, variable in leaf.items()}
    if is_xarray(leaf):
        times = [axis.name for axis in axes_of(leaf) if _is_time(axis)]
        if len(times) != 1 or not 0 < axes <= leaf.ndim:
            return leaf
        others = [name for name in leaf.dims if name != times[0]]
        return leaf.transpose(*others[: axes - 1], times[0], *others[axes - 1 :])
    return leaf


def is_one_row(leaf: Raw) -> bool:
    """Whether this is a frame with a single row, as `frame[t]` is in polars."""
    return not is_xarray(leaf) and len(axes_of(leaf)) == 2 and leaf.shape[0] == 1


def values_of(leaf: Raw, name: str) -> Raw:
    """Something that NumPy can read, which has `None` or `pandas.NA` for a missing integer."""
    if is_pandas(leaf):
        if all(isinstance(d, np.dtype) and d.kind in "biuf" for d in np.ravel(leaf.dtypes)):
            return leaf.to_numpy()
        for column, values in library("pandas").DataFrame(leaf).items():
            if any(isinstance(x, str) for x in values) or values.dtype.kind in "Mm":
                raise _not_numbers(column, values.dtype, name)
        return leaf.to_numpy(object)
    if (frame := _as_frame(leaf)) is None:
        return leaf
    for column, dtype in frame.schema.items():
        if dtype.is_temporal() or dtype in (nw.String, nw.Categorical, nw.Enum):
            raise _not_numbers(column, dtype, name)
    has_gaps = any(column.null_count() for column in frame.iter_columns())
    return np.array(frame.rows(), object) if has_gaps else frame.to_numpy()


def with_zone(times: Raw) -> Raw:
    """Something from which NumPy takes zoned dates as objects, and not as plain ones in UTC."""
    if is_xarray(times) or is_xarray(times, "Variable"):
        return times.data
    if nw.dependencies.is_into_series(times) and not is_pandas(times):
        series = nw.from_native(times, series_only=True)
        return series.to_list() if getattr(series.dtype, "time_zone", None) else times
    return times


def is_absent(item: Raw) -> bool:
    """Whether this is `None`, NaN, or one of pandas's marks for a missing value."""
    return item is None or item is getattr(library("pandas"), "NA", None) or item != item


def _as_frame(leaf: Raw) -> Any:
    if isinstance(leaf, jax.Array | np.ndarray) or not nw.dependencies.is_into_dataframe(leaf):
        return None
    return nw.from_native(leaf, eager_only=True)


def _is_time(axis: Axis) -> bool:
    has_dates = axis.labels is not None and axis.labels.dtype.kind in "Mm"
    return has_dates or str(axis.name).lower() in NAMES_OF_TIME


def _not_numbers(column: object, dtype: object, name: str) -> TypeError:
    return TypeError(
        f"Column {column!r} of `{name}` holds text or dates ({dtype}), not numbers. Drop it, "
        "convert it, or in pandas make it the index."
    )
