import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from jaxpf.distributions._counts.gamma import Gamma
from jaxpf.distributions._counts.gamma_draw import _MOVING_WITH
from tests.distributions.counts import exact
from tests.distributions.counts.exact import both_precisions, precision

INF, NAN = np.inf, np.nan


@pytest.mark.sampled(5)
@both_precisions
@pytest.mark.parametrize("argnum", [0, 1, 2], ids=["value", "concentration", "rate"])
def test_log_prob_and_its_derivatives_are_exact(argnum, dtype):
    rows = [
        (max(stats.gamma.ppf(q, a), 1e-9) / rate, a, rate)
        for a in (1e-3, 0.5, 1.0, 7.9, 8.0, 1e3, 1e8)
        for rate in (0.3, 1e3)
        for q in (1e-9, 0.4, 1 - 1e-9)
    ]
    x, a, rate = map(np.array, zip(*rows, strict=True))
    with precision(dtype):
        exact.assert_matches_formula(
            lambda x, a, rate: Gamma(a, rate).log_prob(x),
            lambda x, a, b: a * b.ln() + (a - 1) * x.ln() - b * x - exact.log_gamma(a),
            [column.astype(dtype) for column in (x, a, rate)],
            argnum=argnum,
            unit=(x, a, rate)[argnum] / np.sqrt(1 + a),
            edges=[
                ((0.0, 1.0, 2.0), (np.log(2), NAN, NAN)),
                ((0.0, 0.5, 2.0), (INF, NAN, NAN)),
                ((0.0, 2.0, 2.0), (-INF, 0, 0)),
                ((-1.0, 2.0, 2.0), (-INF, 0, 0)),
                ((INF, 2.0, 2.0), (-INF, 0, 0)),
            ],
        )


@pytest.mark.slow
@both_precisions
def test_draws_follow_the_law_and_flag_bad_parameters(dtype):
    a = np.array([0.2, 0.99, 1, 2.5, 400, 1e8, 1e-6, 0, -1, NAN, INF, 1, 1, 1], dtype)
    rate = np.array([1, 2, 0.1, 1, 1e3, 1, 1, 1, 1, 1, 1, 0, -1, NAN], dtype)
    with precision(dtype):
        gamma = Gamma(a, rate)
        draws = np.asarray(gamma.sample(jax.random.key(0), (100_000,))).T
        assert np.isnan(gamma.log_prob(dtype(1))[7:]).all()
        assert np.isfinite(gamma.log_prob(draws[:, 0])[:7]).all()
    for shape, b, sample in zip(a[:6].tolist(), rate.tolist(), draws, strict=False):
        exact.assert_follows(sample, stats.gamma(shape, scale=1 / b))
    assert np.isnan(draws[7:]).all()


@both_precisions
def test_a_draw_moves_with_its_quantile(dtype):
    a, q = np.meshgrid([1, 1.5, 4, 30, 1e3], [1e-9, 1e-3, 0.3, 0.5, 0.62, 0.7, 0.99, 1 - 1e-7])
    a, q = a.ravel(), q.ravel()
    h = 2e-4 * a
    x = np.array([special.gammaincinv(a + j * h, q) for j in (-2, -1, 0, 1, 2)])
    slope = [1, -8, 0, 8, -1] @ x / (12 * h)
    curvature = [-1, 16, -30, 16, -1] @ x / (12 * h**2)
    with precision(dtype):
        found = exact.derivatives(
            _MOVING_WITH.bind, [a.astype(dtype), x[2].astype(dtype)], argnum=0
        )
    # The finite differences limit the float64 comparison.
    first, second = (2e-5, 2e-4) if dtype is np.float32 else (1e-9, 1e-6)
    np.testing.assert_allclose(found[:, 1], slope, rtol=first)
    np.testing.assert_array_less(
        abs(found[:, 2] - curvature), second * (abs(curvature) + slope / a)
    )


@pytest.mark.slow
def test_derivatives_of_an_expectation_are_unbiased():
    a = np.array([0.3, 1.0, 6.0, 1e8], np.float32)

    @jax.jit
    def estimates(a):
        def along(f):
            return lambda a: jax.jvp(f, (a,), (jnp.ones_like(a),))[1]

        # The mean of this square is a (a + 1) / 4.
        slope = along(lambda a: Gamma(a, 2.0).rsample(jax.random.key(0), (100_000,)) ** 2)
        return slope(a), along(slope)(a)

    slope, curvature = estimates(a)
    exact.assert_mean(slope / ((2 * a + 1) / 4), 1, max_standard_error=0.01)
    exact.assert_mean(curvature, 0.5, max_standard_error=0.01)
