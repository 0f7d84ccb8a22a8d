"""SMC², against quadrature over exact likelihoods."""

import os
import signal

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpf
from jaxpf import constraints
from jaxpf import distributions as dist
from jaxpf.inference.smc2 import _sampler
from tests import checks
from tests.checks import KEY
from tests.inference.posteriors import (
    COUNTS,
    INPUTS,
    TIMES,
    YS,
    Fragile,
    Switching,
    linear_answers,
    renewal_answers,
    switching_answers,
)

# One size, so that the moves are compiled once for each number of parameters.
SIZE = 400
KALMAN = jaxpf.KalmanFilter()
# That of q is cut at zero, by its constraint.
PRIOR = {"a": dist.Uniform(-1.0, np.array(1.0)), "q": dist.Cauchy(0.0, 1.0)}


def linear(key, pf=KALMAN, ys=YS, prior=PRIOR, inputs=INPUTS, **options):
    options = {"num_samples": SIZE, "progress": False} | options
    return jaxpf.smc2(Fragile(), ys, pf, key=key, inputs=inputs, prior=prior, **options)


def linear_estimates(result):
    history = result.history
    weights, a, q = np.exp(history.log_weights), history.particles.a, history.particles.q
    means = [np.sum(weights * np.asarray(x), axis=1) for x in (a, np.log(q), np.square(a))]
    return np.column_stack([history.log_evidence, *means])[TIMES]


def runs(fn, num_keys):
    return [fn(key) for key in jax.random.split(KEY, num_keys)]


@pytest.mark.slow
def test_the_posterior_and_the_evidence_after_each_observation():
    found = [linear_estimates(result) for result in runs(linear, 16)]
    checks.assert_close(found, linear_answers(), [0.04, 0.015, 0.04, 0.01])


@pytest.mark.slow
def test_an_observation_far_out_in_the_priors_tail():
    ys = np.where(np.arange(20) == 12, 150.0, YS)
    found = [linear_estimates(result)[2:] for result in runs(lambda key: linear(key, ys=ys), 10)]
    checks.assert_close(found, linear_answers(ys)[2:], [0.15, 0.02, 0.01, 0.01])


def test_the_result():
    result = linear(KEY)
    assert result.particles.a.shape == result.particles.r.shape == (SIZE,)
    assert result.mean().r == 1
    assert result.mixed and result.failed_at == -1 and result.num_particles is None
    assert result.log_evidence == result.history.log_evidence[-1]
    np.testing.assert_array_equal(result.log_weights, result.history.log_weights[-1])
    checks.assert_same(result.history.log_evidence[4], result.history.log_evidence[3])
    posterior = result.to_arviz().posterior
    assert set(posterior.data_vars) == {"a", "q"}
    assert abs(float(posterior["q"].mean()) - result.mean().q) < 0.02
    assert f"log-evidence {result.log_evidence:.2f}" in result.summary()


def test_padding_changes_nothing():
    def padded(x):
        return np.where(np.arange(20) < 13, x, np.nan)

    result = linear(KEY, ys=padded(YS), inputs=padded(INPUTS))
    checks.assert_same(result.log_evidence, linear(KEY).history.log_evidence[12])


def test_a_nan_likelihood_is_reported():
    with pytest.warns(RuntimeWarning, match="NaN"):
        result = linear(KEY, prior=PRIOR | {"a": dist.Uniform(-1.0, np.array(3.0))})
    assert abs(result.nan_share - 0.5) < 4 * 0.5 / (SIZE / 2) ** 0.5
    assert np.all(result.particles.a[np.isfinite(result.log_weights)] <= 1)


def test_too_few_survivors_are_reported():
    with pytest.warns(RuntimeWarning) as warnings:
        result = linear(KEY, prior=PRIOR | {"a": dist.Uniform(-1.0, np.array(159.0))})
    assert not result.mixed and "did not mix" in str(warnings[-1].message)


def test_ctrl_c_keeps_the_observations_so_far(monkeypatch):
    whole, move = linear(KEY), _sampler.Sampler._move

    def pressed(self, filters, stage):
        if stage.num_moves > 0:
            os.kill(os.getpid(), signal.SIGINT)
        return move(self, filters, stage)

    monkeypatch.setattr(_sampler.Sampler, "_move", pressed)
    with pytest.warns(RuntimeWarning, match="interrupted"):
        partial = linear(KEY)
    size = len(partial.history.log_evidence)
    assert partial.interrupted and 0 < size < len(YS)
    checks.assert_same(partial.log_evidence, whole.history.log_evidence[size - 1])
    checks.assert_same(partial.particles.q, whole.history.particles.q[size - 1])


@pytest.mark.parametrize(
    "options, cause",
    [
        ({"prior": {}}, "must name a parameter"),
        ({"prior": {"a": dist.Normal().mask(False)}}, "proper prior"),
        ({"prior": {"a": dist.ImproperUniform(constraints.real, (), ())}}, "proper prior"),
        ({"prior": {"q": dist.Poisson(1.0)}}, "discrete"),
        ({"num_samples": 2}, "at least 8"),
        ({"num_samples": 10**8}, "GB.*fewer samples"),
        ({"max_bytes": 1000}, "max_bytes"),
    ],
)
def test_a_bad_request(options, cause):
    with pytest.raises(ValueError, match=cause):
        linear(KEY, **options)


@pytest.mark.long
def test_too_few_particles_are_raised():
    results = runs(lambda key: linear(key, jaxpf.ParticleFilter(6), max_particles=24), 12)
    assert {result.num_particles for result in results} == {24}
    found = [linear_estimates(result) for result in results]
    checks.assert_close(found, linear_answers(), [0.05, 0.02, 0.05, 0.01])


def switching(key):
    pf, prior = jaxpf.ParticleFilter(30), {"stay": dist.Beta(1.0, 2.0)}
    return jaxpf.smc2(Switching(), COUNTS, pf, key=key, prior=prior, num_samples=SIZE)


@pytest.mark.long
def test_a_discrete_state_under_jit():
    def estimates(key):
        result = switching(key)
        square = result.expectation(lambda model: model.stay**2)
        return jnp.stack([result.log_evidence, result.mean().stay, square])

    checks.assert_close(checks.replicate(estimates, 24), switching_answers(), [0.03, 0.002, 0.003])


def test_an_observation_that_no_model_explains():
    with pytest.warns(RuntimeWarning, match="failed at step 7"):
        result = linear(KEY, ys=np.where(np.arange(20) == 7, 1e30, YS))
    assert result.failed_at == 7 and not np.isfinite(result.log_evidence)
    assert np.isnan(result.mean().q) and np.isfinite(result.history.log_evidence[:7]).all()


@pytest.mark.long
def test_the_reproduction_number(new_zealand_cases):
    cases = new_zealand_cases.to_numpy()

    def estimates(key):
        model, pf = jaxpf.models.Renewal(0.2), jaxpf.ParticleFilter(100)
        prior = {"sigma": dist.Uniform(0.0, 1.0)}
        result = jaxpf.smc2(model, cases, pf, key=key, prior=prior, num_samples=SIZE)
        weights, sigma = np.exp(result.log_weights), np.asarray(result.particles.sigma)
        return result.log_evidence, *(weights @ x for x in (sigma, sigma < 0.163, sigma < 0.349))

    answers = renewal_answers(cases)
    checks.assert_close(runs(estimates, 16), answers, [0.06, 0.002, 0.008, 0.008])
