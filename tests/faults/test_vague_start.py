"""The Kalman filters in float32 from a vague start, against statsmodels in float64."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import jaxpf
from jaxpf import distributions as dist
from tests import checks, exact
from tests.checks import KEY

KALMAN = jaxpf.KalmanFilter()
TREND = np.array([[1.0, 1.0], [0.0, 1.0]])


def seasonal(period):
    turn = np.vstack([-np.ones(period - 1), np.eye(period - 2, period - 1)])
    seen = np.r_[1, 0, np.eye(period - 1)[0]]
    return linalg.block_diag(TREND, turn), seen, np.r_[0.1, 0.01, 0.05, np.zeros(period - 2), 0.1]


# The transition, what is observed, and the scales of the state's noise and then the observation's.
STRUCTURES = {
    "level": (np.eye(1), np.ones(1), np.array([0.5, 1.0])),
    "trend": (TREND, np.array([1.0, 0.0]), np.array([0.1, 0.01, 0.1])),
    "quarterly": seasonal(4),
    "monthly": seasonal(12),
}
TIMES = np.arange(40)
YS = 3 + 0.1 * TIMES + np.sin(np.pi * TIMES / 2) + 0.2 * np.random.default_rng(0).normal(size=40)
YS[[0, 3, 20]] = np.nan


class Structural(jaxpf.StateSpaceModel):
    scales: jax.Array = jaxpf.parameter()
    start: jax.Array = jaxpf.parameter(frozen=True)
    name: str = eqx.field(static=True)

    def initial(self, step):
        return dist.Normal(jnp.zeros(len(self.scales) - 1), jnp.sqrt(self.start))

    def transition(self, x, step):
        return dist.Normal(STRUCTURES[self.name][0] @ x, self.scales[:-1])

    def observation(self, x, step):
        return dist.Normal(STRUCTURES[self.name][1] @ x, self.scales[-1])


def structural(name, start):
    return Structural(STRUCTURES[name][2], start, name)


def reference(name, start=None, scales=None, ys=YS):
    """With no `start`, the exact limit. Even float64 cannot smooth from a variance of 1e8."""
    transition, seen, usual = STRUCTURES[name]
    variances, size = np.square(usual if scales is None else scales), len(seen)
    smoother = KalmanSmoother(1, size, size, tolerance=0)
    smoother.bind(ys[:, None].copy())
    smoother["transition"], smoother["design"] = transition, seen[None]
    smoother["selection"], smoother["state_cov"] = np.eye(size), np.diag(variances[:-1])
    smoother["obs_cov"] = variances[-1:, None]
    if start is None:
        smoother.initialize_diffuse()
    else:
        smoother.initialize_known(np.zeros(size), start * np.eye(size))
    return smoother.smooth()


def assert_law(law, means, covariances):
    """To a hundredth of a standard deviation, and a thousandth of a variance."""
    variances = np.diagonal(covariances)
    np.testing.assert_allclose(law.variance(), variances, rtol=1e-3)
    np.testing.assert_allclose((law.mean() - means.T) / np.sqrt(variances), 0, atol=1e-2)


@pytest.mark.long
def test_a_level_is_smoothed_back_to_a_time_with_no_data():
    model = jaxpf.models.LocalLevel(q=0.5, r=1.0, initial_scale=1e4)
    checks.assert_same(jaxpf.smooth(model, [np.nan, 1, 2, 3], KALMAN).variance()[0], 0.69615)


@pytest.mark.slow
def test_a_trend_given_by_its_matrices():
    noises = np.diag([1e-2, 1e-4]), np.array([[1e-2]])
    model = jaxpf.models.LinearGaussian(
        TREND, noises[0], np.eye(1, 2), noises[1], np.zeros(2), 1e6 * np.eye(2)
    )
    result = jaxpf.smooth(model, 0.1 * np.arange(10)[:, None], KALMAN)
    checks.assert_same(result.log_likelihood, -10.0569)
    checks.assert_same(result.variance()[0], np.array([0.00674, 0.00154]))


@pytest.mark.sampled(3)
@pytest.mark.parametrize(
    "name, pf",
    [
        ("quarterly", KALMAN),
        pytest.param("level", KALMAN, marks=pytest.mark.slow),
        pytest.param("trend", KALMAN, marks=pytest.mark.slow),
        pytest.param("monthly", KALMAN, marks=pytest.mark.slow),
        pytest.param("quarterly", jaxpf.ExtendedKalmanFilter(), marks=pytest.mark.slow),
    ],
)
@pytest.mark.parametrize("start", [1e6, 1e8])
@pytest.mark.slow
def test_filtered_and_smoothed_laws(name, pf, start):
    model, truth, limit = structural(name, start), reference(name, start), reference(name)
    result = pf.run(model, YS)
    np.testing.assert_allclose(result.log_likelihood, truth.llf_obs.sum(), atol=2e-3)
    assert_law(result, truth.filtered_state, truth.filtered_state_cov)
    assert_law(jaxpf.smooth(model, YS, pf), limit.smoothed_state, limit.smoothed_state_cov)


@pytest.mark.sampled(1)
@pytest.mark.slow
@pytest.mark.parametrize("name", ["trend", "quarterly"])
def test_paths(name):
    method, limit = jaxpf.smoothing.BackwardSampling(20_000), reference(name)
    paths = jaxpf.smooth(structural(name, 1e8), YS, KALMAN, key=KEY, method=method).particles
    scales = np.sqrt(np.diagonal(limit.smoothed_state_cov))
    white = (np.moveaxis(paths, 1, 0) - limit.smoothed_state.T) / scales
    # statsmodels leaves the covariances between times out of its exact limit.
    lagged = np.diagonal(reference(name, 1e3).smoothed_state_autocov)[:4] / scales[:4] / scales[1:5]
    checks.assert_close(white[:, :4], 0, 0.01)
    checks.assert_close(white[:, :4] ** 2, 1, 0.02)
    checks.assert_close(white[:, :4] * white[:, 1:5], lagged, 0.02)


@pytest.mark.sampled(3)
@pytest.mark.slow
@pytest.mark.parametrize("name", STRUCTURES)
@pytest.mark.parametrize("start", [1e6, 1e8])
def test_the_gradient_of_the_likelihood(name, start):
    def limit(*scales):
        return reference(name, scales=scales).llf_obs.sum()

    truth = exact.with_gradient(limit, *STRUCTURES[name][2], step=1e-6)[1:]
    found = eqx.filter_grad(KALMAN.log_likelihood)(structural(name, start), YS).scales
    np.testing.assert_allclose(found, truth, rtol=2e-3, atol=2e-3)


@pytest.mark.long
@pytest.mark.parametrize("name", ["trend", "quarterly"])
def test_the_gradient_of_a_smoothed_law(name):
    def limit(*scales):
        found = reference(name, scales=scales)
        return found.smoothed_state[0, 0] + found.smoothed_state_cov[0, 0, 0]

    def smoothed(model):
        law = jaxpf.smooth(model, YS, KALMAN)
        return law.mean()[0, 0] + law.variance()[0, 0]

    truth = exact.with_gradient(limit, *STRUCTURES[name][2], step=1e-6)[1:]
    found = eqx.filter_grad(smoothed)(structural(name, 1e8)).scales
    np.testing.assert_allclose(found, truth, rtol=5e-3, atol=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["level", "trend"])
@pytest.mark.parametrize("unit", [1e-11, 1e11])
def test_the_units_do_not_matter(name, unit):
    def run(unit):
        model = Structural(unit * STRUCTURES[name][2], 1e8 * unit**2, name)
        value, gradient = eqx.filter_value_and_grad(KALMAN.log_likelihood)(model, unit * YS)
        return value + np.isfinite(YS).sum() * np.log(unit), unit * gradient.scales

    checks.assert_same(run(unit), run(1.0), 1e-4)


def test_one_observation_at_a_time():
    model = structural("trend", 1e8)
    state = functools.reduce(
        functools.partial(KALMAN.step, model), YS[1:], KALMAN.init(model, YS[0])
    )
    np.testing.assert_allclose(
        state.log_likelihood, reference("trend", 1e8).llf_obs.sum(), atol=2e-3
    )


@pytest.mark.slow
def test_the_kalman_filter_inside_each_particle():
    class WithCoin(Structural):
        def initial(self, step):
            return {"coin": dist.Bernoulli(0.5), "z": super().initial(step)}

        def transition(self, x, step):
            return {"coin": dist.Bernoulli(0.5), "z": super().transition(x["z"], step)}

        def observation(self, x, step):
            return super().observation(x["z"], step)

    model, truth = WithCoin(STRUCTURES["trend"][2], 1e8, "trend"), reference("trend", 1e8)
    result = jaxpf.RaoBlackwellisedFilter(4, linear="z").run(model, YS, key=KEY)
    np.testing.assert_allclose(result.log_likelihood, truth.llf_obs.sum(), atol=2e-3)
    variances = np.diagonal(truth.filtered_state_cov)
    np.testing.assert_allclose(result.variance()["z"], variances, rtol=1e-3)
