import jax
import numpy as np
import pytest
from scipy import stats

from benchmarks.counts import draw_error
from jaxpf.distributions._counts.binomial import Binomial, binomial_from_words
from tests.distributions.counts import exact
from tests.distributions.counts.exact import both_precisions, precision

INF, NAN = np.inf, np.nan


def formula(k, n, p):
    ways = exact.log_gamma(n + 1) - exact.log_gamma(k + 1) - exact.log_gamma(n - k + 1)
    return ways + k * p.ln() + (n - k) * (1 - p).ln()


def grid(totals, probs):
    rows = {
        (int(np.clip(n * p + z * (n * p * (1 - p)) ** 0.5 + extra, 0, n)), n, p)
        for n in totals
        for p in probs
        for z, extra in ((-6, -1), (0, 0), (2, 1), (0, n))
    }
    k, n, p = zip(*sorted(rows), strict=True)
    return np.array(k, np.int32), np.array(n, np.int32), np.array(p)


@both_precisions
def test_log_prob_and_its_derivatives_are_exact(dtype):
    k, n, p = grid((1, 7, 300, 10**8 + 1), (1e-9, 0.03, 0.5, 0.7, 1 - 1e-6))
    with precision(dtype):
        exact.assert_matches_formula(
            lambda k, n, p: Binomial(n, p).log_prob(k),
            formula,
            [k, n, p.astype(dtype)],
            argnum=2,
            unit=np.minimum(p * (1 - p), np.sqrt(p * (1 - p) / n)),
            edges=[
                ((0, 5, 0.0), (0, -5, -5)),
                ((5, 5, 1.0), (0, 5, -5)),
                ((0, 0, 0.0), (0, 0, 0)),
                ((0, 0, 0.3), (0, 0, 0)),
                ((0, 0, 1.0), (0, 0, 0)),
                ((1, 5, 0.0), (-INF, NAN, NAN)),
                ((4, 5, 1.0), (-INF, NAN, NAN)),
                ((1, 0, 0.3), (-INF, 0, 0)),
                ((-1, 5, 0.3), (-INF, 0, 0)),
                ((10**8 + 1, 10**8, 0.9), (-INF, 0, 0)),
            ],
        )


def test_logits_reach_beyond_the_smallest_probability():
    k, n, p = grid((1, 40, 1000), (1e-12, 0.2, 0.5, 1 - 1e-12))
    exact.assert_matches_formula(
        lambda k, n, logit: Binomial(n, logits=logit).log_prob(k),
        lambda k, n, logit: formula(k, n, 1 / (1 + (-logit).exp())),
        [k, n, np.log(p / (1 - p)).astype(np.float32)],
        argnum=2,
        unit=1 / np.sqrt(1 + n * p * (1 - p)),
        edges=[
            ((2, 2, -200.0), (-400, 2, 0)),
            ((0, 2, 200.0), (-400, -2, 0)),
            ((0, 2, -INF), (0, 0, 0)),
            ((2, 2, INF), (0, 0, 0)),
            ((1, 2, INF), (-INF, NAN, NAN)),
        ],
    )


def test_bad_arguments_are_flagged():
    totals = np.array([4, -1, 2.5, NAN, INF, 4, 4, 4], np.float32)
    binomial = Binomial(totals, np.array([0.5, 0.5, 0.5, 0.5, 0.5, -0.1, 1.1, NAN], np.float32))
    np.testing.assert_allclose(binomial.log_prob(2.0), [np.log(6 / 16)] + 7 * [NAN], rtol=1e-5)
    assert binomial.log_prob(1.5)[0] == -INF
    assert (binomial.sample(jax.random.key(0))[1:] == -1).all()
    with pytest.raises(ValueError, match="neither"):
        Binomial(3)
    with pytest.raises(ValueError, match="both"):
        Binomial(3, 0.5, 0.0)


@both_precisions
@pytest.mark.parametrize("p", [1e-6, 0.25, 0.5])
@pytest.mark.parametrize("mean", [1.1e-6, 2.0, 7.5, 8.5, 13.0, 15.5, 400.0])
def test_draws_have_the_documented_error(mean, p, dtype):
    with precision(dtype):
        total_variation, tails, far_tails = draw_error(mean, p, dtype)
    assert total_variation < (1e-6 if mean <= 8 else 5e-5)
    assert tails < (0.001 if mean <= 8 else 0.15)
    assert far_tails < 0.3


def test_the_most_extreme_words_stay_in_the_support():
    words = np.array([0, 1, 2**32 - 2, 2**32 - 1], np.uint32)[:, None, None]
    totals, probs = np.arange(200)[:, None], np.linspace(0, 0.5, 51, dtype=np.float32)
    draws = np.asarray(binomial_from_words(words, totals, probs, False))
    assert (draws >= stats.binom.ppf(1e-12, totals, probs.astype(float))).all()
    assert (draws <= stats.binom.isf(1e-13, totals, probs.astype(float))).all()


def test_draws_follow_the_law_at_every_scale():
    totals = np.array([1, 30, 30, 10**8 + 1, 10**8 + 1, 10**8 + 1, 0, 10**8 + 1, 9], np.int32)
    probs = np.array([0.3, 0.4, 0.9, 2e-8, 1 - 1e-7, 0.7, 0.5, 1, 0], np.float32)
    draws = np.asarray(Binomial(totals, probs).sample(jax.random.key(0), (200_000,))).T
    for n, p, sample in zip(totals[:6], probs, draws, strict=False):
        exact.assert_follows(sample, stats.binom(n, float(p)))
    assert stats.chisquare(np.bincount(draws[5] % 32)).pvalue > exact.FALSE_ALARM
    assert (draws[6:].T == [0, 10**8 + 1, 0]).all()


def test_logits_keep_rare_failures():
    draws = Binomial(10**8, logits=18.0).sample(jax.random.key(0), (20_000,))
    exact.assert_follows(10**8 - np.asarray(draws), stats.binom(10**8, 1 / (1 + np.exp(18))))


def test_a_constant_count_is_not_rounded_by_the_compiler():
    k, n, p = 30_020_001, 10**8 + 1, np.float32(0.3)
    log_prob = jax.jit(lambda p: Binomial(n, p).log_prob(k))(p)
    np.testing.assert_allclose(log_prob, stats.binom.logpmf(k, n, float(p)), rtol=1e-6)
