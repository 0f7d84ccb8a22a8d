"""The default grid, which walks out from the estimate and then fills in where it is steep."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxpf.inference.profile._axis import Axis, in_numpy

Vector = Float[np.ndarray, " points"]

# Bounds the cost of a profile that is flat or noisy. A regular one takes about half as many.
MAX_POINTS = 36
# Leaves some points for the other side, and for filling in.
_MAX_ON_SIDE = 14
# Enough for a smooth curve, with some left over to measure the noise.
_MIN_POINTS = 13
# In standard errors. It puts ten points in a 95% interval.
_STEP = 0.4
# The most that a first step may be, and what it is with no standard error, as a share of the size.
_MAX_STEP = 0.3
# A fall of three standard errors, which takes in a 99% interval.
_DEPTH = 4.5
# Between neighbours, in about standard errors: under the first is flat, over the second is steep.
_FLAT, _STEEP = 0.1, 0.65
# In first steps. A profile that is flat across the longest is taken to stay so.
_SHORTEST, _LONGEST = 1 / 100, 12


class Grid(NamedTuple):
    """Its numbers are unconstrained."""

    axis: Axis
    centre: float
    step: float
    start: float
    """The user's, which the walk reaches even if the estimate has run far towards an edge."""

    @classmethod
    def around(cls, axis: Axis, estimate: Array, error: Array, start: Array) -> "Grid":
        centre, slope = jax.value_and_grad(axis.free)(estimate)
        step = np.fmin(_STEP * error * slope, _MAX_STEP * axis.size(centre))
        if not (np.isfinite(centre) and step > 0):
            centre = axis.free(start)
            step = _MAX_STEP * axis.size(centre)
        return cls(axis, centre=float(centre), step=float(step), start=float(axis.free(start)))

    def next_value(self, values: Vector, log_likelihood: Vector) -> float:
        """On the natural scale, or NaN if the grid is complete."""
        order = np.argsort(values)
        x = in_numpy(self.axis.free, values[order])
        heights = np.where(np.isfinite(log_likelihood), log_likelihood, -np.inf)[order]
        falls = heights.max() - heights if np.isfinite(heights).any() else np.full(len(x), np.inf)
        # Far from the peak this counts standard errors, and near it noise is not magnified.
        depths = np.sqrt(1 + 2 * np.minimum(falls, _DEPTH))
        candidates = [
            self._beyond(x[::-1], depths[::-1], falls[0], -1),
            self._beyond(x, depths, falls[-1], 1),
            self._between(x, depths, int(np.sum(falls < _DEPTH))),
        ]
        low, high = self.axis.bounds
        natural = in_numpy(self.axis.natural, np.array(candidates)).astype(values.dtype)
        return next((v for v in natural if low < v < high and v not in values), np.nan)

    def _beyond(self, x: Vector, depths: Vector, fall: float, side: int) -> float:
        """The next point past the last of `x`."""
        count = np.sum(side * (x - self.centre) > self.step / 2)
        if fall > _DEPTH or count >= _MAX_ON_SIDE:
            return np.nan
        # Any profile is flat at its peak.
        if count < 3:
            return x[-1] + side * self.step
        step, is_flat = abs(x[-1] - x[-2]), abs(depths[-1] - depths[-2]) < _FLAT
        if is_flat and step > _LONGEST * self.step and side * (x[-1] - self.start) > 0:
            return np.nan
        return x[-1] + side * step * (2 if is_flat else 1)

    def _between(self, x: Vector, depths: Vector, num_high: int) -> float:
        """The middle of the steepest gap."""
        rises = np.where(np.diff(x) > _SHORTEST * self.step, np.abs(np.diff(depths)), 0)
        if rises.max(initial=0) <= (_STEEP if num_high >= _MIN_POINTS else _FLAT):
            return np.nan
        return x[rises.argmax() :][:2].mean()
