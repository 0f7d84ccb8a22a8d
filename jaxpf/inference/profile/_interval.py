"""The Monte Carlo adjusted profile interval (Ionides, Bretó, Park, Smith and King, 2017)."""

import statistics
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxpf.inference.profile import _curves
from jaxpf.inference.profile._axis import Axis, in_numpy
from jaxpf.inference.profile._curves import Curve, Loess, Vector

# The fewest values that can show a peak.
MIN_VALUES = 3
# In log-likelihood below the cut. Lower points would only bend the curve where it matters.
_RELEVANT = 7.0
# A point that is this far below the cut is sure to close the interval.
_CLEAR = 1.5
# Between this many places, the curve is as good as straight.
_RESOLUTION = 401
# In log-likelihood. A curve that misses its own points by more does not fix the interval's ends.
_MAX_MISS = 1.0
# A rougher curve can do this much better by chance. It then follows the noise, and peaks too high.
_AS_WELL = 1.25
# A curvature of fewer standard errors may be no peak at all.
_CLEAR_OF_NOISE = 2.0


class Estimates(NamedTuple):
    """What a profile's points imply, on the natural scale."""

    values: Vector
    curve: Vector
    peak: float
    cut: float
    """The height above which a value is in the interval."""
    noise: float
    interval: tuple[float, float]
    doubts: list[str]


class _Scale(NamedTuple):
    x: Vector
    natural: Callable[[Vector], Vector]


def read(values: Vector, heights: Vector, axis: Axis, level: float, is_exact: bool) -> Estimates:
    """`values` are in order, and at least `MIN_VALUES` of them have a finite height."""
    fall = statistics.NormalDist().inv_cdf((1 + level) / 2) ** 2 / 2
    kept = _relevant(values, heights, fall, is_exact)
    y = heights[kept]
    miss, curve, (x, natural) = _best_curve(_scales(values[kept], axis), y, is_exact)
    places = np.interp(np.linspace(0, 1, _RESOLUTION), np.linspace(0, 1, len(x)), x)
    smooth, noise = curve.through(x, y, places), curve.noise(x, y)
    cut = smooth.max() - _adjusted(fall, curve, x, y, places[smooth.argmax()], noise)

    dense, impossible = natural(places), values[heights == -np.inf]
    low, low_doubt = _end(dense[::-1], smooth[::-1], cut, impossible, axis.bounds[0], "lower")
    high, high_doubt = _end(dense, smooth, cut, impossible, axis.bounds[1], "upper")
    doubts = [doubt for doubt in (low_doubt, high_doubt) if doubt]
    if np.ptp(inside := np.flatnonzero(smooth >= cut)) >= len(inside):
        doubts.append("The profile dips below the cut between two peaks, and this spans both.")
    num_inside = np.sum((low <= values[kept]) & (values[kept] <= high))
    if miss > _MAX_MISS or num_inside < MIN_VALUES or not (is_exact or noise > 0):
        remedy = "more values near the peak" + ", or more particles" * (not is_exact)
        doubts.append(f"The points are too few or too rough to trust the ends. Use {remedy}.")
    return Estimates(
        values=dense,
        curve=smooth,
        peak=float(dense[smooth.argmax()]),
        cut=float(cut),
        noise=noise,
        interval=(low, high),
        doubts=doubts,
    )


def _relevant(values: Vector, heights: Vector, fall: float, is_exact: bool) -> np.ndarray:
    """The indices of the points that the curve is to follow."""
    usable = np.flatnonzero(np.isfinite(heights))
    if is_exact:
        usable = usable[np.unique(values[usable], return_index=True)[1]]
    below = heights[usable].max() - fall - heights[usable]
    first, last = np.flatnonzero(below < _RELEVANT)[[0, -1]]
    first, last = first - (below[first] < _CLEAR), last + (below[last] < _CLEAR)
    while len(np.unique(values[kept := usable[max(first, 0) : last + 1]])) < MIN_VALUES:
        first, last = first - 1, last + 1
    return kept


def _scales(values: Vector, axis: Axis) -> list[_Scale]:
    """A profile may be nearer to a parabola on either the natural or the unconstrained scale."""
    free, low, high = in_numpy(axis.free, values), *axis.bounds
    is_usable = low < values[0] and values[-1] < high
    is_usable = is_usable and len(np.unique(free)) == len(np.unique(values))
    unconstrained = _Scale(free, lambda x: in_numpy(axis.natural, x))
    return [unconstrained] * bool(is_usable) + [_Scale(values, lambda x: x)]


def _best_curve(scales: list[_Scale], y: Vector, is_exact: bool) -> tuple[float, Curve, _Scale]:
    """The smoothest that predicts the points about as well as any, and by how much it misses."""
    choices = [
        min(
            ((_curves.prediction_error(curve, scale.x, y), curve, scale) for scale in scales),
            key=lambda choice: choice[0],
        )
        for curve in _curves.candidates(is_exact)
    ]
    least = min(miss for miss, *_ in choices)
    return next(choice for choice in choices if choice[0] <= _AS_WELL * least)


def _adjusted(fall: float, curve: Curve, x: Vector, y: Vector, peak: float, noise: float) -> float:
    """The fall from the peak to the cut, widened by the Monte Carlo variance of its place."""
    if not isinstance(curve, Loess):
        return fall
    slope, bend = curve.coefficients(x, np.array([peak]))[0, 1:3]
    a, b = -bend @ y, slope @ y
    if not (x[0] < peak < x[-1] and a > _CLEAR_OF_NOISE * noise * np.linalg.norm(bend)):
        # A peak with no place has no such variance. Allow for the error of the heights instead.
        return fall + noise
    # The quadratic peaks at b / 2a, and the statistical variance of that place is 1 / 2a.
    variance = np.sum((noise * (slope + b / a * bend) / (2 * a)) ** 2)
    return fall * (1 + 2 * a * variance)


def _end(
    values: Vector, smooth: Vector, cut: float, impossible: Vector, edge: float, name: str
) -> tuple[float, str | None]:
    """Where the curve falls through the cut for the last time, and any doubt of that."""
    last = np.flatnonzero(smooth >= cut)[-1]
    if last < len(values) - 1:
        return float(np.interp(cut, smooth[[last + 1, last]], values[[last + 1, last]])), None
    doubt = f"The profile is still above the cut at {values[-1]:.5g}, so the {name} end is given as"
    beyond = impossible[(impossible - values[-1]) * (values[-1] - values[0]) > 0]
    if len(beyond):
        end = float(beyond[np.abs(beyond - values[-1]).argmin()])
        return end, f"{doubt} {end:.5g}, where the filter finds the data impossible."
    return edge, f"{doubt} {edge:g}. Either the data allow that, or `values` must reach further."
