"""The three-step linear Gaussian model, whose answers come from the Kalman recursion."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpf
from jaxpf import gradients, resampling
from tests import checks
from tests.models import FILTERED, LOG_LIKELIHOOD, SMOOTHED, VALUE_AND_GRADIENT, YS, M

SLOW = pytest.mark.slow
RESAMPLERS = [
    resampling.Systematic,
    pytest.param(resampling.Stratified, marks=SLOW),
    pytest.param(resampling.Multinomial, marks=SLOW),
    pytest.param(resampling.Residual, marks=SLOW),
]
NAN = np.nan
CASES = [YS, (1, NAN, 3), (1, NAN, NAN), (NAN, NAN, NAN), YS]
INPUTS = np.array([[0.0, 0, 0]] * 4 + [[0, 0, 2]])
LOG_LIKELIHOODS = (LOG_LIKELIHOOD, -4.65846, -1.51551, 0, -4.86923)


@pytest.mark.sampled(9)
@pytest.mark.parametrize(
    "threshold", [pytest.param(0, marks=SLOW), 0.5, pytest.param(1, marks=SLOW)]
)
@pytest.mark.parametrize("resampler", RESAMPLERS)
def test_every_answer(resampler, threshold, precision):
    pf = jaxpf.ParticleFilter(5000, resampler=resampler(), ess_threshold=threshold)

    def answers(row):
        key, ys, inputs = row

        def log_likelihood(a, q, r):
            return pf.log_likelihood(M(a, q, r), ys, key=key, inputs=inputs)

        def first_order(a):
            return checks.flat(jax.value_and_grad(log_likelihood, (0, 1, 2))(a, 1.0, 1.0))

        found, slopes = jax.jvp(first_order, (0.5,), (1.0,))
        return jnp.append(found, slopes[1])

    keys = jax.random.split(checks.KEY, 48 * len(CASES))
    rows = keys, np.tile(CASES, (48, 1)), np.tile(INPUTS, (48, 1))
    found = np.reshape(jax.lax.map(answers, rows), (48, len(CASES), 5))
    assert found.dtype == precision
    checks.assert_close(found[..., 0], LOG_LIKELIHOODS, 0.01)
    checks.assert_close(
        found[:, 0], [*VALUE_AND_GRADIENT, -0.52984], [0.01, 0.02, 0.03, 0.03, 0.06]
    )
    assert not found[:, 3].any()

    def means(key):
        filtered = pf.run(M(), YS, key=key).mean()
        return jnp.stack([filtered, jaxpf.smooth(M(), YS, pf, key=key).mean()])

    checks.assert_close(checks.replicate(means, 48), [FILTERED, SMOOTHED], 0.01)


def test_one_observation():
    pf = jaxpf.ParticleFilter(5000)
    checks.assert_close(
        checks.replicate(lambda k: pf.log_likelihood(M(), [1], key=k)), -1.51551, 0.003
    )


def test_plain_autodiff_misses_the_gradient():
    pf = jaxpf.ParticleFilter(5000, ess_threshold=1, gradient=gradients.Pathwise(discount=0))
    found = checks.value_and_gradient(pf, M(), YS)
    gaps = np.abs(found.mean(axis=0) - VALUE_AND_GRADIENT) / checks.standard_error(found)
    assert gaps[0] < 4
    assert np.all(gaps[1:] > 10)


@pytest.mark.slow
@pytest.mark.parametrize("resampler", [resampling.Systematic(), resampling.Soft()])
def test_the_likelihood_is_unbiased_with_few_particles(resampler):
    pf = jaxpf.ParticleFilter(4, resampler=resampler, ess_threshold=0.7)
    keys = jax.random.split(checks.KEY, 200_000)
    found = jax.vmap(lambda key: pf.log_likelihood(M(), YS, key=key))(keys)
    checks.assert_close(np.exp(found - LOG_LIKELIHOOD), 1, 0.005)
