"""Covariates, from their own times to those of a timeline."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import PyTree

from jaxpf._data import arrays, tables
from jaxpf._data.clock import Clock, Times
from jaxpf._data.tables import Raw

_METHODS = ("linear", "constant")


def interpolate(
    covariates: Raw, times: Raw, methods: str | Mapping[str, str], clock: Clock, grid: Times
) -> PyTree:
    """The covariates at the elapsed times `grid`, with leaves `[*grid.shape, ...]`."""
    covariates = tables.arranged(covariates, 1)
    if hasattr(covariates, "columns"):
        covariates = {name: covariates[name] for name in tables.axes_of(covariates)[1].labels}
    named = dict(covariates) if isinstance(covariates, Mapping) else {}
    if isinstance(methods, Mapping) and (unknown := methods.keys() - named.keys()):
        raise ValueError(
            f"`interpolation` names {unknown.pop()!r}, but the covariates are {list(named)}."
        )

    def one(name: str | None, covariate: Raw) -> np.ndarray:
        label = "`covariates`" if name is None else f"the covariate {name!r}"
        method = methods if isinstance(methods, str) else methods.get(str(name), "linear")
        if method not in _METHODS:
            raise ValueError(f"`interpolation` must be one of {_METHODS}, but is {method!r}.")
        if callable(covariate):
            found = _rows(covariate(clock.absolute(grid.ravel())), grid.size, label)
        else:
            covariate = tables.arranged(covariate, 1)
            knots = _times_of(covariate, times, clock, label)
            found = _between(
                knots, _rows(covariate, len(knots), label), method, clock, grid.ravel(), label
            )
        if (unknown := ~np.isfinite(found).reshape(grid.size, -1).all(axis=1)).any():
            raise ValueError(
                f"At {clock.show(grid.ravel()[unknown][0])}, {label} is missing or infinite. "
                "Fill it in, or pass it as a Series without those rows."
            )
        return found.reshape(grid.shape + found.shape[1:])

    if covariates is None or isinstance(covariates, Mapping):
        return covariates and {name: one(name, covariate) for name, covariate in named.items()}
    return one(None, covariates)


def _times_of(covariate: Raw, times: Raw, clock: Clock, label: str) -> Times:
    index = next(iter(arrays.time_indexes(covariate)), None)
    if tables.is_xarray(covariate) and times is not None:
        index = None
    # A plain row count says nothing about time.
    if index is not None and (times is None or type(index).__name__ != "RangeIndex"):
        return clock.ascending(index, f"The index of {label}")
    if times is None:
        raise ValueError(f"Give `covariate_times` for {label}, or pass it as a pandas Series.")
    return clock.ascending(times, "`covariate_times`")


def _rows(covariate: Raw, length: int, label: str) -> np.ndarray:
    values, _ = arrays.to_numpy(covariate, label.strip("`"))
    if values.shape[:1] != (length,):
        raise ValueError(f"There are {length} times for {label}, but it has shape {values.shape}.")
    return values


def _between(
    knots: Times, values: np.ndarray, method: str, clock: Clock, at: Times, label: str
) -> np.ndarray:
    slack = clock.resolution(knots) + clock.resolution(at)
    # A value that is held lasts until the next, and the last as long as the longest before it.
    last = knots[-1] + (np.diff(knots).max(initial=0) if method == "constant" else 0)
    if (outside := (at < knots[0] - slack) | (at > last + slack)).any():
        raise ValueError(
            f"The timeline runs from {clock.show(at.min())} to {clock.show(at.max())}, but {label} "
            f"only from {clock.show(knots[0])} to {clock.show(knots[-1])}, which leaves out "
            f"{clock.show(at[outside][0])}. Extend it: nothing is extrapolated."
        )
    before = np.clip(np.searchsorted(knots, at + slack, side="right") - 1, 0, len(knots) - 1)
    if method == "constant":
        return values[before]
    after = np.minimum(before + 1, len(knots) - 1)
    share = (at - knots[before]) / np.where(after > before, knots[after] - knots[before], np.inf)
    share = share.reshape(-1, *[1] * (values.ndim - 1))
    low, high = values[before].astype(np.float64), values[after].astype(np.float64)
    is_knot = (np.abs(at - knots[before]) <= slack).reshape(share.shape)
    return np.where(is_knot, low, low + share * (high - low))
