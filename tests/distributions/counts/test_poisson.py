import jax
import numpy as np
import pytest
from scipy import stats

from benchmarks.counts import draw_error
from jaxpf.distributions._counts.poisson import Poisson, poisson_from_words
from tests.distributions.counts import exact
from tests.distributions.counts.exact import both_precisions, precision

INF, NAN = np.inf, np.nan


@both_precisions
def test_log_prob_and_its_derivatives_are_exact(dtype):
    rows = [
        (max(0, int(rate + z * rate**0.5)) + extra, rate)
        for rate in (1e-12, 0.01, 1.0, 3.7, 9.0, 255.5, 1e4, 1.001e7, 1e8)
        for z, extra in ((-5, 0), (0, 0), (0, 1), (1, 3), (7, 0), (40, 20))
    ]
    rows += [(1, 1e8), (10**8 + 1, 1.0), (10**8 + 1, 4.9e7), (10**8 + 1, 5.1e7)]
    counts, rates = zip(*rows, strict=True)
    with precision(dtype):
        exact.assert_matches_formula(
            lambda k, rate: Poisson(rate).log_prob(k),
            lambda k, rate: k * rate.ln() - rate - exact.log_gamma(k + 1),
            [np.array(counts, np.int32), np.array(rates, dtype)],
            argnum=1,
            unit=np.minimum(rates, np.sqrt(rates)),
            edges=[
                ((0, 0.0), (0, -1, 0)),
                ((2, 0.0), (-INF, 0, 0)),
                ((-1, 2.0), (-INF, 0, 0)),
                ((2, INF), (-INF, 0, 0)),
            ],
        )


def test_log_prob_takes_floats_and_flags_bad_arguments():
    values = np.array([1e7, 3e9, 1.5, -1, INF, NAN, 1, 1], np.float32)
    rates = np.array([1.001e7, 3e9, 1, 1, 1, 1, -1, NAN], np.float32)
    expected = [-13.97466, -11.82988, -INF, -INF, -INF, NAN, NAN, NAN]
    np.testing.assert_allclose(Poisson(rates).log_prob(values), expected, rtol=1e-6)


@both_precisions
@pytest.mark.parametrize("rate", [1.1e-6, 0.3, 8.5, 8.51, 12.0, 40.0, 1500.0])
def test_draws_have_the_documented_error(rate, dtype):
    with precision(dtype):
        total_variation, tails, far_tails = draw_error(rate, 0, dtype)
    assert total_variation < (1e-6 if rate <= 8.5 else 5e-5)
    assert tails < (0.001 if rate <= 8.5 else 0.05)
    assert far_tails < 0.2


def test_draws_follow_the_law_at_every_scale():
    rates = np.array([0.5, 20, 3e6, 1e8, 0, -1, NAN, INF, 3e9], np.float32)
    draw = jax.jit(lambda rates: Poisson(rates).sample(jax.random.key(0), (200_000,)))
    draws = np.asarray(draw(rates)).T
    for rate, sample in zip(rates[:4], draws, strict=False):
        exact.assert_follows(sample, stats.poisson(float(rate)))
    assert stats.chisquare(np.bincount(draws[3] % 32)).pvalue > exact.FALSE_ALARM
    assert (draws[4] == 0).all()
    assert (draws[5:] == -1).all()


@pytest.mark.parametrize("rate", [0.0, 0.01, 0.25, 0.26, 8.5, 8.6, 35.9, 36.0, 500.0])
def test_a_draw_does_not_depend_on_the_rest_of_its_batch(rate):
    """The way of drawing is chosen for the whole batch. Words near 0 are the far tails."""
    words = np.concatenate([np.arange(-300, 300), np.arange(0, 2**32, 2**21)]).astype(np.uint32)
    rates = np.full(len(words), rate, np.float32)
    mixed = poisson_from_words(np.append(words, words[:2]), np.append(rates, np.float32([1, 99])))
    np.testing.assert_array_equal(poisson_from_words(words, rates), mixed[:-2])
