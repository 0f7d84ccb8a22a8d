"""Data that float32 would ruin are reported, and ordinary data are not."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest

import jaxpf
from jaxpf import distributions as dist
from tests import checks, exact
from tests.checks import KEY
from tests.models import M, variant

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

KALMAN = jaxpf.KalmanFilter()
YS, SECONDS = np.array([0.1, 0.9, 2.2, 2.8]), np.array([0.0, 10, 40, 100])
TIMES = 1.7e9 + SECONDS
NOISE = np.random.default_rng(0).normal(size=200)
BLIND = variant(transition=lambda s, x, step: dist.Normal(x))


def reported(name):
    return pytest.warns(RuntimeWarning, match=rf"`{name}` loses digits in float32.*Subtract.*x64")


def test_unix_times_and_both_remedies():
    def run(times):
        model = variant(
            transition=lambda s, x, step: dist.Normal(x, jnp.sqrt(jnp.diff(step.input))[0])
        )
        return KALMAN.log_likelihood(model, YS, inputs=np.c_[np.r_[times[0], times[:-1]], times])

    truth = exact.smoothed(YS, 1.0, list(np.diff(SECONDS, prepend=0)), 1.0, 1.0, 1.0)[0]
    with reported(r"inputs\[:, 0\]"):
        run(TIMES)
    checks.assert_same(run(TIMES - TIMES[0]), truth)
    with jax.enable_x64():
        checks.assert_same(run(TIMES), truth)


@pytest.mark.parametrize(
    "inputs, name",
    [
        (TIMES.astype(np.int64), "inputs"),
        (list(TIMES), "inputs"),
        (1e3 * TIMES, "inputs"),
        (1.7e9 + np.array([0, 86_400, 86_410, 200_000]), "inputs"),
        ({"day": 2_460_000.5 + SECONDS / 24}, r"inputs\['day'\]"),
        (pd.DataFrame({"rain": YS, "time": TIMES}), r"inputs\[:, 1\]"),
        (pl.DataFrame({"rain": YS, "time": TIMES}), r"inputs\[:, 1\]"),
    ],
)
def test_inputs(inputs, name):
    with reported(name):
        KALMAN.log_likelihood(BLIND, YS, inputs=inputs)


@pytest.mark.parametrize(
    "ys",
    [
        51.5074 + 1e-5 * NOISE,
        5.4e6 + 30 * np.arange(200) + 0.05 * NOISE,
        np.where(NOISE > 1, np.nan, 5.4e6 + NOISE),
        (10**9 + 10 * NOISE).astype(int),
    ],
    ids=["latitude", "northing at speed", "with gaps", "integers"],
)
def test_observations(ys):
    with reported("ys"):
        KALMAN.log_likelihood(BLIND, ys)


@pytest.mark.parametrize(
    "column",
    [
        NOISE,
        101_325 + 50 * NOISE,
        2e13 * np.exp(0.01 * np.cumsum(NOISE)),
        1950 + np.arange(200) / 52,
        np.diff(1950 + np.arange(201) / 52),
        np.tanh(np.arange(200) / 10),
        np.full(200, 1e9 + 0.1),
        1.7e9 + 86_400 * np.arange(200),
    ],
)
def test_ordinary_data(column):
    KALMAN.log_likelihood(BLIND, column, inputs=column)


def test_large_counts_stay_exact():
    model = variant(observation=lambda s, x, step: dist.Poisson(1e9))
    jaxpf.ParticleFilter(2).log_likelihood(model, 10**9 + np.array([1, 5, 9]), key=KEY)


def test_the_other_ways_in():
    with reported("inputs"):
        jaxpf.simulate(BLIND, 4, key=KEY, inputs=TIMES)
    with reported("future_inputs"):
        jaxpf.forecast(BLIND, YS, KALMAN, inputs=SECONDS, horizon=4, future_inputs=TIMES)
    with reported("ys"):
        jaxpf.pad([YS, TIMES])
    with reported(r"covariates\['clock'\]"):
        jaxpf.Timeline(TIMES[1:], start=TIMES[0], max_dt=5, covariates={"clock": lambda t: t})
    # A timeline's own times are differenced in float64.
    line = jaxpf.Timeline(TIMES, start=TIMES[0], max_dt=5)
    KALMAN.log_likelihood(BLIND, YS, inputs=line)


def test_a_stream():
    def stream(model, inputs):
        state = KALMAN.init(model, YS[0], input=inputs[0])
        for y, input in zip(YS[1:], inputs[1:], strict=True):
            state = KALMAN.step(model, state, y, input=input)

    stream(M(), SECONDS + 0.1)
    with reported("input"):
        stream(BLIND, TIMES)
