import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxpf
from jaxpf import distributions as dist
from jaxpf import models as ready
from tests import checks, models
from tests.checks import KEY
from tests.models import YS, M, variant


def test_a_million_steps_keep_their_digits():
    ys = np.random.default_rng(0).normal(size=10**6).astype(np.float32)
    blind = variant(observation=lambda s, x, step: dist.Normal(0.0, 1.0))
    found = jaxpf.ParticleFilter(2, ess_threshold=0).log_likelihood(blind, ys, key=KEY)
    # A plain float32 sum is off by hundreds. The spacing of floats here is 0.125.
    assert abs(float(found) - stats.norm.logpdf(ys.astype(float)).sum()) < 0.25


def test_huge_log_weights():
    class Offset(dist.Normal):
        def log_prob(self, value):
            return super().log_prob(value) - 1e6

    model, pf = variant(observation=lambda s, x, step: Offset(x, s.r)), jaxpf.ParticleFilter(5000)
    result = checks.replicate(lambda key: pf.run(model, YS, key=key))
    checks.assert_close(result.mean(), models.FILTERED, 0.005)
    np.testing.assert_allclose(np.exp(result.log_weights).sum(axis=-1), 1, rtol=1e-4)
    np.testing.assert_allclose(result.log_likelihood, models.LOG_LIKELIHOOD - 3e6, atol=0.5, rtol=0)


def test_both_kinds_of_key():
    pf = jaxpf.ParticleFilter(100)
    typed, legacy = (
        pf.log_likelihood(M(), YS, key=make(3)) for make in (jax.random.key, jax.random.PRNGKey)
    )
    assert typed == legacy != pf.log_likelihood(M(), YS, key=KEY)
    with pytest.raises(TypeError, match="JAX key"):
        pf.log_likelihood(M(), YS, key=3)


def traces(fn):
    return {
        leaf.dtype
        for leaf in jax.tree.leaves(jax.eval_shape(fn))
        if jnp.issubdtype(leaf.dtype, jnp.floating)
    }


@pytest.mark.long
@pytest.mark.parametrize(
    "make",
    [
        models.plane,
        models.SecondOrder,
        ready.GaussMarkovVolatility,
        ready.NonlinearGrowth,
        lambda: ready.Renewal(0.2, 5.0),
        lambda: ready.SIR(1.0, 0.5),
    ],
)
def test_models_under_strict_promotion(make, precision, strict):
    model, pf, key = make(), jaxpf.ParticleFilter(10), jax.random.PRNGKey(0)

    def everything():
        _, ys = jaxpf.simulate(model, 4, key=key)
        gradient = jax.grad(lambda model: pf.run(model, ys, key=key).log_likelihood)(model)
        smoothed = jaxpf.smooth(model, ys, pf, key=key)
        ahead = jaxpf.forecast(model, ys, pf, key=key, horizon=2)
        return gradient, smoothed.quantile(0.5), smoothed.variance(), ahead

    assert traces(everything) == {precision}


@pytest.mark.sampled(1)
@pytest.mark.slow
def test_verbs_under_strict_promotion(precision, strict):
    key, kalman, prior = jax.random.PRNGKey(0), jaxpf.KalmanFilter(), dist.Normal(0.0, 1.0)
    pf = jaxpf.ParticleFilter(10, proposal=jaxpf.proposals.LocallyOptimal(auxiliary=True))

    def everything():
        def sample(proposal):
            return jaxpf.importance_sample(
                jnp.cos, prior, key=key, num_particles=50, proposal=proposal
            )

        return (
            jaxpf.fit(M(), YS, kalman),
            jaxpf.pmmh(
                M(),
                YS,
                kalman,
                key=key,
                prior={"q": dist.Exponential()},
                num_samples=2,
                num_paths=2,
            ).paths,
            jaxpf.iterated_filtering(M(), YS, pf, key=key),
            jaxpf.diagnose(M(), YS, pf, key=key),
            jaxpf.smooth(M(), YS, kalman).quantile(0.3),
            jaxpf.forecast(M(), YS, kalman, horizon=2),
            jaxpf.EnsembleKalmanFilter(5).run(models.plane(), models.PLANE_YS, key=key),
            sample(jaxpf.proposals.KernelDensity(sample(jaxpf.proposals.AtMode()))),
        )

    assert traces(everything) == {precision}


@pytest.mark.slow
def test_importing_changes_no_setting_and_needs_no_extra():
    program = """
import os, sys, chex, equinox, jax, numpyro, optax
before = dict(jax.config.values), dict(os.environ)
import jaxpf
assert all(jax.config.values[name] == value for name, value in before[0].items())
assert dict(os.environ) == before[1]
assert not {"pandas", "matplotlib", "arviz", "ott"} & set(sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0
