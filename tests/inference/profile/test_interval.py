"""The grid and the interval, on profiles whose shape and noise are known."""

import numpy as np
import pytest
from scipy import stats

from jaxpf import constraints
from jaxpf.inference.profile import _grid, _interval
from jaxpf.inference.profile._axis import Axis

REAL, POSITIVE = Axis(constraints.real), Axis(constraints.positive)
Z = stats.norm.ppf(0.975)


def default_points(fn, axis, estimate, error, start):
    grid = _grid.Grid.around(axis, *np.float32([estimate, error, start]))
    values = np.float32([axis.natural(grid.centre)])
    while len(values) < _grid.MAX_POINTS and np.isfinite(
        new := grid.next_value(values, fn(values))
    ):
        values = np.append(values, new)
    values = np.sort(values).astype(float)
    return values, fn(values)


@pytest.mark.parametrize("error", [1.0, 0.1, 30.0, np.nan])
def test_the_default_grid_survives_a_wrong_standard_error(error):
    points = default_points(lambda x: -((x - 50) ** 2) / 2, REAL, 50, error, 50)
    estimates = _interval.read(*points, REAL, 0.95, True)
    np.testing.assert_allclose(estimates.interval, [50 - Z, 50 + Z], atol=1e-3)
    assert not estimates.doubts


def test_a_maximum_on_an_edge():
    points = default_points(lambda x: -(x**2) / 2, POSITIVE, 1e-6, np.nan, 1)
    estimates = _interval.read(*points, POSITIVE, 0.95, True)
    np.testing.assert_allclose(estimates.interval, [0, Z], atol=1e-3)
    assert len(estimates.doubts) == 1 and "lower end is given as 0" in estimates.doubts[0]


def test_a_range_that_is_bounded_above():
    axis = Axis(constraints.less_than(0.0))
    points = default_points(lambda x: -((x + 5) ** 2) / 2, axis, -5, 1, -1)
    interval = _interval.read(*points, axis, 0.95, True).interval
    np.testing.assert_allclose(interval, [-5 - Z, -5 + Z], atol=1e-3)


def test_two_peaks_an_impossible_value_and_a_coarse_grid_are_told():
    def read(x, y):
        return _interval.read(x, y, REAL, 0.95, True)

    x = np.linspace(-3, 3, 25)
    assert "two peaks" in read(x, -((x**2 - 2) ** 2)).doubts[0]
    assert read(x, np.where(x > 1, -np.inf, -(x**2) / 2)).interval[1] == 1.25
    assert "too few" in read(x, -100 * x**2).doubts[0]


def test_the_adjustment_keeps_the_coverage_under_noise():
    """The estimate is standard normal about the truth, so each interval has a known chance."""
    random, x = np.random.default_rng(0), np.linspace(-3.5, 3.5, 15)
    noisy = -(x**2) / 2 + 0.7 * random.normal(size=(60, len(x)))
    readings = [_interval.read(x, y, REAL, 0.95, False) for y in noisy]
    chances = np.diff(stats.norm.cdf([each.interval for each in readings]))
    # The standard error of the mean is 0.003.
    assert 0.94 < chances.mean() < 0.965
    # For this design, the variance of the peak's place adds between 1% and 20% to the fall.
    assert 1.01 < np.median([each.curve.max() - each.cut for each in readings]) / (Z**2 / 2) < 1.2
