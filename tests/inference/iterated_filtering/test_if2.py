"""Iterated filtering, against exact maxima."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxpf
from jaxpf import constraints
from jaxpf import distributions as dist
from jaxpf._data.arrays import as_series
from jaxpf._jax.speed import switch
from jaxpf.inference.iterated_filtering import _walk
from tests import checks, exact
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
        ({"box": {"q": (-1, 2)}, "starts": 3}, "within"),
        ({"box": {"a": (2, 1)}, "starts": 3}, "rising"),
        ({"box": {"a": 2}, "starts": 3}, "a pair"),
        ({"box": {"a": (0, 1)}, "frozen": "a"}, "is frozen"),
        ({"box": {"a": (0, 1)}, "starts": [M()]}, "how many"),
    ],
)
def test_refusals(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        if2(M(), YS, PF, **options)


class Window(jaxpf.StateSpaceModel):
    """A reading is impossible unless it lies within 3 of a mean that rises at this rate."""

    rate: jax.Array = jaxpf.parameter()

    def initial(self, step):
        return dist.Normal(0.0, 0.1)

    def transition(self, x, step):
        return dist.Normal(0.0, 0.1)

    def observation(self, x, step):
        mean = x + self.rate * step.t
        return dist.TruncatedNormal(mean, 1.0, low=mean - 3, high=mean + 3)


@pytest.mark.slow
def test_it_leaves_a_start_whose_likelihood_is_zero():
    times = np.arange(30.0)
    ys = times + np.random.default_rng(0).uniform(-1, 1, 30)
    result = if2(Window(2.0), ys, PF, scale=0.01)
    assert result.start_log_likelihood == -np.inf == result.history[0]
    assert (
        result.num_failed_steps[0] > 15 and result.num_failed_steps[-1] == 0 == result.num_skipped
    )
    # The standard error is 0.011.
    assert result.model.rate == pytest.approx(times @ ys / (times @ times), abs=0.02)


class Twin(Trend):
    """The likelihood has a high peak near 1.5, and a low one near -1."""

    def observation(self, x, step):
        return dist.Normal(x + jnp.stack([self.line**2, self.line / 4]), 1.0)


@pytest.mark.slow
def test_a_search_from_a_box_finds_both_peaks_and_returns_the_higher():
    ys = np.array([2.0, 0.5]) + np.random.default_rng(0).normal(size=(40, 2))
    grid, law = np.linspace(-3, 3, 601), stats.multivariate_normal(cov=np.eye(2) + 1)
    heights = np.array([law.logpdf(ys - [x**2, x / 4]).sum() for x in grid])
    result = if2(Twin(-1.0), ys, PF, starts=6, box={"line": (-3, 3)}, num_iterations=30)
    frame = result.to_frame()
    assert list(frame) == ["line", "log_likelihood"] and (frame.line < 0).sum() == 3
    assert np.interp(result.model.line, grid, heights) > heights.max() - 0.5
    assert result.log_likelihood == frame.log_likelihood.max()


@pytest.mark.long
def test_several_starts_give_the_same_bare_under_jit_and_as_one_batch():
    def search(key):
        result = if2(M(), YS, PF, key=key, starts=[M(a=0.1)], num_iterations=4)
        return [each.model for each in result.starts]

    bare = search(KEY)
    checks.assert_same(jax.jit(search)(KEY), bare, 1e-2)
    with switch.tuned_for("cuda"):
        checks.assert_same(search(KEY), bare, 1e-2)
