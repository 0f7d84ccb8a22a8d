"""Dates, periods, zones and tables on a timeline, against hand arithmetic and SciPy."""

import itertools
import pickle
import warnings
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import jaxpf
from jaxpf import Timeline
from jaxpf import distributions as dist
from tests.checks import KEY
from tests.models import YS

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

KALMAN, PF = jaxpf.KalmanFilter(), jaxpf.ParticleFilter(2)
DAYS = pd.date_range("2024-01-01", periods=8)
MONTHS = pd.period_range("2023-01", periods=3, freq="M")
FRAME = pd.DataFrame({"time": np.arange(7) / 2, "u": 5.0 * np.arange(7)})


class Brownian(jaxpf.StateSpaceModel):
    def initial(self, step):
        return dist.Normal(0.0, jnp.sqrt(1 + step.input.elapsed))

    def transition(self, x, step):
        gap = step.input.dt * step.input.num_substeps
        return dist.Normal(x, jnp.sqrt(gap))

    def observation(self, x, step):
        return dist.Normal(x)


class Echo(jaxpf.StateSpaceModel):
    """Its state is what a row says: the covariate, the time and the time elapsed."""

    def initial(self, step):
        return self.transition(None, step)

    def transition(self, x, step):
        row = step.input
        return dist.Normal(jnp.stack([row.covariates["u"], row.time, row.elapsed]), 1.0)

    def observation(self, x, step):
        return dist.Normal(0 * x[0])


class Count(jaxpf.ContinuousTimeModel):
    """Counts at a rate of 1, and notes the time at which each substep ends."""

    counters = ("n",)

    def start(self, sub):
        return {"n": 0.0, "time": sub.time}

    def substep(self, x, sub, key):
        return {"n": x["n"] + sub.dt, "time": sub.time + sub.dt}

    def observation(self, x, step):
        return dist.Normal(x["n"])


def counted(line):
    return jaxpf.simulate(Count(), len(line), key=KEY, inputs=line)[0]["n"]


def u_at(times=(1, 2, 3), start=0, **options):
    return Timeline(times, start=start, max_dt=1, **options).covariates["u"]


def daily(first, last, is_dated=True, **options):
    """Observations on the days `first + 1` to `last`, with a covariate of ten times the day."""
    days = DAYS if is_dated else 100.0 + np.arange(8)
    u = {"u": pd.Series(10.0 * np.arange(8), days)}
    return Timeline(
        days[first + 1 : last + 1], start=days[first], max_dt=1, covariates=u, **options
    )


def ahead(past, future, ys=YS):
    result = jaxpf.forecast(Echo(), ys, KALMAN, inputs=past, horizon=2, future_inputs=future)
    return result.states.mean().T


@pytest.mark.parametrize(
    "make",
    [
        lambda f: (f[["u"]], f["time"]),
        lambda f: (f[["u"]], FRAME["time"]),
        lambda f: (f[["u"]], f["time"].to_numpy()),
        lambda f: ({"u": f["u"], "v": f["u"].to_numpy()}, f["time"]),
        lambda f: (f[["u"]].set_index(2 * f["time"]), list(f["time"])),
    ],
)
def test_stated_times_win_over_an_index(make):
    covariates, times = make(FRAME.drop(5))
    assert_allclose(u_at(covariates=covariates, covariate_times=times), [10, 20, 30])


def test_stated_times_may_be_for_the_arrays_beside_a_series():
    covariates = {"u": pd.Series([0.0, 40], [0.0, 4]), "v": np.zeros(2)}
    with pytest.warns(RuntimeWarning, match="'u' are taken from its index"):
        assert_allclose(u_at(covariates=covariates, covariate_times=[0, 3]), [10, 20, 30])


@pytest.mark.parametrize(
    "table",
    [
        FRAME,
        FRAME.drop(5),
        FRAME.set_axis(range(2000, 2007)),
        dict(FRAME),
        pl.DataFrame(FRAME.to_dict("list")),
        FRAME.to_xarray(),
    ],
)
def test_a_column_of_times(table):
    assert_allclose(u_at(covariates=table), [10, 20, 30])


