import jax
import numpy as np
import pytest
from scipy import stats

from jaxpf.distributions._counts.negative_binomial import NegativeBinomial
from tests.distributions.counts import exact
from tests.distributions.counts.exact import both_precisions, precision

INF, NAN = np.inf, np.nan


def formula(k, mean, r):
    ways = exact.log_gamma(k + r) - exact.log_gamma(r) - exact.log_gamma(k + 1)
    return ways + k * (mean / (mean + r)).ln() + r * (r / (mean + r)).ln()


@pytest.mark.slow
@both_precisions
@pytest.mark.parametrize("argnum", [1, 2], ids=["mean", "concentration"])
def test_log_prob_and_its_derivatives_are_exact(argnum, dtype):
    rows = {
        (int(np.clip(mean + z * (mean + mean**2 / r) ** 0.5 + extra, 0, 2e9)), mean, r)
        for mean in (1e-6, 2.5, 300.0, 1e8)
        for r in (1e-3, 1.0, 7.5, 1e4, 1e9)
        for z, extra in ((-3, 0), (0, 1), (6, 2))
    }
    k, mean, r = map(np.array, zip(*sorted(rows), strict=True))
    at_zero_mean = (0, -1, 0.5) if argnum == 1 else (0, 0, 0)
    with precision(dtype):
        exact.assert_matches_formula(
            lambda k, mean, r: NegativeBinomial(mean, r).log_prob(k),
            formula,
            [k.astype(np.int32), mean.astype(dtype), r.astype(dtype)],
            argnum=argnum,
            unit=np.minimum(mean, np.sqrt(mean + mean**2 / r)) if argnum == 1 else r,
            edges=[
                ((0, 0.0, 2.0), at_zero_mean),
                ((3, 0.0, 2.0), (-INF, NAN, NAN)),
                ((-1, 1.0, 2.0), (-INF, 0, 0)),
                ((2, 2.0, INF), (np.log(2) - 2, 0, -0.5 if argnum == 1 else 0)),
            ],
        )


@pytest.mark.slow
@pytest.mark.sampled(1)
@both_precisions
def test_draws_follow_the_law_and_flag_bad_parameters(dtype):
    means = np.array([0.2, 6, 500, 1e8, 1e8, 5, 0, -1, NAN, 1, 1, 1], dtype)
    rs = np.array([3, 0.05, 2, 20, 1e8, INF, 1, 1e-3, 1, 0, -1, NAN], dtype)
    with precision(dtype):
        distribution = NegativeBinomial(means, rs)
        draws = np.asarray(distribution.sample(jax.random.key(0), (50_000,))).T
        assert np.isnan(distribution.log_prob(1)[7:]).all()
    for mean, r, sample in zip(means[:5].tolist(), rs.tolist(), draws, strict=False):
        exact.assert_follows(sample, stats.nbinom(r, r / (r + mean)))
    exact.assert_follows(draws[5], stats.poisson(5))
    assert (draws[6] == 0).all()
    assert (draws[7:] == -1).all()
