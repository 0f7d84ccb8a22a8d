"""Labels are matched by name or reported, and an ordinary index is accepted."""

import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr

import jaxpf
from jaxpf import distributions as dist
from tests import checks, exact, models
from tests.checks import KEY
from tests.models import LOG_LIKELIHOOD, PLANE, PLANE_YS, YS, M, variant

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

KALMAN, PLANE_MODEL = jaxpf.KalmanFilter(), models.plane()
PLANE_TRUTH = exact.smoothed(PLANE_YS, *PLANE)[0]
DRIVEN = variant(transition=lambda s, x, step: dist.Normal(step.input[0] - 2 * step.input[1]))
DAYS = pd.date_range("2024-01-01", periods=6)
SKIPPED = DAYS[[0, 1, 3]]

LIBRARIES = {
    "pandas": lambda x, names: pd.DataFrame(x, columns=names),
    "polars": lambda x, names: pl.DataFrame(np.array(x), names, orient="row"),
    "xarray": lambda x, names: xr.DataArray(x, {"site": names}, ("time", "site")),
    "xarray, time last": lambda x, names: xr.DataArray(x, {"site": names}, ("time", "site")).T,
}


@pytest.fixture(params=LIBRARIES)
def frame(request):
    return LIBRARIES[request.param]


def row_of(table, t):
    if isinstance(table, xr.DataArray):
        return table.isel(time=t)
    return table.iloc[t] if isinstance(table, pd.DataFrame) else table[t]


@pytest.mark.parametrize("start", ["run", "init", "pickle"])
def test_later_rows(frame, start):
    first, later = frame(PLANE_YS[:1], ["y", "x"]), frame(PLANE_YS[:, ::-1], ["x", "y"])
    if start == "init":
        state = KALMAN.init(PLANE_MODEL, row_of(first, 0))
    else:
        state = KALMAN.run(PLANE_MODEL, first).state
    state = pickle.loads(pickle.dumps(state)) if start == "pickle" else state
    for t in range(1, len(PLANE_YS)):
        state = KALMAN.step(PLANE_MODEL, state, row_of(later, t))
    checks.assert_same(state.log_likelihood, PLANE_TRUTH)


@pytest.mark.slow
def test_a_labelled_state_is_saved_and_scanned_as_any_other(tmp_path):
    state = KALMAN.run(PLANE_MODEL, pd.DataFrame(PLANE_YS[:2], columns=["y", "x"])).state
    eqx.tree_serialise_leaves(tmp_path / "state.eqx", state)
    loaded = eqx.tree_deserialise_leaves(
        tmp_path / "state.eqx", KALMAN.init(PLANE_MODEL, PLANE_YS[0])
    )
    for each in (state, loaded):
        end, _ = jax.lax.scan(
            lambda s, y: (KALMAN.step(PLANE_MODEL, s, y), None), each, PLANE_YS[2:]
        )
        checks.assert_same(end.log_likelihood, PLANE_TRUTH)


@pytest.mark.parametrize("from_state", [False, True])
def test_future_inputs(frame, from_state):
    inputs, future = frame(np.ones((3, 2)), ["rain", "heat"]), frame([[1.0, 5.0]], ["heat", "rain"])
    past = (KALMAN.run(DRIVEN, YS, inputs=inputs).state, None) if from_state else (YS, inputs)
    ahead = jaxpf.forecast(DRIVEN, past[0], KALMAN, inputs=past[1], horizon=1, future_inputs=future)
    checks.assert_same(ahead.states.mean(), 5 - 2 * 1)


def test_padding(frame):
    series = [frame(PLANE_YS, ["a", "b"]), frame(PLANE_YS[:2, ::-1], ["b", "a"])]
    for batch in jaxpf.pad(series, inputs=series):
        np.testing.assert_array_equal(batch[1, :2], batch[0, :2])
    with pytest.warns(RuntimeWarning, match=r"series\[1\].*\['b', 'c'\].*by position"):
        jaxpf.pad([series[0], frame(PLANE_YS, ["b", "c"])])


def test_observations_and_inputs_in_different_orders(frame):
    ys, inputs = frame(PLANE_YS, ["north", "south"]), frame(np.ones((5, 2)), ["south", "north"])
    with pytest.warns(RuntimeWarning, match="north.*south.*by position"):
        KALMAN.log_likelihood(PLANE_MODEL, ys, inputs=inputs)


def test_one_column_for_a_scalar(frame):
    column = frame(YS[:, None], ["flow"])
    checks.assert_same(KALMAN.log_likelihood(M(), column), LOG_LIKELIHOOD)
    state = KALMAN.step(M(), KALMAN.run(M(), YS[:2]).state, row_of(column, 2))
    checks.assert_same(state.log_likelihood, LOG_LIKELIHOOD)
    vector = variant(observation=lambda s, x, step: dist.Normal(x[None], s.r))
    checks.assert_same(KALMAN.log_likelihood(vector, column), LOG_LIKELIHOOD)


def test_polars_nulls_and_text():
    checks.assert_same(KALMAN.log_likelihood(M(), pl.DataFrame({"y": [1, None, 3]})), -4.65846)
    with pytest.raises(TypeError, match="'place'"):
        KALMAN.log_likelihood(M(), pl.DataFrame({"y": [1, 2], "place": ["a", "b"]}))


