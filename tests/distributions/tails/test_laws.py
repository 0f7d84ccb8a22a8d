"""The two tails of each law, and their derivatives, against SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as nd
import pytest
from scipy import stats

from jaxpf import distributions as dist
from jaxpf.distributions._tails.laws import log_tails

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def nbinom(mean, r):
    return stats.nbinom(r, r / (r + mean))


def mixture(a, b):
    return dist.MixtureSameFamily(
        dist.Categorical(jnp.array([0.25, 0.75])), dist.Normal(jnp.stack([a, b], -1))
    )


class Mixture:
    def __init__(self, a, b):
        self.parts = stats.norm(a), stats.norm(b)

    def logcdf(self, x):
        return np.logaddexp(*np.log([[0.25], [0.75]]) + [p.logcdf(x) for p in self.parts])

    def logsf(self, x):
        return np.logaddexp(*np.log([[0.25], [0.75]]) + [p.logsf(x) for p in self.parts])


# Each row of numbers is a point, followed by the parameters.
OURS = {
    "Gamma": (
        dist.Gamma,
        lambda a, rate: stats.gamma(a, scale=1 / rate),
        [(0.2, 3, 1), (300, 3, 1), (1e-20, 3, 2), (1e-5, 0.01, 1), (9, 0.1, 3), (4, 4, 1)]
        + [(x, 1e5, 2) for x in (47e3, 50e3, 50.1e3, 54e3)],
    ),
    "Poisson": (
        dist.Poisson,
        stats.poisson,
        [(0, 200), (2.5, 3), (90, 2), (3, 1e-9), (98_000, 1e5), (100_000, 1e5), (105_000, 1e5)],
    ),
    "Binomial": (
        lambda p: dist.Binomial(2000, p),
        lambda p: stats.binom(2000, p),
        [(0, 0.1), (200, 0.1), (500, 0.1), (1999, 0.99), (1500, 0.9), (3, 1e-7), (1000, 0.5)],
    ),
    "NegativeBinomial": (
        dist.NegativeBinomial,
        nbinom,
        [(0, 5, 0.02), (900, 5, 2), (3, 1e4, 30), (1e4, 1e4, 0.3), (2e7, 1e7, 50), (40, 9, 1e3)],
    ),
}
LINE = [(x, 0.5, 2) for x in (-70, -3, 0.5, 1, 70)]
HALF = [(x, 1.5, 2) for x in (1e-12, 0.3, 2.5, 40)]
NUMPYROS = {
    "Normal": (dist.Normal, stats.norm, [*LINE, (2000, 0, 1), (-5.9, 0, 1), (6.1, 0, 1)]),
    "Cauchy": (dist.Cauchy, stats.cauchy, [*LINE, (1e12, 0, 1)]),
    "Laplace": (dist.Laplace, stats.laplace, LINE),
    "Logistic": (dist.Logistic, stats.logistic, LINE),
    "SoftLaplace": (dist.SoftLaplace, stats.hypsecant, [*LINE, (300, 0, 1)]),
    "StudentT": (dist.StudentT, stats.t, [(x, df, 0, 2) for x in (-1e4, 0, 9) for df in (0.7, 40)]),
    "Gumbel": (dist.Gumbel, stats.gumbel_r, [*LINE[1:], (-9, 0, 1), (300, 0, 1)]),
    "Beta": (dist.Beta, stats.beta, [(1e-9, 3, 0.5), (0.999, 2, 30), (0.3, 300, 700)]),
    "Exponential": (lambda a, b: dist.Exponential(a), lambda a, b: stats.expon(0, 1 / a), HALF),
    "HalfNormal": (lambda a, b: dist.HalfNormal(a), lambda a, b: stats.halfnorm(0, a), HALF),
    "HalfCauchy": (lambda a, b: dist.HalfCauchy(a), lambda a, b: stats.halfcauchy(0, a), HALF),
    "Weibull": (dist.Weibull, lambda s, k: stats.weibull_min(k, 0, s), HALF),
    "LogNormal": (dist.LogNormal, lambda m, s: stats.lognorm(s, 0, np.exp(m)), HALF),
    "InverseGamma": (dist.InverseGamma, lambda a, b: stats.invgamma(a, 0, b), HALF[1:]),
    "Pareto": (dist.Pareto, lambda s, a: stats.pareto(a, 0, s), [(1e9, 1, 3), (2, 1.5, 2)]),
    "Gompertz": (dist.Gompertz, lambda c, b: stats.gompertz(c, 0, 1 / b), HALF[:3]),
    "Levy": (dist.Levy, stats.levy, [(0.01, 0, 2), (1e9, 0, 2)]),
    "Dagum": (lambda p, a: dist.Dagum(p, a, 1.0), lambda p, a: stats.burr(a, p), HALF),
    "AsymmetricLaplace": (
        lambda m, k: dist.AsymmetricLaplace(m, 1.0, k),
        lambda m, k: stats.laplace_asymmetric(k, m),
        LINE,
    ),
    "Uniform": (dist.Uniform, lambda a, b: stats.uniform(a, b - a), [(1, 0.5, 2)]),
    "Chi2": (dist.Chi2, stats.chi2, [(300, 4), (1e-9, 4)]),
    "Poisson": (nd.Poisson, stats.poisson, [(90, 2), (0, 200)]),
    "NegativeBinomial2": (dist.NegativeBinomial2, nbinom, [(900, 5, 2)]),
    "Mixture": (mixture, Mixture, LINE),
}


def check(make, law, rows, dtype):
    x, *parameters = np.array(rows, np.float32).astype(float).T
    parameters = np.array(parameters)

    def exact(parameters):
        return np.stack([law(*parameters).logcdf(x), law(*parameters).logsf(x)])

    @jax.jit
    def found(parameters):
        def tails(parameters):
            return jnp.stack(log_tails(make(*parameters), jnp.asarray(x, dtype)))

        value, pull = jax.vjp(tails, parameters)
        sides = jnp.broadcast_to(jnp.eye(2, dtype=dtype)[..., None], (2, *value.shape))
        return value, jax.vmap(pull)(sides)[0]

    value, slopes = found(parameters.astype(dtype))
    tolerance = 1e-5 if dtype == np.float32 else 1e-9
    np.testing.assert_allclose(value, exact(parameters), rtol=tolerance, atol=tolerance)
    for i, unit in enumerate(np.eye(len(parameters))[..., None]):
        size = np.where(parameters[i] == 0, 1, parameters[i])
        step = 1e-6 * size * unit
        slope = (exact(parameters + step) - exact(parameters - step)) / 2e-6
        np.testing.assert_allclose(slopes[:, i] * size, slope, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("name", OURS)
def test_our_tails_and_their_slopes(name):
    check(*OURS[name], np.float32)


@pytest.mark.slow
@pytest.mark.parametrize("name", OURS)
def test_our_tails_in_float64(name):
    with jax.enable_x64():
        check(*OURS[name], np.float64)


@pytest.mark.sampled(26)
@pytest.mark.slow
@pytest.mark.parametrize("name", NUMPYROS)
def test_the_tails_of_numpyros_laws(name, precision):
    check(*NUMPYROS[name], precision)


@pytest.mark.slow
def test_the_ends_of_the_support_and_invalid_parameters():
    x = jnp.array([-jnp.inf, -1, 5, jnp.inf, jnp.nan])
    np.testing.assert_array_equal(dist.Binomial(5, 0.3).cdf(x), [0, 0, 1, 1, np.nan])
    np.testing.assert_array_equal(dist.Binomial(5, 1.0).cdf(x - 1), [0, 0, 0, 1, np.nan])
    np.testing.assert_array_equal(dist.Poisson(0.0).cdf(x), [0, 0, 1, 1, np.nan])
    np.testing.assert_array_equal(dist.NegativeBinomial(0.0, 2).cdf(x), [0, 0, 1, 1, np.nan])
    np.testing.assert_array_equal(dist.Gamma(2, 1e3).cdf(x), [0, 0, 1, 1, np.nan])
    for law in dist.Binomial(5, 1.3), dist.Poisson(-1), dist.Gamma(0), dist.NegativeBinomial(1, 0):
        assert np.isnan(law.cdf(x)).all()


@pytest.mark.slow
def test_a_count_beyond_the_digits_of_float32():
    counts = 100_000_000 + np.array([-30_001, 3, 20_005])
    found = dist.Poisson(1e8).log_cdf(counts)
    np.testing.assert_allclose(found, stats.poisson.logcdf(counts, 1e8), rtol=1e-5)


@pytest.mark.slow
def test_a_second_derivative_in_the_concentration():
    found = jax.jit(jax.hessian(lambda a: dist.Gamma(a).log_sf(30.0)))(3.0)
    values = stats.gamma.logsf(30, 3 + 1e-3 * np.array([-1, 0, 1]))
    np.testing.assert_allclose(found, np.diff(values, 2)[0] / 1e-6, rtol=1e-4)


@pytest.mark.parametrize("name", OURS)
def test_types_hold_under_strict_promotion(name, strict):
    make, _, rows = OURS[name]
    with jax.enable_x64():
        parameters = [np.ones(3, np.float32)] * (len(rows[0]) - 1)
        found = jax.eval_shape(lambda *p: make(*p).cdf(np.ones((2, 3), np.float32)), *parameters)
    assert (found.shape, found.dtype) == ((2, 3), np.float32)