@pytest.mark.parametrize("column", [{"when": DAYS}, {"Date": DAYS.strftime("%Y-%m-%d")}])
def test_a_column_of_dates(column):
    table = pd.DataFrame(column | {"u": 10.0 * np.arange(8)})
    assert_allclose(u_at(DAYS[1:4], DAYS[0], covariates=table), [10, 20, 30])


@pytest.mark.parametrize(
    "table",
    [
        FRAME[["u"]],
        FRAME[["u"]].drop(5),
        FRAME[["u"]].to_xarray(),
        FRAME.assign(time=FRAME["time"] % 1),
    ],
)
def test_row_numbers_are_not_times_in_silence(table):
    with pytest.warns(RuntimeWarning, match="row numbers"):
        assert_allclose(u_at(covariates=table), [5, 10, 15])


@pytest.mark.parametrize("start", ["2023-01-01", MONTHS[0], MONTHS[0] - 1])
@pytest.mark.parametrize("form", [pd.Index, pd.Series, list, xr.DataArray])
def test_a_count_covers_its_period(form, start):
    assert_allclose(counted(Timeline(form(MONTHS), start=start, max_dt=31)), [31, 28, 31])


def test_a_count_that_would_cover_more_than_its_period():
    with pytest.warns(RuntimeWarning, match="from 2023-03-01 to 2023-04-01.*from 2023-02-01"):
        Timeline(MONTHS[[0, 2]], start="2023-01-01", max_dt=31)


@pytest.mark.parametrize("as_column", [False, True])
def test_a_covariate_covers_its_period(as_column):
    table = pd.DataFrame({"u": [1.0, 2, 3]}, MONTHS)
    table = table.reset_index(names="month") if as_column else table
    line = Timeline(MONTHS, start="2023-01", max_dt=1, covariates=table, interpolation="constant")
    assert_allclose(line.substeps.covariates["u"], np.outer([1, 2, 3], np.ones(31)))
    assert_allclose(line.covariates["u"], [1, 2, 3])
    assert_allclose(u_at(["2023-02-15", "2023-03-31"], "2023-01", covariates=table), [2.5, 3])


def test_a_covariate_that_is_dated_by_the_starts_of_the_periods():
    u = {"u": pd.Series([1.0, 2, 3], MONTHS.to_timestamp())}
    assert_allclose(u_at(MONTHS, "2023-01", covariates=u), [1, 2, 3])


ZONED = {
    "pandas": lambda dates: dates,
    "a column": pd.Series,
    "polars": lambda dates: pl.Series(list(dates.to_pydatetime())),
    "xarray": lambda dates: xr.DataArray(np.zeros(len(dates)), {"time": dates}).time,
    "text": lambda dates: [date.isoformat() for date in dates],
}


@pytest.mark.parametrize("form", ZONED)
@pytest.mark.parametrize("monday", ["2023-06-05", "2023-03-20", "2023-10-23"])
def test_a_function_sees_the_local_clock(form, monday):
    dates = pd.date_range(monday, periods=9, tz="Europe/Berlin")
    calendar = {"u": lambda t: pd.DatetimeIndex(t).day_of_week + pd.DatetimeIndex(t).hour / 24}
    assert_allclose(u_at(ZONED[form](dates), dates[0], covariates=calendar), np.arange(9) % 7)


@pytest.mark.parametrize("form", ZONED)
def test_zones_survive(form):
    dates = pd.date_range("2023-06-01", periods=3, tz="America/New_York")
    for start in (dates[0], "2023-06-01", "2023-06-01T00:00-04:00", "2023-06-01T04:00Z"):
        line = Timeline(ZONED[form](dates[1:]), start=start, max_dt=24, unit="1h")
        assert_allclose(line.elapsed, [24, 48])
    u = {"u": [0.0, 1, 2]}
    for times in (ZONED[form](dates), dates.tz_convert("Asia/Tokyo"), dates.tz_localize(None)):
        assert_allclose(u_at(dates[1:], dates[0], covariates=u, covariate_times=times), [1, 2])


