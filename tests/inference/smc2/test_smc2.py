"""SMC², against quadrature over exact likelihoods."""

import os
import signal

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxpf
from jaxpf import constraints
from jaxpf import distributions as dist
from jaxpf.inference.smc2 import _sampler
from tests import checks, exact
from tests.checks import KEY
from tests.models import M

# One size, so that the moves are compiled once for each number of parameters.
SIZE = 400
KALMAN = jaxpf.KalmanFilter()
# That of q is cut at zero, by its constraint.
PRIOR = {"a": dist.Uniform(-1.0, np.array(1.0)), "q": dist.Cauchy(0.0, 1.0)}
INPUTS = np.cos(np.arange(20.0))
YS = np.array(
    [
        [0.4, 2.1, 1.7, -1.9, np.nan, -0.8, 2.9, 4.4, 2.0, -0.3],
        [-2.8, -1.1, np.nan, 3.6, 2.2, 0.1, -3.0, -2.4, 0.9, 2.5],
    ]
).ravel()
TIMES = np.array([0, 5, 12, 19])


class Fragile(M):
    """Its likelihood is NaN where `a` is above 1."""

    def transition(self, x, step):
        return dist.Normal(self.a * x + step.input + 0 * jnp.sqrt(1 - self.a), self.q)


def midpoints(low, high, size):
    return low + (high - low) * (np.arange(size) + 0.5) / size


def by_quadrature(log_likelihoods, log_masses, *values):
    """The log-evidence and the posterior means, for each row of log-likelihoods on a grid."""
    joint = log_likelihoods + log_masses - special.logsumexp(log_masses)
    means = special.softmax(joint, axis=-1) @ np.transpose(values)
    return np.column_stack([special.logsumexp(joint, axis=-1), means])


def linear_answers(ys=YS):
    """At `TIMES`, for a, log q and a², by the scalar Kalman recursion."""
    a, q = map(np.ravel, np.meshgrid(midpoints(-1, 1, 60), np.exp(midpoints(-9, 12, 500))))
    mean, variance, increments = 0 * a, 1 + 0 * a, []
    for t, y in enumerate(ys):
        if t:
            mean, variance = a * mean + INPUTS[t], a**2 * variance + q**2
        increments.append(np.nan_to_num(stats.norm.logpdf(y, mean, np.sqrt(variance + 1))))
        gain = 0 if np.isnan(y) else variance / (variance + 1)
        mean, variance = mean + gain * np.nan_to_num(y - mean), (1 - gain) * variance
    log_masses = stats.halfcauchy.logpdf(q) + np.log(q)
    return by_quadrature(np.cumsum(increments, axis=0)[TIMES], log_masses, a, np.log(q), a**2)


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
        result = linear(KEY, prior=PRIOR | {"a": dist.Uniform(-1.0, np.array(79.0))})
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


@pytest.mark.slow
def test_too_few_particles_are_raised():
    results = runs(lambda key: linear(key, jaxpf.ParticleFilter(6), max_particles=24), 12)
    assert {result.num_particles for result in results} == {24}
    found = [linear_estimates(result) for result in results]
    checks.assert_close(found, linear_answers(), [0.05, 0.02, 0.05, 0.01])


class Switching(jaxpf.StateSpaceModel):
    """Counts out of 6, whose chance is 0.2 or 0.7."""

    stay: jax.Array = jaxpf.parameter(constraints.unit_interval, default=0.5)

    def initial(self, step):
        return dist.Bernoulli(0.5)

    def transition(self, x, step):
        return dist.Bernoulli(jnp.where(x == 1, self.stay, 1 - self.stay))

    def observation(self, x, step):
        return dist.Binomial(6, jnp.where(x == 1, 0.7, 0.2))


COUNTS = np.array([1, 0, 2, 1, 1, 0, 5, 4, 6, 4, 3, 5, 4, 4, 1, 2, 0, 1, 1, 3, 1, 0, 5, 5, 4])


def switching(key):
    pf, prior = jaxpf.ParticleFilter(30), {"stay": dist.Beta(1.0, 2.0)}
    return jaxpf.smc2(Switching(), COUNTS, pf, key=key, prior=prior, num_samples=SIZE)


@pytest.mark.slow
def test_a_discrete_state_under_jit():
    stays, likelihoods = midpoints(0, 1, 400), stats.binom.pmf(COUNTS[:, None], 6, [0.2, 0.7])
    chains = [np.array([[p, 1 - p], [1 - p, p]]) for p in stays]
    values = np.array([[exact.forward(np.full(2, 0.5), c, likelihoods)[0] for c in chains]])
    answers = by_quadrature(values, stats.beta.logpdf(stays, 1, 2), stays, stays**2)[0]

    def estimates(key):
        result = switching(key)
        square = result.expectation(lambda model: model.stay**2)
        return jnp.stack([result.log_evidence, result.mean().stay, square])

    checks.assert_close(checks.replicate(estimates, 24), answers, [0.03, 0.002, 0.003])


def test_an_observation_that_no_model_explains():
    with pytest.warns(RuntimeWarning, match="failed at step 7"):
        result = linear(KEY, ys=np.where(np.arange(20) == 7, 1e30, YS))
    assert result.failed_at == 7 and not np.isfinite(result.log_evidence)
    assert np.isnan(result.mean().q) and np.isfinite(result.history.log_evidence[:7]).all()


def renewal_log_likelihood(cases, sigma):
    """By the forward recursion on a grid of log R."""
    grid = midpoints(-8, np.log(10) + 2, 600)
    grid += np.log(10) - grid[np.argmin(np.abs(grid - np.log(10)))] + (grid[1] - grid[0]) / 2
    force = np.convolve(cases, stats.gamma.pdf(np.arange(100), 2.36, scale=2.74))[: len(cases)]
    likelihoods = stats.poisson.pmf(cases[:, None], force[:, None] * np.exp(grid))
    likelihoods[0] = 1
    initial = np.exp(grid) * (grid < np.log(10))
    kernel = stats.norm.pdf(grid[:, None], grid, sigma) * (grid[1] - grid[0])
    return exact.forward(initial / initial.sum(), kernel, likelihoods)[0]


@pytest.mark.long
def test_the_reproduction_number(new_zealand_cases):
    cases, sigmas = new_zealand_cases.to_numpy(), midpoints(0.06, 0.7, 32)
    values = np.array([[renewal_log_likelihood(cases, sigma) for sigma in sigmas]])
    log_evidence, mean = by_quadrature(values, 0 * sigmas, sigmas)[0] + [np.log(0.64), 0]
    assert abs(mean - 0.2415) < 1e-3

    def estimates(key):
        model, pf = jaxpf.models.Renewal(0.2), jaxpf.ParticleFilter(100)
        prior = {"sigma": dist.Uniform(0.0, 1.0)}
        result = jaxpf.smc2(model, cases, pf, key=key, prior=prior, num_samples=SIZE)
        weights, sigma = np.exp(result.log_weights), np.asarray(result.particles.sigma)
        return result.log_evidence, *(weights @ x for x in (sigma, sigma < 0.163, sigma < 0.349))

    answers = [log_evidence, 0.2415, 0.025, 0.975]
    checks.assert_close(runs(estimates, 16), answers, [0.06, 0.002, 0.008, 0.008])
