"""Times, substeps and covariates, against values worked out by hand."""

import datetime

import numpy as np
import pandas as pd
import pytest

from jaxpf import Timeline


def test_each_interval_gets_the_fewest_equal_substeps():
    line = Timeline([1.0, 1.3, 3.3], start=0.25, max_dt=0.25)
    np.testing.assert_array_equal(line.num_substeps, [3, 2, 8])
    np.testing.assert_allclose(line.dt, [0.25, 0.15, 0.25])
    np.testing.assert_allclose(line.substeps.elapsed[1, :2], [0.75, 0.9])
    np.testing.assert_allclose(line[1:].time, [1.3, 3.3])


def test_years_lose_nothing():
    times = 1950 + np.arange(1, 522) * 7 / 365.25
    line = Timeline(times, start=1950, max_dt=1 / 365.25, covariates=lambda t: t - 1950)
    assert set(line.num_substeps) == {7}
    np.testing.assert_allclose(
        line.substeps.covariates.ravel() * 365.25, np.arange(3647), atol=1e-8
    )


def test_unix_times_lose_nothing_and_are_never_rounded_in_silence():
    times = 1.7e9 + np.array([0.1, 0.4, 1.0])
    line = Timeline(
        times, start=1.7e9, max_dt=0.1, covariates=[0, 10], covariate_times=1.7e9 + np.arange(2)
    )
    np.testing.assert_array_equal(line.num_substeps, [1, 3, 6])
    np.testing.assert_allclose(line.covariates, [1, 4, 10], atol=1e-5)
    with pytest.raises(ValueError, match="elapsed"):
        print(line.time)


DATES = ["2024-02-28", "2024-03-01", "2024-03-04"]


@pytest.mark.parametrize(
    "times",
    [
        DATES,
        np.array(DATES, "datetime64[D]"),
        pd.to_datetime(DATES),
        pd.Series(pd.to_datetime(DATES)),
        list(map(datetime.date.fromisoformat, DATES)),
    ],
)
@pytest.mark.parametrize("max_dt", ["12h", 0.5, pd.Timedelta(hours=12), np.timedelta64(12, "h")])
def test_dates(times, max_dt):
    line = Timeline(times, start="2024-02-27", max_dt=max_dt)
    np.testing.assert_array_equal(line.num_substeps, [2, 4, 6])
    np.testing.assert_allclose(line.time, [1, 3, 6])


def test_a_unit_and_a_change_of_the_clocks():
    times = pd.date_range("2024-03-30", periods=3, tz="Europe/London")
    line = Timeline(times[1:], start=times[0], max_dt="1h", unit="1h")
    np.testing.assert_allclose(line.elapsed, [24, 47])


def test_covariates_by_name_on_their_own_times():
    frame = pd.DataFrame({"rain": [0.0, 4, 0], "open": [True, False, True]}, [0, 1, 3.0])
    wind = pd.Series([1.0, 5.0], [-1, 3])
    line = Timeline(
        [2, 3],
        start=0,
        max_dt=0.5,
        covariates=dict(frame) | {"wind": wind},
        interpolation={"open": "constant"},
    )
    first = line[0].substeps.covariates
    np.testing.assert_allclose(first["rain"], [0, 2, 4, 3])
    np.testing.assert_allclose(first["wind"], [2, 2.5, 3, 3.5])
    np.testing.assert_array_equal(first["open"], [True, True, False, False])
    np.testing.assert_array_equal(line.covariates["open"], [False, True])
    assert Timeline([3], start=0, max_dt=1, covariates=frame).covariates.keys() == {"rain", "open"}


def test_a_held_value_changes_on_time_despite_rounding():
    days = 1950 + np.arange(40) / 365.25
    line = Timeline(
        days[7::7],
        start=1950,
        max_dt=1 / 365.25,
        covariates=np.arange(40),
        covariate_times=days,
        interpolation="constant",
    )
    np.testing.assert_array_equal(line.substeps.covariates.ravel(), np.arange(35))


SERIES = pd.Series([1.0, 2.0], [0.0, 2.0])


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"times": [1, 3, 2.5]}, "entry 2, 2.5, follows 3"),
        ({"times": DATES[::-1], "start": DATES[0]}, "2024-03-01, follows 2024-03-04"),
        ({"times": [1, np.nan]}, "missing time, at index 1"),
        ({"times": DATES}, "dates, but `start` is a number"),
        ({"start": 1.5}, "`start` is 1.5, after the first time, 1"),
        ({"max_dt": 0}, "positive"),
        ({"max_dt": "1D"}, "must be one too"),
        ({"max_dt": 1e-12}, "check its unit"),
        ({"covariates": {"rain": SERIES}, "times": [1, 3]}, "'rain' only from 0 to 2.*out 2.5"),
        ({"covariates": {"rain": SERIES}, "start": -1}, "leaves out -1"),
        ({"covariates": {"rain": SERIES[::-1]}}, "index of the covariate 'rain'.*ascending"),
        ({"covariates": {"rain": SERIES * [1, np.nan]}}, "At 0.5, the covariate 'rain' is missing"),
        ({"covariates": [1, 2]}, "covariate_times"),
        ({"covariates": [1, 2], "covariate_times": [0, 1, 2]}, "3 times"),
        ({"covariates": {"rain": SERIES}, "interpolation": {"snow": "constant"}}, "'snow'"),
        ({"covariates": SERIES, "interpolation": "cubic"}, "'cubic'"),
    ],
)
def test_bad_times_are_named(change, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        Timeline(**{"times": [1, 2], "start": 0, "max_dt": 0.5} | change)
