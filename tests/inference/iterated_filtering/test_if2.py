"""Iterated filtering, against exact maxima."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpf
from jaxpf import constraints
from jaxpf import distributions as dist
from jaxpf._data.arrays import as_series
from jaxpf.inference.iterated_filtering import _walk
from tests import exact
from tests.checks import KEY
from tests.models import YS, M, SecondOrder

KALMAN, PF = jaxpf.KalmanFilter(), jaxpf.ParticleFilter(300)
if2 = functools.partial(jaxpf.iterated_filtering, key=KEY, progress=False)


@pytest.mark.slow
def test_iterated_filtering_finds_the_nile_maximum():
    class Opaque(jaxpf.models.LocalLevel):
        def transition(self, x, step):
            return dist.Simulator(lambda key: jnp.round(x + self.q * jax.random.normal(key)))

    flows, start = jaxpf.datasets.nile(), Opaque(200, 30, 1000, 500)
    result = jaxpf.iterated_filtering(start, flows, jaxpf.ParticleFilter(1000), key=KEY)
    q, r = float(result.model.q), float(result.model.r)
    assert exact.smoothed(flows, 1.0, q**2, 1.0, r**2, 500.0**2, 1000)[0] > -639.7117 - 0.5
    assert result.trajectory.q.shape == result.history.shape == (100,)
    assert result.model.initial_mean == 1000


@pytest.mark.long
def test_iterated_filtering_by_name_and_with_memory():
    _, ys = jaxpf.simulate(SecondOrder(), 200, key=KEY)
    start, pf = SecondOrder(b=-0.2), jaxpf.ParticleFilter(500)
    model = jaxpf.iterated_filtering(start, ys, pf, key=KEY, scale={"b": 0.02}).model
    profile = jax.vmap(lambda b: KALMAN.log_likelihood(SecondOrder(b=b), ys))
    assert (model.a, model.q) == (0.5, 1)
    assert profile(model.b[None])[0] > profile(np.linspace(0, 0.5, 51)).max() - 0.5


class Trend(jaxpf.StateSpaceModel):
    """The state adds unit noise, so `y` is normal about a line, with a variance of 2."""

    line: jax.Array = jaxpf.parameter()

    def initial(self, step):
        return dist.Normal(0.0, 1.0)

    def transition(self, x, step):
        return dist.Normal(0.0, 1.0)

    def observation(self, x, step):
        return dist.Normal(x + self.line[0] + self.line[1] * step.input, 1.0)


TIMES = np.linspace(-500, 500, 60)
TREND_YS = 0.5 + 0.002 * TIMES + np.random.default_rng(0).normal(size=60) * 2**0.5
BEST_LINE = np.polyfit(TIMES, TREND_YS, 1)[::-1]


def below_the_best_line(line):
    return np.sum((line[0] - BEST_LINE[0] + (line[1] - BEST_LINE[1]) * TIMES) ** 2) / 4


@pytest.mark.long
def test_the_default_scale_spares_a_sensitive_parameter_and_a_fall_is_told():
    result = if2(Trend([0.0, 0.0]), TREND_YS, PF, inputs=TIMES)
    assert below_the_best_line(result.model.line) < 0.5
    # In one pass, the slope may stray four of its standard errors.
    error = (2 / np.sum(TIMES**2)) ** 0.5
    np.testing.assert_allclose(result.scale["line"], [0.02, 4 * error / 60**0.5], rtol=0.3)

    with pytest.warns(RuntimeWarning, match="ended below its start"):
        wrecked = if2(Trend(BEST_LINE), TREND_YS, PF, inputs=TIMES, scale=0.02)
    np.testing.assert_allclose(wrecked.scale["line"], 0.02)
    assert below_the_best_line(wrecked.model.line) > 0.5

    held = if2(Trend([0.0, 0.0]), TREND_YS, PF, inputs=TIMES, scale={"line": [0, 2e-4]})
    assert held.model.line[0] == 0 and below_the_best_line([BEST_LINE[0], held.model.line[1]]) < 0.5


class Decay(jaxpf.StateSpaceModel):
    x0: jax.Array = jaxpf.parameter()
    r: jax.Array = jaxpf.parameter(constraints.positive)

    def initial(self, step):
        return dist.Simulator(lambda key: {"level": self.x0})

    def transition(self, x, step):
        return dist.Simulator(lambda key: {"level": 0.9 * x["level"]})

    def observation(self, x, step):
        return dist.Normal(x["level"], self.r)


@pytest.mark.long
def test_a_ragged_panel_with_a_start_for_each_dataset():
    random, decay = np.random.default_rng(0), 0.9 ** np.arange(40)
    series = [x0 * decay[:n] + 0.3 * random.normal(size=n) for x0, n in [(2, 40), (3, 8), (1, 25)]]
    run = functools.partial(if2, Decay(2.0, 1.0), jaxpf.pad(series), PF, batched=True)

    def log_likelihood(x0s, r=None):
        misses = np.concatenate(
            [y - x0 * decay[: len(y)] for x0, y in zip(x0s, series, strict=True)]
        )
        r = r or np.mean(misses**2) ** 0.5
        return -len(misses) * np.log(r) - np.sum(misses**2) / (2 * r**2)

    best = [np.average(y / decay[: len(y)], weights=decay[: len(y)] ** 2) for y in series]
    for options in ({}, {"scale": {"r": 0.02}, "initial_scale": {"x0": 0.2}}):
        model = run(per_dataset=["x0"], **options).model
        assert log_likelihood(np.asarray(model.x0), float(model.r)) > log_likelihood(best) - 0.5


def test_what_only_the_start_reads_is_found():
    class Drift(jaxpf.ContinuousTimeModel):
        x0: jax.Array = jaxpf.parameter(default=1.0)
        rate: jax.Array = jaxpf.parameter(default=1.0)
        r: jax.Array = jaxpf.parameter(default=1.0)

        def start(self, sub):
            return self.x0 / self.rate

        def substep(self, x, sub, key):
            return x + self.rate * sub.dt

        def observation(self, x, step):
            return dist.Normal(x, self.r)

    series = as_series(YS, jaxpf.Timeline([1.0, 2.0, 3.0], start=0.0, max_dt=0.25))
    assert _walk.read_after_start(Drift(), series) == {"rate", "r"}
    assert _walk.read_after_start(SecondOrder(), as_series(YS, None)) == {"a", "b", "q", "r"}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scale": 0.0}, "`scale` must be positive"),
        ({"scale": {"a": [0.1, 0.2]}}, r"gives 'a' the shape \(2,\)"),
        ({"scale": {"a": 0.1}, "frozen": "a"}, "which is frozen"),
        ({"initial_scale": 0.1}, "must be like"),
        ({"initial_scale": {"b": 0.1}}, "not a parameter"),
        ({"per_dataset": ["a"]}, "needs batched=True"),
    ],
)
def test_refusals(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        if2(M(), YS, PF, **options)
