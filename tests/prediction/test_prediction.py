"""Simulation, forecasts and predictive checks."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxpf
from jaxpf import distributions as dist
from tests import checks, exact, models
from tests.checks import KEY
from tests.models import YS, M, variant

PF, KALMAN = jaxpf.ParticleFilter(4000), jaxpf.KalmanFilter()
FUTURE = np.array([1.0, -2.0, 0.0])


class Clockwork(jaxpf.StateSpaceModel):
    state_memory, observation_memory = 2, 2

    def initial(self, step):
        return dist.Delta(step.input)

    def transition(self, x, step):
        return dist.Delta(x + step.past_states[1] + step.input)

    def observation(self, x, step):
        return dist.Delta(jnp.array([x, 10 * step.t + step.past_observations[1, 0]]))


def test_time_inputs_and_memory_line_up():
    xs, ys = jaxpf.simulate(Clockwork(), 5, key=KEY, inputs=[1.0, 0, 0, 0, 100])
    np.testing.assert_array_equal(xs, [1, 1, 2, 3, 105])
    np.testing.assert_array_equal(ys, np.transpose([xs, [0, 10, 21, 31, 42]]))


def test_simulations_have_the_models_law():
    _, ys = jax.vmap(lambda key: jaxpf.simulate(M(), 3, key=key))(jax.random.split(KEY, 50_000))
    truth = np.array([[2, 0.5, 0.25], [0.5, 2.25, 0.625], [0.25, 0.625, 2.3125]])
    checks.assert_close(ys[:, None] * ys[..., None], truth, 0.02)


def test_an_invalid_draw_is_an_error():
    with pytest.raises(ValueError, match="invalid parameters, at step 2"):
        jaxpf.simulate(
            variant(observation=lambda s, x, step: dist.Poisson(1.5 - step.t)), 5, key=KEY
        )


def moments(result):
    return jnp.stack(
        [f for law in (result.states, result.observations) for f in (law.mean(), law.variance())]
    )


def future_moments(a=0.5, q=1.0, r=1.0):
    law = exact.autoregression(np.r_[YS, [np.nan] * 3], a, q, r)
    mean = law.means[3:, 0] + np.convolve(FUTURE, a ** np.arange(3))[:3]
    return np.array([mean, law.variances[3:, 0], mean, law.variances[3:, 0] + r**2])


def ahead(model, pf, key):
    return jaxpf.forecast(
        model, YS, pf, key=key, horizon=3, inputs=np.zeros(3), future_inputs=FUTURE
    )


@pytest.mark.slow
def test_forecasts_match_the_exact_law():
    checks.assert_same(moments(ahead(M(), KALMAN, None)), future_moments())
    checks.assert_close(
        checks.replicate(lambda key: moments(ahead(M(), PF, key))), future_moments(), 0.015
    )


@pytest.mark.slow
def test_a_forecast_from_a_state_is_the_same():
    state = PF.run(M(), YS, key=KEY, inputs=np.zeros(3)).state
    resumed = jaxpf.forecast(M(), state, PF, key=KEY, horizon=3, future_inputs=FUTURE)
    checks.assert_same(resumed, ahead(M(), PF, KEY))


@pytest.mark.long
def test_the_gradient_of_a_forecast():
    fn = jax.value_and_grad(lambda model, key: ahead(model, PF, key).observations.mean()[1])
    truth = exact.with_gradient(lambda *p: future_moments(*p)[2, 1], 0.5, 1, 1)
    checks.assert_close(checks.replicate(lambda key: checks.flat(fn(M(), key))), truth, 0.02)
    counts = variant(observation=lambda s, x, step: dist.Poisson(s.r**2))
    fn = jax.grad(
        lambda m, key: jaxpf.forecast(m, [1], PF, key=key, horizon=1).observations.mean()[0]
    )
    checks.assert_close(checks.replicate(lambda key: fn(counts, key).r), 2, 0.02)


@pytest.mark.parametrize("pf", [PF, KALMAN])
@pytest.mark.slow
def test_a_forecast_feeds_on_its_own_observations(pf):
    model = variant(
        observation_memory=1,
        observation=lambda s, x, step: dist.Normal(step.past_observations[0], s.r),
    )
    found = checks.replicate(lambda key: moments(jaxpf.forecast(model, YS, pf, key=key, horizon=3)))
    checks.assert_close(found[:, 2:], [[3, 3, 3], [1, 2, 3]], 0.015)


@pytest.mark.parametrize("future", [None, FUTURE[:2]])
def test_future_inputs_that_are_too_short(future):
    with pytest.raises(ValueError, match=r"too short.*horizon is 3"):
        jaxpf.forecast(M(), YS, PF, key=KEY, horizon=3, inputs=np.zeros(3), future_inputs=future)


@pytest.mark.parametrize("pf", [PF, KALMAN])
@pytest.mark.slow
def test_predictive_checks_match_the_exact_ones(pf):
    ys = np.array([1.0, np.nan, 0.0, 3.5, 1.0])
    laws = [exact.autoregression(np.r_[ys[:t], np.nan], 0.5, 1, 1) for t in range(1, 5)]
    means, variances = (
        np.array([start] + [law[i][-1, 0] for law in laws]) for i, start in ((1, 0), (2, 1))
    )
    found = checks.replicate(lambda key: jaxpf.diagnose(M(), ys, pf, key=key, num_runs=2), 160)
    checks.assert_close(found.predictive_mean, means, 0.01)
    seen, law = ~np.isnan(ys), stats.norm(means, np.sqrt(variances + 1))
    checks.assert_close(found.predictive_ranks[:, seen], law.cdf(ys)[seen], 0.003)
    checks.assert_close(found.log_likelihood_increments, np.nan_to_num(law.logpdf(ys)), 0.01)
    assert np.isnan(found.predictive_ranks[:, 1]).all()


@pytest.mark.long
def test_the_suggested_particles_reach_the_target():
    _, ys = jaxpf.simulate(models.M(), 50, key=KEY)
    report = jaxpf.diagnose(
        M(), ys, jaxpf.ParticleFilter(200), key=KEY, num_runs=400, target_error=0.2
    )
    pf = jaxpf.ParticleFilter(int(report.suggested_particles))
    found = np.std(checks.replicate(lambda key: pf.log_likelihood(M(), ys, key=key), 400))
    # Each of the two standard deviations has a relative error of 1 / √800.
    assert abs(found / 0.2 - 1) < 4 * np.sqrt(2 / 800)
    assert f"t = {np.argmin(report.log_likelihood_increments)}" in report.summary()
