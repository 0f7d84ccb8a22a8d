import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxpf
from jaxpf import distributions as dist
from tests import checks, exact, models
from tests.checks import KEY
from tests.models import PLANE, PLANE_YS, YS, M, variant

KALMAN = jaxpf.KalmanFilter()


@pytest.mark.parametrize("pf", [KALMAN, jaxpf.ExtendedKalmanFilter()])
def test_three_steps(pf, precision):
    found = checks.flat(jax.value_and_grad(pf.log_likelihood)(M(), YS))
    assert found.dtype == precision
    checks.assert_same(found, models.VALUE_AND_GRADIENT)
    checks.assert_same(pf.run(M(), YS).mean(), np.array(models.FILTERED))


@pytest.mark.slow
def test_inputs_gaps_and_curvature():
    checks.assert_same(KALMAN.log_likelihood(M(), YS, inputs=[0, 0, 2]), -4.86923)
    checks.assert_same(KALMAN.log_likelihood(M(), [1, None, 3]), -4.65846)
    checks.assert_same(jax.hessian(lambda a: KALMAN.log_likelihood(M(a), YS))(0.5), -0.52984)
    assert not checks.flat(jax.value_and_grad(KALMAN.log_likelihood)(M(), YS * np.nan)).any()


@pytest.mark.slow
def test_a_plane_with_partly_missing_observations():
    result, truth = KALMAN.run(models.plane(), PLANE_YS), exact.filtered(PLANE_YS, *PLANE)
    checks.assert_same((result.log_likelihood, result.mean(), result.variance()), tuple(truth))
    quantiles = stats.norm.ppf([[[0.1]], [[0.8]]], truth.means, np.sqrt(truth.variances))
    checks.assert_same(result.quantile([0.1, 0.8]), quantiles)
    draws = np.moveaxis(result.draw(20_000, key=KEY), 1, 0)
    checks.assert_close((draws - truth.means) ** 2, truth.variances, 0.02)


@pytest.mark.slow
def test_memory_is_part_of_the_state():
    ys = np.array([1.0, 2.0, np.nan, 0.5, -1.0])
    truth = exact.with_gradient(lambda *p: models.second_order(ys, *p)[0], 0.5, 1, 1, 0.3)
    checks.assert_same(
        checks.flat(jax.value_and_grad(KALMAN.log_likelihood)(models.SecondOrder(), ys)), truth
    )


@pytest.mark.parametrize(
    "method, cause",
    [
        ({"transition": lambda s, x, step: dist.Normal(jnp.sin(x), 1.0)}, "not linear"),
        (
            {"transition": lambda s, x, step: dist.Normal(jnp.where(x > 50, 0, x), 1.0)},
            "not linear",
        ),
        ({"transition": lambda s, x, step: dist.Normal(jnp.abs(x), 1.0)}, "not linear"),
        ({"observation": lambda s, x, step: dist.Normal(x, jnp.exp(x))}, "variance"),
        ({"observation": lambda s, x, step: dist.StudentT(5.0, x)}, "not a normal"),
        ({"transition": models.SimulatedM.transition}, "not a normal"),
    ],
)
def test_the_kalman_filter_refuses_other_models(method, cause):
    with pytest.raises(ValueError, match=f"{cause}.*ParticleFilter"):
        KALMAN.log_likelihood(variant(**method), YS)


def test_the_extended_filter_linearises_at_the_mean():
    model = variant(
        transition=lambda s, x, step: dist.Normal(jnp.sin(x), 0.5),
        observation=lambda s, x, step: dist.Normal(jnp.exp(x), 1.0),
    )
    mean, variance, total = 0.0, 1.0, 0.0
    for y in YS:
        spread = np.exp(2 * mean) * variance + 1
        total += stats.norm.logpdf(y, np.exp(mean), np.sqrt(spread))
        mean, variance = (
            mean + variance * np.exp(mean) * (y - np.exp(mean)) / spread,
            variance / spread,
        )
        mean, variance = np.sin(mean), np.cos(mean) ** 2 * variance + 0.25
    checks.assert_same(jaxpf.ExtendedKalmanFilter().log_likelihood(model, YS), total)


@pytest.mark.long
def test_the_ensemble_filter_converges_on_a_linear_model():
    pf, truth = jaxpf.EnsembleKalmanFilter(5000), exact.filtered(PLANE_YS, *PLANE)

    def summaries(key):
        result = pf.run(models.plane(), PLANE_YS, key=key)
        return checks.flat((result.log_likelihood, result.mean(), result.variance()))

    checks.assert_close(
        checks.replicate(summaries), checks.flat(jax.tree.map(jnp.array, truth)), 0.01
    )
    found = checks.value_and_gradient(pf, models.SimulatedM(), YS)
    checks.assert_close(found, models.VALUE_AND_GRADIENT, 0.02)


def test_the_ensemble_filter_refuses_what_it_cannot_do():
    pf = jaxpf.EnsembleKalmanFilter(10)
    counts = variant(
        transition=lambda s, x, step: dist.Simulator(lambda k: x + dist.Poisson(s.q).sample(k))
    )
    with pytest.raises(ValueError, match="no consistent gradient"):
        jax.grad(pf.log_likelihood)(counts, YS, key=KEY)
    with pytest.raises(ValueError, match="discrete state"):
        pf.log_likelihood(jaxpf.models.SIR(1.0, 1.0), [1, 2], key=KEY)