def test_a_plain_date_that_may_be_in_utc():
    dates = pd.date_range("2023-06-01", periods=3, tz="America/New_York")
    column = ZONED["polars"](dates)
    for start in (column.to_numpy()[0], ZONED["xarray"](dates)[0]):
        assert_allclose(Timeline(column[1:], start=start, max_dt=1).elapsed, [1, 2])
    with pytest.warns(RuntimeWarning, match="no time zone.*UTC"):
        assert_allclose(Timeline(column[1:], start="2023-06-01T04", max_dt=1).elapsed, [1, 2])
    with pytest.warns(RuntimeWarning, match="no time zone.*local"):
        assert_allclose(Timeline(column[1:], start="2023-06-01T12", max_dt=1).elapsed, [0.5, 1.5])


@pytest.mark.parametrize("form", ["pandas", "a column", "polars", "xarray"])
def test_a_missing_zoned_time(form):
    dates = pd.DatetimeIndex(["2023-06-02", None, "2023-06-04"], tz="Europe/Berlin")
    times = pl.Series([dates[0], None, dates[2]]) if form == "polars" else ZONED[form](dates)
    with pytest.raises(ValueError, match="missing time, at index 1"):
        Timeline(times, start=dates[0], max_dt=1)


@pytest.mark.parametrize(
    ("knots", "end"),
    [
        (pd.to_datetime(["2023-01-01", "2024-01-01"]), "2025-01-01"),
        (pd.period_range("2023", "2024", freq="Y"), "2025-01-01"),
        (pd.to_datetime(["2023-02-01", "2023-03-01"]), "2023-04-01"),
        (pd.to_datetime(["2023-01-31", "2023-02-28"]), "2023-03-31"),
        (pd.date_range("2023-10-28", periods=2, tz="Europe/Berlin"), "2023-10-30T00:00+01:00"),
    ],
)
def test_the_last_value_is_held_by_the_calendar(knots, end):
    options = {"covariates": {"u": pd.Series([1.0, 2], knots)}, "interpolation": "constant"}
    end, minute = pd.Timestamp(end), pd.Timedelta(minutes=1)
    assert_allclose(u_at([end - minute], end - minute, **options), [2])
    with pytest.raises(ValueError, match="nothing is extrapolated"):
        u_at([end + minute], end + minute, **options)


@pytest.mark.parametrize("is_dated", [True, False])
@pytest.mark.parametrize(
    ("future", "how"),
    [
        *itertools.product([(0, 6), (2, 6), (3, 6)], ["bare", "state", "pickle"]),
        ((0, 6), "jit"),
        pytest.param((2, 6), "jit", marks=pytest.mark.long),
        ((3, 6), "jit"),
    ],
)
def test_a_forecast_goes_on_from_its_data(future, how, is_dated):
    whole = daily(0, 6, is_dated)
    past, future = whole[:3], whole[2:] if future == (2, 6) else daily(*future, is_dated)
    if how in ("state", "pickle"):
        state = KALMAN.run(Echo(), YS, inputs=past).state
        state, future = (
            pickle.loads(pickle.dumps((state, future))) if how == "pickle" else (state, future)
        )
        found = ahead(None, future, state)
    else:
        found = (jax.jit(ahead) if how == "jit" else ahead)(past, future)
    assert_allclose(found, [[40, 50], np.array([4, 5]) + (0 if is_dated else 100), [4, 5]])


def test_a_second_timeline_keeps_the_time_of_its_substeps():
    options = {"key": KEY, "inputs": daily(0, 3), "future_inputs": daily(3, 5)}
    result = jaxpf.forecast(Count(), YS, PF, horizon=2, **options)
    assert_allclose(result.states.mean()["time"], [4, 5])


