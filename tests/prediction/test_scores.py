"""The scores of a forecast, and predictions from a posterior, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import jaxpf
from jaxpf import distributions as dist
from tests import checks, exact
from tests.checks import KEY
from tests.models import YS, M, SecondOrder, SimulatedM, second_order

KALMAN, ACTUAL = jaxpf.KalmanFilter(), np.array([0.5, np.nan, -2.0])


def crps_of(law, y):
    below = integrate.quad(lambda x: law.cdf(x) ** 2, -30, y)[0]
    return below + integrate.quad(lambda x: law.sf(x) ** 2, y, 30)[0]


def log_scores(log_likelihood):
    """Each is the likelihood with that one further observation, less that without it."""
    return [log_likelihood(np.r_[YS, [np.nan] * h, ACTUAL[h]]) - log_likelihood(YS) for h in (0, 2)]


def first_order_scores():
    # The filter ends at a mean of 1.86897, with a variance of 77 / 145.
    laws = [
        stats.norm(1.86897 * 0.5**h, (77 / 145 * 0.25**h + (1 - 0.25**h) / 0.75 + 1) ** 0.5)
        for h in (1, 3)
    ]
    crps = [crps_of(law, y) for law, y in zip(laws, ACTUAL[::2], strict=True)]
    return np.r_[crps, log_scores(lambda ys: exact.smoothed(ys, 0.5, 1.0, 1.0, 1.0, 1.0)[0])]


def scores(model, pf, key=KEY):
    found = jaxpf.forecast(model, YS, pf, key=key, horizon=3, future_ys=ACTUAL)
    return jnp.concatenate([found.crps, found.log_score])


def test_a_kalman_forecast_is_scored_exactly():
    found = np.asarray(scores(M(), KALMAN))
    assert np.isnan(found[[1, 4]]).all()
    checks.assert_same(found[[0, 2, 3, 5]], first_order_scores(), 1e-4)


@pytest.mark.slow
def test_the_scores_of_a_simulator():
    found = checks.replicate(lambda key: scores(SimulatedM(), jaxpf.ParticleFilter(5000), key))
    checks.assert_close(found[:, [0, 2, 3, 5]], first_order_scores(), 0.005)


@pytest.mark.long
def test_the_log_score_with_memory():
    found = checks.replicate(lambda key: scores(SecondOrder(), jaxpf.ParticleFilter(5000), key))
    checks.assert_close(found[:, [3, 5]], log_scores(lambda ys: second_order(ys)[0]), 0.01)


class Counts(M):
    def observation(self, x, step):
        return {"n": dist.Poisson(3.0 * jnp.ones(2)), "z": dist.Normal(0.0, 1.0)}


@pytest.mark.long
def test_the_scores_of_counts_in_a_dict():
    ys, ks = {"n": np.array([[1, 6]]), "z": np.array([0.5])}, np.arange(40)

    def run(key):
        found = jaxpf.forecast(
            Counts(), ys, jaxpf.ParticleFilter(5000), key=key, horizon=1, future_ys=ys
        )
        return jnp.r_[found.crps["n"][0], found.crps["z"], found.log_score]

    crps = [np.sum((stats.poisson.cdf(ks, 3) - (ks >= y)) ** 2) for y in (1, 6)]
    log_score = stats.poisson.logpmf([1, 6], 3).sum() + stats.norm.logpdf(0.5)
    checks.assert_close(
        checks.replicate(run), [*crps, crps_of(stats.norm(), 0.5), log_score], 0.005
    )


def test_too_few_actual_values_are_refused():
    with pytest.raises(ValueError, match="`future_ys` has 3 rows, and the horizon is 4"):
        jaxpf.forecast(M(), YS, KALMAN, horizon=4, future_ys=ACTUAL)


class Level(M):
    """`a` is the mean, and the noise has a variance of 2."""

    def transition(self, x, step):
        return self.initial(step)

    def observation(self, x, step):
        return dist.Normal(self.a + x, 1.0)


# Under a prior of N(0, 2), the posterior of the mean is N(1.5, 0.5).
PRIOR, PREDICTIVE = {"a": dist.Normal(0.0, 2**0.5)}, stats.norm(1.5, 2.5**0.5)


@pytest.mark.parametrize(
    "verb, pf", [(jaxpf.pmmh, jaxpf.ParticleFilter(100)), (jaxpf.smc2, KALMAN)]
)
@pytest.mark.slow
@pytest.mark.sampled(1)
def test_a_posterior_predicts_with_its_uncertainty(verb, pf):
    result = verb(Level(), YS, pf, key=KEY, prior=PRIOR, num_samples=4000, progress=False)
    # The chains' own error is about 0.02. With a fixed mean the variance would be 2.
    ys = result.simulate(4, key=KEY, num_draws=4000)[1]
    np.testing.assert_allclose([ys.mean().mean(), ys.variance().mean()], [1.5, 2.5], atol=0.13)
    assert np.cov(ys.particles)[0, 3] == pytest.approx(0.5, abs=0.16)
    found = result.forecast(YS, pf, key=KEY, horizon=3, future_ys=ACTUAL, num_draws=1000)
    np.testing.assert_allclose(found.observations.variance(), 2.5, atol=0.13)
    np.testing.assert_allclose(found.log_score, PREDICTIVE.logpdf(ACTUAL), atol=0.15)
    np.testing.assert_allclose(
        found.crps[::2], [crps_of(PREDICTIVE, y) for y in ACTUAL[::2]], atol=0.1
    )


@pytest.mark.long
def test_a_panel_predicts_for_the_dataset_that_is_named():
    options = {"batched": True, "per_dataset": "a", "num_samples": 2000, "progress": False}
    result = jaxpf.pmmh(Level(), np.stack([YS, -YS]), KALMAN, key=KEY, prior=PRIOR, **options)
    with pytest.raises(ValueError, match="Say whose"):
        result.simulate(2, key=KEY)
    found = jax.jit(lambda key: result.forecast(-YS, KALMAN, key=key, horizon=1, dataset=1))(KEY)
    assert found.observations.mean()[0] == pytest.approx(-1.5, abs=0.2)
