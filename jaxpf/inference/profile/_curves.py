"""Curves through the points of a profile: splines if they are exact, and else local cubics."""

import dataclasses
import math
from typing import TypeAlias

import numpy as np
from jaxtyping import Float

Vector = Float[np.ndarray, " points"]

# The shares of the points that a local cubic may rest on. The usual one is 0.75.
_SPANS = (1.0, 0.75, 0.5, 0.35)
# A cubic's. The usual quadratic cannot follow a skewed profile, and shifts its interval.
_MAX_TERMS = 4
# Twice as many, so that it smooths. With fewer points in all, the curve is a quadratic.
_MIN_NEIGHBOURS = 8
# Gives the farthest neighbour a little weight, and not none.
_MARGIN = 1.1


@dataclasses.dataclass(frozen=True)
class Spline:
    is_monotone: bool
    """Less exact, but it cannot overshoot beside a cliff."""

    def through(self, x: Vector, y: Vector, at: Vector) -> Vector:
        from scipy import interpolate

        kind = interpolate.PchipInterpolator if self.is_monotone else interpolate.CubicSpline
        return kind(x, y)(at)

    def noise(self, x: Vector, y: Vector) -> float:
        return 0.0


@dataclasses.dataclass(frozen=True)
class Loess:
    """At each place, a polynomial through the nearest points, with tricube weights."""

    span: float

    def through(self, x: Vector, y: Vector, at: Vector) -> Vector:
        return self.coefficients(x, at)[:, 0] @ y

    def noise(self, x: Vector, y: Vector) -> float:
        """The standard deviation of a point about the curve."""
        residual = np.eye(len(x)) - self.coefficients(x, x)[:, 0]
        freedom = np.sum(residual**2)
        return math.sqrt(np.sum((residual @ y) ** 2) / freedom) if len(x) > 3 else 0.0

    def coefficients(self, x: Vector, at: Vector) -> Float[np.ndarray, "at terms points"]:
        """The linear maps from the heights to the polynomial in `x - at`, constant first."""
        offsets = x[None] - at[:, None]
        count = min(max(math.ceil(self.span * len(x)), _MIN_NEIGHBOURS), len(x))
        powers = np.arange(_MAX_TERMS if len(np.unique(x)) >= _MIN_NEIGHBOURS else 3)
        # Repeats of one value cannot carry a polynomial.
        least = np.sort(np.abs(np.unique(x)[None] - at[:, None]))[:, : len(powers)].max(axis=1)
        radius = _MARGIN * np.maximum(np.sort(np.abs(offsets))[:, count - 1], least)[:, None]
        roots = np.maximum(1 - np.abs(offsets / radius) ** 3, 0) ** 1.5
        design = roots[..., None] * (offsets / radius)[..., None] ** powers
        return np.linalg.pinv(design) * roots[:, None] / (radius**powers)[..., None]


Curve: TypeAlias = Spline | Loess


def candidates(is_exact: bool) -> list[Curve]:
    """The smoothest first."""
    return [Spline(False), Spline(True)] if is_exact else [Loess(span) for span in _SPANS]


def prediction_error(curve: Curve, x: Vector, y: Vector) -> float:
    """The root mean square miss at an inner point that is left out."""
    misses = [
        curve.through(np.delete(x, i), np.delete(y, i), x[i : i + 1])[0] - y[i]
        for i in range(1, len(x) - 1)
    ]
    return math.sqrt(np.mean(np.square(misses)))
