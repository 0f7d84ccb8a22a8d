"""Data as people hold it."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxpf
from jaxpf import distributions as dist
from tests import checks, exact, models
from tests.checks import KEY
from tests.models import M, variant

KALMAN, PF = jaxpf.KalmanFilter(), jaxpf.ParticleFilter(10)
DATES = pd.date_range("2020-01-01", periods=3)


@pytest.mark.parametrize(
    "ys",
    [
        [1, None, 3],
        (1.0, float("nan"), 3.0),
        [1, pd.NA, 3],
        np.array([1, np.nan, 3], np.float16),
        np.ma.array([1, 99, 3], mask=[0, 1, 0]),
        np.ma.masked_invalid([1, np.inf, 3]),
        pd.Series([1, np.nan, 3], DATES),
        pd.Series([1, pd.NA, 3], dtype="Int64"),
        pd.Series([1, pd.NA, 3], dtype="Float32"),
        pd.Series([1, pd.NA, 3], dtype=object),
    ],
)
def test_every_container_gives_the_same(ys):
    checks.assert_same(KALMAN.log_likelihood(M(), ys), -4.65846)


@pytest.mark.parametrize("ys", [1, 1.0, [1], np.int8(1), jnp.array(1.0), np.array([True])])
def test_a_single_observation(ys):
    checks.assert_same(KALMAN.log_likelihood(M(), ys), -1.51551)


@pytest.mark.parametrize(
    "convert", [pd.DataFrame, lambda x: pd.DataFrame(x).convert_dtypes(), list, np.ndarray.tolist]
)
def test_tables(convert):
    found = KALMAN.log_likelihood(models.plane(), convert(models.PLANE_YS))
    checks.assert_same(found, exact.smoothed(models.PLANE_YS, *models.PLANE)[0])


VERBS = [
    PF.log_likelihood,
    lambda *args, **kwargs: jaxpf.smooth(*args, PF, **kwargs),
    lambda *args, **kwargs: jaxpf.fit(*args, PF, **kwargs),
    lambda *args, **kwargs: jaxpf.diagnose(*args, PF, **kwargs),
    lambda *args, **kwargs: jaxpf.iterated_filtering(*args, PF, **kwargs),
    lambda *args, **kwargs: jaxpf.forecast(*args, PF, horizon=1, future_inputs=[0], **kwargs),
    lambda *args, **kwargs: jaxpf.pmmh(
        *args, PF, prior={"a": dist.Normal()}, num_samples=1, **kwargs
    ),
]


@pytest.mark.parametrize(
    "ys, inputs, cause",
    [
        (["1", "2"], None, "text"),
        (pd.DataFrame({"y": [1, 2], "place": ["a", "b"]}), None, "'place'"),
        (pd.DataFrame({"y": [1, 2, 3], "day": DATES}), None, "'day'"),
        (pd.Series([1, 2, 3], DATES[::-1]), None, "ascending"),
        ([1, np.inf], None, r"infinity at index \[1\]"),
        (jnp.array([1, -jnp.inf]), None, "infinity"),
        ([1, 2, 3], [1, 2], "one row for each step"),
        ([1, 2], [1, np.inf], "`inputs` holds an infinity"),
        (
            pd.Series([1, 2, 3], DATES),
            pd.Series([1, 2, 3], DATES.shift(1)),
            "different time indexes",
        ),
        ([[1, 2], [3]], None, "differ in length"),
        ([1e39], None, "does not fit"),
        ([2**40], None, "does not fit"),
        ([2**24 + 1, None], None, "would round"),
    ],
)
def test_every_verb_names_what_is_wrong(ys, inputs, cause):
    for verb in VERBS:
        with pytest.raises((TypeError, ValueError), match=cause):
            verb(M(), ys, key=KEY, inputs=inputs)


@pytest.mark.slow
def test_counts_are_never_rounded():
    model = variant(observation=lambda s, x, step: dist.Binomial(10**8 + 1, 1.0))
    assert PF.log_likelihood(model, [10**8 + 1], key=KEY) == 0
    with pytest.raises(ValueError, match="would round"):
        PF.log_likelihood(model, [1e8 + 1], key=KEY)
    counts = variant(observation=lambda s, x, step: dist.Poisson(2.0))
    checks.assert_same(PF.log_likelihood(counts, [3.0, None], key=KEY), stats.poisson.logpmf(3, 2))
    with pytest.warns(RuntimeWarning):
        assert PF.log_likelihood(counts, [2.5, 1], key=KEY) == -np.inf


def test_float64_data_keep_their_digits():
    with jax.enable_x64():
        ys = [1 + 1e-9, 2, 3]
        checks.assert_same(
            KALMAN.log_likelihood(M(), ys), exact.autoregression(ys, 0.5, 1, 1)[0], 1e-13
        )
