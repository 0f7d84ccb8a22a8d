"""Covariates, from their own times to those of a timeline."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Int, PyTree

from jaxpf._data import arrays, stamps, tables
from jaxpf._data.clock import Clock, Times
from jaxpf._data.knots import Knots
from jaxpf._data.stamps import Stamps
from jaxpf._data.tables import Raw

_METHODS = ("linear", "constant")


def interpolate(
    covariates: Raw, times: Raw, methods: str | Mapping[str, str], clock: Clock, grid: Times
) -> PyTree:
    """The covariates at the elapsed times `grid`, with leaves `[*grid.shape, ...]`.

    Args:
        grid: for each observation, the times of its substeps, and last its own.
    """
    covariates = tables.arranged(covariates, 1)
    if hasattr(covariates, "columns"):
        covariates = {name: covariates[name] for name in tables.axes_of(covariates)[1].labels}
    named = dict(covariates) if isinstance(covariates, Mapping) else {}
    if isinstance(methods, Mapping) and (unknown := methods.keys() - named.keys()):
        raise ValueError(
            f"`interpolation` names {unknown.pop()!r}, but the covariates are {list(named)}."
        )
    if covariates is None:
        return None
    knots = Knots(named, times, clock.absolute(np.array([grid.min(), grid.max()])))

    def one(name: str | None, covariate: Raw) -> np.ndarray:
        label = "`covariates`" if name is None else f"the covariate {name!r}"
        method = methods if isinstance(methods, str) else methods.get(str(name), "linear")
        if method not in _METHODS:
            raise ValueError(f"`interpolation` must be one of {_METHODS}, but is {method!r}.")
        if callable(covariate):
            found = _rows(covariate(clock.absolute(grid.ravel())), grid.size, label)
        else:
            covariate = tables.arranged(covariate, 1)
            found = _between(covariate, *knots.of(covariate, label), method, clock, grid, label)
        if (unknown := ~np.isfinite(found).reshape(grid.size, -1).all(axis=1)).any():
            raise ValueError(
                f"At {clock.show(grid.ravel()[unknown][0])}, {label} is missing or infinite. "
                "Fill it in, or pass it as a Series without those rows."
            )
        return found.reshape(grid.shape + found.shape[1:])

    if isinstance(covariates, Mapping):
        return {name: one(name, covariate) for name, covariate in knots.covariates.items()}
    return one(None, covariates)


def _rows(covariate: Raw, length: int, label: str) -> np.ndarray:
    values, _ = arrays.to_numpy(covariate, label.strip("`"))
    if values.shape[:1] != (length,):
        raise ValueError(f"There are {length} times for {label}, but it has shape {values.shape}.")
    return values


def _between(
    covariate: Raw, times: Raw, source: str, method: str, clock: Clock, grid: Times, label: str
) -> np.ndarray:
    given = stamps.read(times, source)
    (knots, closes), at = clock.spans(given, source), grid.ravel()
    values = _rows(covariate, len(knots), label)
    slack = clock.resolution(knots) + clock.resolution(at)
    last = max(closes[-1], _held_until(given, knots, clock)) if method == "constant" else closes[-1]
    # A value that is dated as the last observed period opens is that period's.
    last = max(last, at.max()) if abs(knots[-1] - grid[-1, -1]) <= slack else last
    if (outside := (at < knots[0] - slack) | (at > last + slack)).any():
        raise ValueError(
            f"The timeline runs from {clock.show(at.min())} to {clock.show(at.max())}, but {label} "
            f"only from {clock.show(knots[0])} to {clock.show(closes[-1])}, which leaves out "
            f"{clock.show(at[outside][0])}. Extend it: nothing is extrapolated."
        )
    before = np.clip(np.searchsorted(knots, grid + slack, side="right") - 1, 0, len(knots) - 1)
    before[:, -1] -= _later_rows(knots, values, grid, slack, clock, label)
    before = before.ravel()
    if method == "constant":
        return values[before]
    after = np.minimum(before + 1, len(knots) - 1)
    gaps = knots[after] - knots[before]
    share = (at - knots[before]) / np.where(gaps > 0, gaps, np.inf)
    share = share.reshape(-1, *[1] * (values.ndim - 1))
    low, high = values[before].astype(np.float64), values[after].astype(np.float64)
    is_knot = (np.abs(at - knots[before]) <= slack).reshape(share.shape)
    return np.where(is_knot, low, low + share * (high - low))


def _held_until(given: Stamps, knots: Times, clock: Clock) -> float:
    """The last value is held for as long as the longest before it, on its calendar too."""
    plain = knots[-1] + np.diff(knots).max(initial=0)
    if not clock.has_dates or len(knots) < 2:
        return plain
    dates = given.local if given.zone else clock.absolute(knots)
    end = dates[-1] + np.diff(dates).max()
    # The day after the end of a month is the same day of each.
    for shift in np.arange(2).astype("timedelta64[D]"):
        months = (dates + shift).astype("datetime64[M]")
        if len(days := np.unique(dates + shift - months)) == 1:
            end = max(end, months[-1] + np.diff(months).max() + days[0] - shift)
    if given.zone is None:
        return max(plain, float(clock.from_local(end)))
    return max(plain, knots[-1] + clock.in_units(given.zone.utc(end) - given.values[-1]))


def _later_rows(
    knots: Times, values: np.ndarray, grid: Times, slack: float, clock: Clock, label: str
) -> Int[np.ndarray, " observations"]:
    """For each reading, how many rows follow its own, where a time has a row for each reading."""
    readings, later = grid[:, -1], np.zeros(len(grid), int)
    changes = (values[1:] != values[:-1]).any(axis=tuple(range(1, values.ndim)))
    shared = np.unique(knots[1:][changes & (np.diff(knots) == 0)])
    for time in shared[(shared >= grid.min() - slack) & (shared <= grid.max() + slack)]:
        own = np.flatnonzero(np.abs(readings - time) <= slack)
        if len(own) != (size := np.count_nonzero(knots == time)):
            raise ValueError(
                f"At {clock.show(time)}, {label} has {size} rows that differ, and the timeline has "
                f"{len(own)}. Keep one of them, or one for each reading at that time."
            )
        later[own] = np.arange(size)[::-1]
    return later