@pytest.mark.slow
def test_a_stream_of_timelines():
    state = KALMAN.init(Echo(), 0.0, input=daily(0, 1)[0])
    state = KALMAN.step(Echo(), state, 0.0, input=daily(1, 2)[0])
    state = KALMAN.run(Echo(), YS, inputs=daily(2, 5), state=state).state
    assert_allclose(state.filtered.mean(), [50, 5, 5])
    assert_allclose(ahead(None, daily(5, 7), state), [[60, 70], [6, 7], [6, 7]])
    with pytest.warns(RuntimeWarning, match="end at 2024-01-06.*begins at 2024-01-07"):
        KALMAN.step(Echo(), state, 0.0, input=daily(0, 7)[6])
    with pytest.warns(RuntimeWarning, match="does not know when its data end"):
        ahead(None, daily(5, 7), jax.device_put(state))


def test_a_state_that_remembers_its_row_is_freed():
    state = weakref.ref(KALMAN.run(Echo(), YS, inputs=daily(0, 3)).state)
    assert state() is None


def test_a_future_that_does_not_follow():
    line = daily(0, 6)
    for future, cause in [
        (line[4:], "end at 2024-01-04.*begins at 2024-01-05"),
        (line[:3], "begins at 2024-01-01"),
        (line[3::2], "does not move between"),
        (daily(3, 5, unit="1W"), "same `unit`"),
    ]:
        with pytest.warns(RuntimeWarning, match=cause):
            ahead(line[:3], future)
    with pytest.raises(ValueError, match="too short: it has 1 rows after the data"):
        ahead(line[:3], line[:4])


def test_a_future_that_counts_from_the_end_of_the_data_loses_no_rows():
    def line(u):
        times = np.arange(len(u))
        return Timeline(times[1:], start=0, max_dt=1, covariates={"u": u}, covariate_times=times)

    with pytest.warns(RuntimeWarning, match="taken as the next"):
        found = ahead(line([0, 10, 20, 30]), line([30, 40, 50, 60, 70, 80]))
    assert_allclose(found[0], [40, 50])


def test_the_horizon_is_refused_before_it_is_stored(monkeypatch):
    arange = jnp.arange
    monkeypatch.setattr(jnp, "arange", lambda n, *a, **k: arange(min(n, 1000), *a, **k))
    with pytest.raises(ValueError, match=r"over the limit|`horizon`"):
        jaxpf.forecast(jaxpf.models.LocalLevel(1, 1), YS, KALMAN, horizon=10**9)


LATE = pd.Series(YS, DAYS[3:6])


@pytest.mark.parametrize(
    "verb",
    [
        lambda line: KALMAN.log_likelihood(Echo(), LATE, inputs=line[:3]),
        lambda line: KALMAN.run(Echo(), LATE.rename_axis("time").to_xarray(), inputs=line[1:4]),
        lambda line: KALMAN.run(Echo(), LATE.to_period(), inputs=line[:3]),
        lambda line: KALMAN.run(Echo(), LATE.tz_localize("Asia/Tokyo"), inputs=line[:3]),
        lambda line: KALMAN.run(Echo(), LATE, inputs=pickle.loads(pickle.dumps(line))[1:][:3]),
        lambda line: jax.jit(lambda: KALMAN.log_likelihood(Echo(), LATE, inputs=line[:3]))(),
        lambda line: jaxpf.fit(Echo(), LATE, KALMAN, inputs=line[:3]),
        lambda line: ahead(line[:3], line[3:], LATE),
        lambda line: jaxpf.pad([YS, LATE], inputs=[line[:3], line[:3]]),
        lambda line: jaxpf.fit(
            Echo(),
            xr.DataArray([YS, YS], {"time": LATE.index}, ("site", "time")),
            KALMAN,
            inputs=jaxpf.pad([YS, YS], inputs=[line[2:5], line[:3]])[1],
            batched=True,
        ),
    ],
)
def test_data_with_the_dates_of_other_rows(verb):
    with pytest.raises(ValueError, match="Row 0 of `ys` is labelled 2024-01-04"):
        verb(daily(0, 6))


WEEKS = pd.date_range("2024-01-07", periods=4, freq="W")
ENDS = MONTHS.to_timestamp() + pd.offsets.MonthEnd()


