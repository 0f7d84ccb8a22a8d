"""Results as pandas tables, with the data's dates and the state's names."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxpf
from jaxpf import distributions as dist
from tests.checks import KEY
from tests.models import FILTERED, SMOOTHED, YS, M

KALMAN, PF = jaxpf.KalmanFilter(), jaxpf.ParticleFilter(100)
MONTHS = pd.date_range("2024-01-01", periods=5, freq="MS", name="month")
DATED = pd.Series(YS, MONTHS[:3])


def test_filtered_smoothed_and_forecast_laws_keep_the_dates():
    result = KALMAN.run(M(), DATED)
    frame = pickle.loads(pickle.dumps(result)).to_frame()
    assert frame.index.equals(MONTHS[:3]) and list(frame) == ["mean", "sd", "2.5%", "50%", "97.5%"]
    np.testing.assert_allclose(frame["mean"], FILTERED, atol=1e-4)
    np.testing.assert_allclose(
        frame.iloc[0, 1:3], [0.5**0.5, stats.norm.ppf(0.025, 0.5, 0.5**0.5)], 1e-4
    )
    smoothed = jaxpf.smooth(M(), DATED, KALMAN).to_frame([0.9])
    np.testing.assert_allclose(smoothed.loc[MONTHS[:3], "mean"], SMOOTHED, atol=1e-4)
    forecast = jaxpf.forecast(M(), DATED, KALMAN, horizon=2, future_ys=[1.0, 2.0])
    assert forecast.to_frame().index.equals(MONTHS[3:])
    assert forecast.states.to_frame().index.equals(MONTHS[3:])
    assert list(forecast.to_frame())[-2:] == ["crps", "log_score"]
    # The labels are no part of the tree, so results with other dates can be stacked.
    assert jax.tree.structure(result) == jax.tree.structure(KALMAN.run(M(), YS))
    assert list(KALMAN.run(M(), YS, state=result.state).to_frame().index) == [3, 4, 5]
    assert list(jaxpf.forecast(M(), YS, KALMAN, horizon=2).to_frame().index) == [3, 4]
    with pytest.raises(ValueError, match="batch"):
        jax.vmap(lambda ys: KALMAN.run(M(), ys))(np.stack([YS, YS])).to_frame()


class Towns(jaxpf.ContinuousTimeModel):
    def start(self, sub):
        return {"days": 0.0, "cases": jnp.array([1, 20])}

    def substep(self, x, sub, key):
        return x | {"days": x["days"] + sub.dt}

    def observation(self, x, step):
        return dist.Normal(x["cases"], 0.01)


@pytest.mark.slow
def test_a_timeline_gives_the_dates_and_the_columns_name_the_observations():
    line = jaxpf.Timeline(MONTHS, start="2023-12-31", max_dt="40D")
    ys = pd.DataFrame({"York": [1.0] * 3, "Leeds": [20.0] * 3})
    result = PF.run(Towns(), ys, key=KEY, inputs=line[:3])
    frame = result.to_frame()
    assert list(frame.index) == list(MONTHS[:3])
    assert list(frame.columns.unique(0)) == ["cases[0]", "cases[1]", "days"]
    np.testing.assert_allclose(frame["days", "mean"], [1, 32, 61], 1e-5)
    assert list(result.state.filtered.to_frame()["50%"]) == [1, 20, 61]
    actual = pd.DataFrame({"Leeds": [23.0] * 2, "York": [1.0] * 2})
    options = {"inputs": line[:3], "future_inputs": line, "future_ys": actual}
    forecast = jaxpf.forecast(Towns(), ys, PF, key=KEY, horizon=2, **options)
    frame = forecast.to_frame()
    assert list(frame.index) == list(MONTHS[3:])
    np.testing.assert_allclose(
        frame[[("York", "crps"), ("Leeds", "crps")]], [[0, 3]] * 2, atol=0.02
    )

    ax = jaxpf.plot.bands(forecast.observations, component="Leeds")
    assert ax.get_ylabel() == "Leeds" and ax.lines[0].get_ydata() == pytest.approx(20, abs=0.01)
    jaxpf.plot.bands(forecast.observations, component="York", ax=ax)
    assert ax.get_ylabel() == "Leeds, York"
    assert ax.xaxis.get_major_formatter()(1, None) == "2024-05-01"
    assert (
        jaxpf.plot.paths(forecast.states, component=lambda x: x["cases"][1]).get_ylabel()
        == "cases[1]"
    )
    assert jaxpf.plot.cloud(result, component=lambda x: 2 * x["days"]).get_ylabel() == ""
    with pytest.raises(ValueError, match="entries are"):
        jaxpf.plot.bands(result, component="S")


@pytest.mark.filterwarnings("ignore:.*not mixed")
@pytest.mark.long
def test_the_tables_of_the_verbs():
    ys, quiet = jaxpf.simulate(M(), 100, key=KEY)[1], {"progress": False, "key": KEY}
    fitted = jaxpf.fit(M(), ys, KALMAN, frozen="r", starts=2, box={"a": (0, 1)}, **quiet)
    assert fitted.to_frame().to_dict("index") == {
        name: {
            "estimate": getattr(fitted.model, name),
            "standard_error": getattr(fitted.standard_errors, name),
        }
        for name in "aq"
    }
    found = jaxpf.profile(M(), ys, KALMAN, parameter="a", values=[0.6, 0.4], frozen="r", **quiet)
    frame = found.to_frame()
    assert list(frame) == ["a", "q", "log_likelihood", "converged"]
    np.testing.assert_array_equal(frame.q, found.estimates.q)
    prior = {"a": dist.Uniform()}
    chains = jaxpf.pmmh(M(), ys, KALMAN, prior=prior, num_samples=5, **quiet)
    assert chains.to_frame().loc[(2, 3), "a"] == chains.samples.a[2, 3]
    sample = jaxpf.smc2(M(), YS, KALMAN, prior=prior, num_samples=100, **quiet)
    frame = sample.to_frame()
    assert frame.a @ frame.weight == pytest.approx(float(sample.mean().a), 1e-5)