def test_a_dataset_is_a_dict():
    model = variant(observation=lambda s, x, step: {"y": dist.Normal(x, s.r)})
    dataset = xr.Dataset({"y": ("time", YS)}, {"time": DAYS[:3]})
    checks.assert_same(KALMAN.log_likelihood(model, dataset), LOG_LIKELIHOOD)


def test_xarray_covariates_bring_their_times():
    rain = xr.Dataset({"rain": ("time", [0.0, 10.0])}, {"time": DAYS[[0, 5]]})
    line = jaxpf.Timeline(DAYS[1:3], start=DAYS[0], max_dt=1, covariates=rain)
    checks.assert_same(line.covariates["rain"], np.array([2, 4]))


@pytest.mark.parametrize(
    "index",
    [
        ["Jan", "Feb", "Mar"],
        [0, 1, 0],
        ["01/11/2023", "01/12/2023", "01/01/2024"],
        [2, 0, 1],
        [11, 12, 1],
        pd.RangeIndex(3)[::-1],
        pd.MultiIndex.from_tuples([(2020, "Nov"), (2020, "Dec"), (2021, "Jan")]),
        pd.to_datetime(["2024-01-04", "2024-01-05", "2024-01-08"]),
        pd.to_datetime(["2023-01-31", "2023-02-28", "2023-03-31"]),
        pd.period_range("2020Q3", periods=3, freq="Q"),
        pd.to_datetime(["2024-03-30", "2024-03-31", "2024-04-01"]).tz_localize("Europe/London"),
    ],
)
def test_an_ordinary_index(index):
    ys = pd.Series(YS, index)
    checks.assert_same(KALMAN.log_likelihood(M(), ys, inputs=0 * ys), LOG_LIKELIHOOD)


@pytest.mark.parametrize(
    "ys, cause",
    [
        (pd.Series(YS, SKIPPED), "skip from 2024-01-02"),
        (pd.Series(YS, SKIPPED.strftime("%Y-%m-%d")), "skip from 2024-01-02"),
        (pd.Series(YS, SKIPPED.date), "skip from 2024-01-02"),
        (pd.Series(YS, pd.PeriodIndex(["2024-01", "2024-02", "2024-04"], freq="M")), "skip"),
        (xr.DataArray(YS, {"time": SKIPPED}), "skip from 2024-01-02"),
        (xr.DataArray(YS, {"time": DAYS[2::-1]}), "not ascending"),
        (pd.Series(YS, ["1/30/2024", "1/31/2024", "2/5/2024"]), "skip from 1/31/2024"),
        (pd.Series(YS, [2022, 2021, 2020]), "not ascending"),
        (pd.Series(YS, DAYS[[0, 1, 1]]), "repeats 2024-01-02"),
    ],
)
def test_an_index_that_is_not_consecutive(ys, cause):
    with pytest.warns(RuntimeWarning, match=cause):
        checks.assert_same(KALMAN.log_likelihood(M(), ys), LOG_LIKELIHOOD)


def test_skipped_dates_are_fine_if_the_model_is_told_the_gaps():
    KALMAN.log_likelihood(M(), pd.Series(YS, SKIPPED), inputs=[0.0, 24.0, 48.0])


def test_times_that_do_not_line_up():
    ys = xr.DataArray(YS, {"time": DAYS[:3]})
    with pytest.warns(RuntimeWarning, match="different time indexes"):
        KALMAN.log_likelihood(M(), ys, inputs=pd.Series(YS, DAYS[1:4]))
    with pytest.warns(RuntimeWarning, match="different time indexes"):
        KALMAN.log_likelihood(M(), pd.Series(YS, [2, 0, 1]), inputs=pd.Series(YS))

    with pytest.warns(RuntimeWarning, match="different time indexes"):
        KALMAN.log_likelihood(M(), ys.to_series(), inputs=pd.Series(YS, [4, 7, 9]))

    def forecast(start):
        future = pd.Series(0.0, DAYS[start:])
        jaxpf.forecast(M(), ys, KALMAN, inputs=0 * YS, horizon=1, future_inputs=future)

    forecast(3)
    for start in (0, 4):
        with pytest.warns(RuntimeWarning, match="`future_inputs` starts at"):
            forecast(start)


@pytest.mark.parametrize("nan", [float("nan"), np.float32("nan"), jnp.array(jnp.nan)])
def test_a_lone_nan_is_a_missing_vector(nan):
    state = KALMAN.step(PLANE_MODEL, KALMAN.run(PLANE_MODEL, PLANE_YS[:2]).state, nan)
    state = KALMAN.step(PLANE_MODEL, state, PLANE_YS[3])
    checks.assert_same(state.log_likelihood, exact.smoothed(PLANE_YS[:4], *PLANE)[0])


def test_a_lone_nan_with_parts_and_memory():
    def observation(self, x, step):
        return {"pair": dist.Normal(x * jnp.ones(2)), "one": dist.Normal(x)}

    model, pf = variant(observation=observation, observation_memory=1), jaxpf.ParticleFilter(10)
    state = pf.step(model, pf.init(model, np.nan, key=KEY), {"pair": np.nan, "one": np.nan})
    assert pf.step(model, state, np.nan).log_likelihood == 0
