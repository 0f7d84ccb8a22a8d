"""Truncated and censored laws on their own: densities, draws and moments."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as nd
import pytest
from scipy import stats

from jaxpf import distributions as dist
from tests.checks import KEY

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
LEVELS = np.array([0.001, 0.1, 0.5, 0.9, 0.999], np.float32).astype(float)


def slope(fn, x, step=1e-4):
    return (fn(x + step) - fn(x - step)) / (2 * step)


def truncnorm(loc, low, high):
    return stats.truncnorm(-np.inf if low is None else low - loc, (high or np.inf) - loc, loc)


@pytest.mark.slow
@pytest.mark.sampled(2)
@pytest.mark.parametrize(
    "low, high",
    [
        (0.0, None),
        pytest.param(None, 0.5, marks=pytest.mark.slow),
        pytest.param(0.0, 0.5, marks=pytest.mark.slow),
        pytest.param(0.0, np.inf, marks=pytest.mark.slow),
    ],
)
def test_a_truncated_normal_at_any_distance(low, high):
    locs = np.array([-1000, -30, -8.5, -7.5, -2, 0, 0.25, 6, 40])[:, None]
    x = truncnorm(locs, low, high).ppf(LEVELS).astype(np.float32).astype(float)

    def found(loc):
        law = dist.TruncatedNormal(loc, 1.0, low=low, high=high)
        return law.log_prob(x), law.icdf(LEVELS), law.cdf(x), law.mean

    def exact(loc):
        law = truncnorm(loc, low, high)
        return law.logpdf(x), law.ppf(LEVELS), law.cdf(x), law.mean()

    values, slopes = jax.jit(lambda loc: jax.jvp(found, (loc,), (jnp.ones_like(loc),)))(locs)
    for value, truth in zip(values[:3], exact(locs), strict=False):
        np.testing.assert_allclose(value, truth, rtol=2e-5, atol=4e-6)
    # SciPy's own mean fails at the greatest distance.
    np.testing.assert_allclose(values[3][1:], exact(locs)[3][1:], rtol=1e-4)
    for i in range(3):
        truth = slope(lambda loc, i=i: exact(loc)[i], locs)
        np.testing.assert_allclose(slopes[i], truth, rtol=1e-3, atol=5e-5)


@pytest.mark.slow
def test_moments_in_the_tail():
    law = dist.TruncatedNormal(-100.0, 1.0, low=0.0)
    np.testing.assert_allclose([law.mean, law.variance], [1e-2 - 2e-6, 1e-4 - 6e-8], rtol=1e-4)
    # Beyond any bound, an exponential law is itself.
    law = dist.TruncatedGamma(1.0, 2.0, low=100.0)
    np.testing.assert_allclose([law.mean, law.variance], [100.5, 0.25], rtol=1e-4)


BASES = {
    "Cauchy": (dist.Cauchy, stats.cauchy, 1e5),
    "Laplace": (dist.Laplace, stats.laplace, 150.0),
    "Logistic": (dist.Logistic, stats.logistic, 150.0),
    "SoftLaplace": (lambda loc: dist.SoftLaplace(loc, 1.0), stats.hypsecant, 150.0),
    "StudentT": (lambda a: dist.StudentT(a, 0.0, 1.0), stats.t, 500.0),
    "Gamma": (dist.Gamma, stats.gamma, 150.0),
    "LogNormal": (dist.LogNormal, lambda m: stats.lognorm(1, scale=np.exp(m)), 1e7),
}


@pytest.mark.sampled(3)
@pytest.mark.slow
@pytest.mark.parametrize("name", BASES)
def test_other_bases_far_out(name):
    make, law, low = BASES[name]

    def exact(a):
        x = law(a).isf(law(a).sf(low) * (1 - LEVELS))
        return np.append(x, law(a).logpdf(1.01 * low) - law(a).logsf(low))

    def found(a):
        truncated = dist.TruncatedDistribution(make(a), low)
        return jnp.append(truncated.icdf(LEVELS), truncated.log_prob(1.01 * low))

    value, tangent = jax.jit(lambda a: jax.jvp(found, (a,), (1.0,)))(3.0)
    np.testing.assert_allclose(value, exact(3.0), rtol=1e-4)
    np.testing.assert_allclose(tangent, slope(exact, 3.0), rtol=2e-3, atol=1e-5 * low)


def test_draws_far_from_the_bound_follow_the_law():
    draws = jax.jit(lambda: dist.TruncatedNormal(-50.0, 1.0, low=0.0).sample(KEY, (20_000,)))()
    assert draws.min() > 0
    assert stats.kstest(draws, truncnorm(-50, 0.0, None).cdf).pvalue > 1e-3


@pytest.mark.long
def test_a_draw_has_a_second_derivative():
    def fn(loc):
        return jax.lax.scan(
            lambda x, _: (dist.TruncatedNormal(x, 1.0, low=0.0).icdf(0.3), None), loc, length=1
        )[0]

    def exact(loc):
        return slope(lambda loc: truncnorm(loc, 0.0, None).ppf(0.3), loc, 1e-3)

    np.testing.assert_allclose(jax.grad(jax.grad(fn))(-1.0), slope(exact, -1.0, 1e-3), rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("rate, low, high", [(0.01, 1, None), (2.0, 60, None), (300.0, 2, 9.5)])
def test_a_truncated_count(rate, low, high):
    law, counts = dist.TruncatedDistribution(dist.Poisson(rate), low, high), np.arange(100)
    masses = stats.poisson.pmf(counts, rate) * (counts >= low) * (counts <= (high or np.inf))
    masses /= masses.sum()
    np.testing.assert_allclose(np.exp(law.log_prob(counts)), masses, rtol=2e-4, atol=1e-30)
    np.testing.assert_allclose(law.cdf(counts), masses.cumsum(), rtol=2e-4)
    shares = np.bincount(law.sample(KEY, (4000,)), minlength=100) / 4000
    assert np.all(np.abs(shares - masses) <= 4 * np.sqrt(masses / 4000) + (masses > 0) / 4000)


@pytest.mark.slow
def test_a_draw_whose_noise_rounds_away_keeps_its_slopes():
    def draw(loc, scale):
        return dist.TruncatedNormal(loc, scale, low=0.0).icdf(0.9)

    fn = jax.jit(jax.value_and_grad(draw, (0, 1)))
    np.testing.assert_allclose(jax.tree.leaves(fn(10.0, 1e-8)), [10, 1, 1.281552], rtol=1e-5)
    np.testing.assert_array_equal(jax.tree.leaves(fn(10.0, 0.0))[:2], [10, 1])


def test_a_narrow_interval_keeps_its_digits():
    law = dist.TruncatedNormal(3e3, 1e4, low=0.0, high=1.0)
    np.testing.assert_allclose(jax.jit(law.log_prob)(0.5), 0, atol=1e-5)


def test_each_kind_of_interval():
    left, right = np.array([[0, 0, 1, 0, 1, 0, 0], [0, 0, 0, 1, 1, 0, 0]])
    pairs = [(20, 21), (-21, -20), (-np.inf, -30), (30, np.nan), (-9, 8), (2, 2), (1, 1 + 2**-16)]

    def exact(loc):
        law = stats.norm(loc)
        masses = [law.sf(20) - law.sf(21), law.cdf(-20) - law.cdf(-21), law.cdf(-30), law.sf(30)]
        masses += [law.cdf(-9) + law.sf(8), law.pdf(2), law.cdf(1 + 2**-16) - law.cdf(1)]
        return np.log(masses)

    def found(loc):
        law = dist.IntervalCensoredDistribution(dist.Normal(loc), left, right)
        return law.log_prob(jnp.array(pairs))

    value, gradient = jax.jit(lambda loc: (found(loc), jax.jacrev(found)(loc)))(0.4)
    np.testing.assert_allclose(value, exact(0.4), rtol=1e-5)
    np.testing.assert_allclose(gradient, slope(exact, 0.4), rtol=1e-4)


@pytest.mark.slow
def test_a_density_that_is_not_used_leaves_the_gradient_alone():
    def log_prob(loc):
        law = dist.RightCensoredDistribution(dist.Gumbel(loc, 1.0), jnp.array([1, 0]))
        return law.log_prob(jnp.array([-200.0, 1.0])).sum()

    np.testing.assert_allclose(jax.jit(jax.grad(log_prob))(0.0), 1 - np.exp(-1), rtol=1e-5)


def test_a_base_with_no_tails_is_named():
    with pytest.raises(TypeError, match="VonMises has no `cdf`"):
        dist.TruncatedDistribution(dist.VonMises(0.0, 1.0), 0.0).log_prob(1.0)


@pytest.mark.parametrize(
    "make",
    [
        lambda m: m.TruncatedNormal(jnp.ones(2), 2.0, low=jnp.zeros(())),
        lambda m: m.TruncatedCauchy(1.0, 2.0, low=-3.0, high=jnp.full(2, 4.0)),
        lambda m: m.TruncatedGamma(2.0, 3.0, high=4.0),
        lambda m: m.RightCensoredDistribution(m.Normal(1.0, 2.0), True),
        lambda m: m.VonMises(1.0, 2.0),
    ],
)
def test_the_leaves_are_numpyros(make):
    ours, theirs = (
        jax.tree.leaves(pickle.loads(pickle.dumps(make(dist)))),
        jax.tree.leaves(make(nd)),
    )
    for a, b in zip(ours, theirs, strict=True):
        np.testing.assert_array_equal(a, b, strict=True)
