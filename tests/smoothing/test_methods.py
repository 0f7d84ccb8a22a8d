import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpf
from jaxpf import distributions as dist
from jaxpf.smoothing import BackwardSampling, FixedLag, Genealogy
from tests import checks, exact, models
from tests.checks import KEY
from tests.models import PLANE, PLANE_YS, YS, M

PF, KALMAN = jaxpf.ParticleFilter(4000, ess_threshold=1), jaxpf.KalmanFilter()
GAPPED = np.array([1.0, 2.0, np.nan, 0.5, -1.0])


def moments(model, ys, pf, method):
    def one(key):
        result = jaxpf.smooth(model, ys, pf, key=key, method=method)
        return jnp.stack([result.mean(), result.variance()])

    return checks.replicate(one)


@pytest.mark.sampled(2)
@pytest.mark.parametrize(
    "pf, method",
    [
        (PF, Genealogy()),
        (PF, FixedLag(4)),
        (PF, BackwardSampling()),
        (PF, BackwardSampling(3000, num_moves=3)),
        (jaxpf.ParticleFilter(1000), BackwardSampling(500, exact=True)),
        (KALMAN, BackwardSampling(4000)),
    ],
)
@pytest.mark.slow
def test_each_method_agrees_with_the_kalman_smoother(pf, method):
    truth = exact.smoothed(PLANE_YS, *PLANE)
    checks.assert_close(moments(models.plane(), PLANE_YS, pf, method), truth[1:], 0.01)


@pytest.mark.slow
def test_the_kalman_smoother_is_exact():
    for model, ys, truth in (
        (models.plane(), PLANE_YS, exact.smoothed(PLANE_YS, *PLANE)[1:]),
        (models.SecondOrder(), GAPPED, tuple(x[:, 0] for x in models.second_order(GAPPED)[1:])),
    ):
        result = jaxpf.smooth(model, ys, KALMAN)
        checks.assert_same((result.mean(), result.variance()), truth)


def test_a_fixed_lag_sees_just_that_far():
    truth = [exact.autoregression(GAPPED[: t + 2], 0.5, 1, 1).means[t, 0] for t in range(5)]
    checks.assert_close(moments(models.SimulatedM(), GAPPED, PF, FixedLag(1))[:, 0], truth, 0.005)


@pytest.mark.slow
def test_the_extreme_lags():
    def smooth(method):
        result = jaxpf.smooth(M(), GAPPED, PF, key=KEY, method=method)
        return result.particles, result.log_weights

    filtered = PF.run(M(), GAPPED, key=KEY)
    checks.assert_same(smooth(FixedLag(0)), (filtered.particles, filtered.log_weights))
    checks.assert_same(smooth(FixedLag(5)), smooth(Genealogy()), 0)


class Echoing(models.SecondOrder):
    def observation(self, x, step):
        return dist.Normal(x - step.past_states[0], self.r)


@pytest.mark.sampled(2)
@pytest.mark.parametrize(
    "pf, method",
    [(PF, Genealogy()), (PF, BackwardSampling(num_moves=3)), (KALMAN, BackwardSampling())],
)
@pytest.mark.slow
def test_memory(pf, method):
    matrices = np.array([[0.5, 0.3], [1, 0]]), np.diag([1.0, 0]), np.array([[1.0, -1]]), 1.0
    truth = exact.smoothed(GAPPED, *matrices, np.diag([1.0, 0]))
    checks.assert_close(moments(Echoing(), GAPPED, pf, method), np.array(truth[1:])[..., 0], 0.015)


@pytest.mark.parametrize("pf", [PF, KALMAN])
@pytest.mark.slow
def test_paths_are_whole(pf):
    def covariance(key):
        paths = jaxpf.smooth(M(), YS, pf, key=key, method=BackwardSampling()).particles
        return jnp.cov(paths)

    precision = np.array([[2.25, -0.5, 0], [-0.5, 2.25, -0.5], [0, -0.5, 2]])
    checks.assert_close(checks.replicate(covariance), np.linalg.inv(precision), 0.01)


@pytest.mark.sampled(1)
@pytest.mark.parametrize("pf, method", [(PF, Genealogy()), (PF, BackwardSampling())])
@pytest.mark.slow
def test_the_gradient_of_a_smoothed_mean(pf, method):
    fn = jax.value_and_grad(
        lambda m, key: jaxpf.smooth(m, YS, pf, key=key, method=method).mean()[1]
    )
    truth = exact.with_gradient(lambda *p: exact.autoregression(YS, *p).means[1, 0], 0.5, 1, 1)
    checks.assert_close(checks.replicate(lambda key: checks.flat(fn(M(), key))), truth, 0.02)


@pytest.mark.slow
def test_distinct_ancestors_show_degeneracy():
    pf, ys = jaxpf.ParticleFilter(200), np.sin(np.arange(300.0))
    with pytest.warns(RuntimeWarning, match="collapsed"):
        traced = jaxpf.smooth(M(), ys, pf, key=KEY, method=Genealogy())
    sampled = jaxpf.smooth(M(), ys, pf, key=KEY)
    for result in (traced, sampled):
        np.testing.assert_array_equal(
            result.distinct_ancestors, [len(set(x)) for x in np.asarray(result.particles)]
        )
    assert sampled.method == BackwardSampling()
    assert traced.distinct_ancestors[0] < 10 < 50 < sampled.distinct_ancestors[0]


def test_what_a_model_cannot_support():
    simulated = models.SimulatedM()
    assert eqx.filter_eval_shape(jaxpf.smooth, simulated, YS, PF, key=KEY).method == Genealogy()
    blending = jaxpf.ParticleFilter(10, resampler=jaxpf.resampling.Kernel())
    for model, pf, method, remedy in (
        (simulated, PF, BackwardSampling(), "FixedLag"),
        (M(), KALMAN, Genealogy(), "ParticleFilter"),
        (M(), jaxpf.EnsembleKalmanFilter(9), FixedLag(1), "ParticleFilter"),
        (M(), blending, Genealogy(), "exact=True"),
        (M(), jaxpf.ParticleFilter(10**6), BackwardSampling(exact=True), "4,000.0 GB.*exact=False"),
    ):
        with pytest.raises(ValueError, match=remedy):
            jaxpf.smooth(model, YS, pf, key=KEY, method=method)


@pytest.mark.slow
def test_a_failed_run_smooths_to_nan():
    with pytest.warns(RuntimeWarning, match="step 1"):
        assert np.isnan(jaxpf.smooth(models.Bounded(), [0.5, 5, 0.5], PF, key=KEY).mean()).all()
