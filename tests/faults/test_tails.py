"""Truncated and censored laws in a filter, with particles far from the bound."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as nd
import pytest
from scipy import special, stats

import jaxpf
from jaxpf import distributions as dist
from tests.faults.one_step import Around, assert_right

slow = pytest.mark.slow


@pytest.mark.parametrize("module", [dist, pytest.param(nd, marks=slow)])
def test_a_truncated_observation(module):
    model = Around(lambda x, theta: module.TruncatedNormal(x, theta / 2, low=0))
    assert_right(
        model,
        [0.2],
        lambda x, theta: stats.truncnorm.logpdf(0.2, -2 * x / theta, np.inf, x, theta / 2),
        0.04,
    )


def test_a_reading_below_a_detection_limit():
    np.testing.assert_allclose(jnp.log(dist.Gamma(3, 1).cdf(0.2)), -6.7693, atol=1e-4)


def test_a_reading_censored_far_out():
    def log_prob(theta):
        return dist.RightCensoredDistribution(dist.Normal(theta, 1), True).log_prob(7.4)

    found = jax.jit(jax.value_and_grad(log_prob))(0.4)
    np.testing.assert_allclose(found, [-27.3843, 7.1375], atol=1e-4)


VARIATIONS = {
    "a gamma below its limit": (
        lambda x, theta: dist.LeftCensoredDistribution(dist.Gamma(10 * theta, jnp.exp(x / 9)), 1),
        [0.01],
        lambda x, theta: stats.gamma.logcdf(0.01 * np.exp(x / 9), 10 * theta),
    ),
    "a count above its cap": (
        lambda x, theta: dist.RightCensoredDistribution(dist.Poisson(jnp.exp(theta + x / 90)), 1),
        [40],
        lambda x, theta: stats.poisson.logsf(40, np.exp(theta + x / 90)),
    ),
    "a count that is never zero": (
        lambda x, theta: dist.TruncatedDistribution(dist.NegativeBinomial(jnp.exp(x), theta), 1),
        [2],
        lambda x, theta: (
            stats.nbinom.logpmf(2, theta, theta / (theta + np.exp(x)))
            - stats.nbinom.logsf(0, theta, theta / (theta + np.exp(x)))
        ),
    ),
    "an interval": (
        lambda x, theta: dist.IntervalCensoredDistribution(dist.Normal(x / 9 + theta), 0, 0),
        [[8.0, 9.0], [np.nan, np.nan]],
        lambda x, theta: np.log(stats.norm.sf(8, x / 9 + theta) - stats.norm.sf(9, x / 9 + theta)),
    ),
    "an interval with an open end": (
        lambda x, theta: dist.IntervalCensoredDistribution(dist.LogNormal(x / 9 + theta), 0, 1),
        [[3000.0, np.nan]],
        lambda x, theta: stats.norm.logsf(np.log(3000), x / 9 + theta),
    ),
    "two bounds and a missing entry": (
        lambda x, theta: dist.TruncatedNormal(x, theta / 4, low=0, high=1).expand((2,)),
        [[np.nan, 0.1]],
        lambda x, theta: stats.truncnorm.logpdf(
            0.1, -4 * x / theta, 4 * (1 - x) / theta, x, theta / 4
        ),
    ),
}


@pytest.mark.sampled(2)
@slow
@pytest.mark.parametrize("name", VARIATIONS)
def test_other_observations(name):
    observe, ys, exact = VARIATIONS[name]
    assert_right(Around(observe), ys, exact, 0.05)


def far(x, theta):
    return dist.TruncatedNormal(x + 10 * theta - 20, 1.0, low=0.0)


@pytest.mark.sampled(1)
@slow
@pytest.mark.parametrize(
    "move, gradient",
    [
        (far, None),
        (far, jaxpf.gradients.Pathwise()),
        (lambda x, theta: dist.Simulator(far(x, theta).sample), None),
    ],
)
def test_a_truncated_transition(move, gradient):
    def exact(x, theta):
        # The product of two normal densities, integrated over the positive half-line.
        loc, precision = x + 10 * theta - 20, 101
        mean = (loc + 100 * 0.2) / precision
        inside = special.log_ndtr(mean * precision**0.5) - special.log_ndtr(loc)
        return stats.norm.logpdf(0.2, loc, 1.01**0.5) + inside

    model = Around(lambda x, theta: dist.Normal(x, 0.1), move)
    assert_right(model, [np.nan, 0.2], exact, 0.01, gradient=gradient)


@pytest.mark.long
def test_a_truncated_count_in_a_simulator():
    def move(x, theta):
        law = dist.TruncatedDistribution(dist.Poisson(theta), low=20)
        return dist.Simulator(lambda key: x + law.sample(key))

    def exact(x, theta):
        k = np.arange(20, 40)[:, None]
        masses = stats.poisson.logpmf(k, theta) - stats.poisson.logsf(19, theta)
        return special.logsumexp(masses + stats.norm.logpdf(22, x + k), axis=0)

    assert_right(Around(lambda x, theta: dist.Normal(x), move), [np.nan, 22.0], exact)