@pytest.mark.parametrize(
    ("labels", "times", "start", "outcome"),
    [
        (DAYS[1:4], DAYS[1:4], DAYS[0], None),
        (DAYS[1:4], DAYS[1:4] + pd.Timedelta(hours=9), DAYS[0], None),
        (DAYS[1:4], DAYS[1:4].tz_localize("Asia/Tokyo"), "2024-01-01", None),
        (MONTHS, MONTHS, "2023-01", None),
        (MONTHS, ENDS, "2022-12-31", None),
        (MONTHS.to_timestamp(), MONTHS, "2023-01", None),
        (ENDS, (MONTHS + 1).to_timestamp(), "2023-01", None),
        ([7, 8, 9], [1, 2, 3], 0, None),
        ([2020.0, 2021.0, 2022.0], [1, 2, 3], 0, None),
        (WEEKS[:3], WEEKS[1:], WEEKS[0], RuntimeWarning),
        (MONTHS, MONTHS.to_timestamp(), "2023-01", RuntimeWarning),
        ([2021, 2022, 2023], [2020, 2021, 2022], 2019, RuntimeWarning),
        (MONTHS + 1, MONTHS, "2023-01", ValueError),
        (MONTHS - 1, MONTHS, "2023-01", ValueError),
    ],
)
def test_labels_that_may_be_meant_for_their_rows(labels, times, start, outcome):
    line = Timeline(times, start=start, max_dt=100)
    with warnings.catch_warnings() if outcome is None else pytest.raises(outcome, match="labelled"):
        KALMAN.log_likelihood(Brownian(), pd.Series(YS, labels), inputs=line)


def test_a_padded_batch_is_checked_in_float64_and_can_be_indexed_by_a_tracer():
    hours = pd.date_range("2024-01-01", periods=4, freq="h")
    line = Timeline(hours[1:], start="2014-01-01", max_dt=10_000)
    batch = jaxpf.pad([YS, YS], inputs=[line, line])[1]
    jaxpf.pad([pd.Series(YS, hours[1:])], inputs=[batch[1]])
    assert jax.eval_shape(lambda i: batch[i].dt, 1).shape == (3,)


def test_new_dates_compile_nothing_and_can_be_stacked():
    first, second = daily(0, 3), daily(2, 5)
    assert jax.tree.structure(first) == jax.tree.structure(second)
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), first, second)
    KALMAN.log_likelihood(Echo(), LATE, inputs=stacked[1])


def test_readings_that_share_a_time():
    times, ys = np.array([1, 1, 2]), np.array([0.4, 1.1, 1.5])
    truth = stats.multivariate_normal(cov=1 + np.minimum.outer(times, times) + np.eye(3)).logpdf(ys)
    line = Timeline(DAYS[times], start=DAYS[0], max_dt=100)
    found = KALMAN.log_likelihood(Brownian(), pd.Series(ys, DAYS[times]), inputs=line)
    assert_allclose(found, truth, rtol=1e-5)


def test_readings_that_share_a_time_see_one_count():
    line = Timeline([2, 2, 5], start=0, max_dt=31)
    assert_allclose(counted(line), [2, 2, 3])
    _, batch = jaxpf.pad([YS, YS], inputs=[Timeline([1, 2, 3], start=0, max_dt=31), line])
    assert_allclose(counted(batch[1]), [2, 2, 3])


@pytest.mark.long
def test_reports_of_an_epidemic_that_share_a_time():
    line = Timeline([2, 2, 5], start=0, max_dt=31)
    cases = jaxpf.simulate(jaxpf.models.SIR(2.0, 0.1), 3, key=KEY, inputs=line)[0]["cases"]
    assert cases[0] == cases[1] > 0


def test_readings_that_share_a_time_have_their_own_covariates():
    table = pd.DataFrame({"time": [0, 0, 1, 1, 1, 2], "u": [1.0, 2, 3, 4, 5, 6]})
    line = Timeline(table["time"], start=0, max_dt=1, covariates=table)
    assert_allclose(line.covariates["u"], table["u"])
    assert_allclose(ahead(line[:3], line)[0], [4, 5])
    assert_allclose(ahead(line[:1], line[1:], YS[:1])[0], [2, 3])
    with pytest.raises(ValueError, match="At 0, the covariate 'u' has 2 rows that differ"):
        u_at([1, 2], covariates=table)
