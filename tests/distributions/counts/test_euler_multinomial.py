import itertools
from decimal import Decimal

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxpf.distributions._counts.euler_multinomial import EulerMultinomial
from tests.distributions.counts import exact
from tests.distributions.counts.exact import both_precisions, precision

INF, NAN = np.inf, np.nan


def formula(j, k, n, first, second):
    stay = (-(first + second) / 2).exp()
    share = (1 - stay) / (first + second)
    cells = ((j, first * share), (k, second * share), (n - j - k, stay))
    terms = (count * p.ln() - exact.log_gamma(count + Decimal(1)) for count, p in cells)
    return exact.log_gamma(n + 1) + sum(terms)


def probabilities(rates, dt):
    rates = np.asarray(rates, float)
    return -np.expm1(-rates.sum() * dt) * rates / rates.sum()


@pytest.mark.slow
@both_precisions
def test_log_prob_and_its_derivatives_are_exact(dtype):
    rows = [
        (*np.clip(n * probabilities(rates, 0.5) + shift, 0, n // 2).astype(int), n, *rates)
        for n in (2, 50, 2000)
        for rates in ((1e-9, 1e-7), (0.1, 0.3), (0.5, 0.51), (3.0, 2.0), (300.0, 300.0))
        for shift in (-3, 1)
    ]
    rows += [(3, 1, 10**8 + 1, 1e-7, 1e-8)]
    j, k, n, first, second = map(np.array, zip(*rows, strict=True))
    with precision(dtype):
        exact.assert_matches_formula(
            lambda j, k, n, *rates: EulerMultinomial(n, rates, 0.5).log_prob(jnp.array([j, k])),
            formula,
            [*(c.astype(np.int32) for c in (j, k, n)), first.astype(dtype), second.astype(dtype)],
            argnum=3,
            unit=first / np.sqrt(1 + j),
            edges=[
                ((0, 0, 6, 0.0, 0.0), (0, -3, 0)),
                ((0, 0, 6, 0.0, 1.0), (-3, -3, 0)),
                ((0, 0, 0, 1.0, 1.0), (0, 0, 0)),
                ((1, 0, 6, 0.0, 0.0), (-INF, NAN, NAN)),
                ((1, 0, 6, 0.0, 1.0), (-INF, NAN, NAN)),
                ((4, 3, 6, 1.0, 1.0), (-INF, 0, 0)),
                ((-1, 3, 6, 1.0, 1.0), (-INF, 0, 0)),
                ((10**8, 1, 10**8, 1.0, 1.0), (-INF, 0, 0)),
            ],
        )


def test_log_prob_at_large_counts_is_as_accurate_as_the_rates():
    n, rates = 10**8 + 1, np.array([0.3, 0.9], np.float32)
    p = probabilities(rates, 0.5)
    counts = (n * p).astype(np.int32) + np.array([9001, -4000], np.int32)
    expected = stats.multinomial.logpmf([*counts, n - counts.sum()], n, [*p, 1 - p.sum()])
    # One rounding of a probability moves the log-mass by eps times the excess.
    tolerance = 2 * np.finfo(np.float32).eps * 9001
    assert abs(EulerMultinomial(n, rates, 0.5).log_prob(counts) - expected) < tolerance


@pytest.mark.sampled(1)
@both_precisions
@pytest.mark.slow
def test_draws_follow_the_law_and_flag_bad_parameters(dtype):
    cases = [
        (4, [1, 2, 0.5], 0.3),
        (10**8 + 1, [1e-8, 5, 1e-3], 1),
        (10**8 + 1, [9, 9, 0], 1),
        (7, [0, 1e30, 0], 1),
        (7, [0, 0, 0], 1),
        (7, [1, 1, 1], 0),
        (0, [1, 1, 1], 1),
        (-1, [1, 1, 1], 1),
        (7, [1, 1, -0.1], 1),
        (7, [1, 1, NAN], 1),
        (7, [1, 1, INF], 1),
        (7, [-1, -1, -1], -1),
    ]
    totals, rates, dt = zip(*cases, strict=True)
    with precision(dtype):
        move = EulerMultinomial(np.array(totals), np.array(rates, dtype), np.array(dt, dtype))
        draws = np.asarray(move.sample(jax.random.key(0), (30_000,))).swapaxes(0, 1)
        log_probs = np.asarray(move.log_prob(draws[:, 0]))
        assert move.support(draws[:, 0])[:7].all()
    assert np.isfinite(log_probs[:7]).all()
    assert np.isnan(log_probs[7:]).all()

    cells = [c for c in itertools.product(range(5), repeat=3) if sum(c) <= 4]
    p = probabilities(rates[0], dt[0])
    expected = [stats.multinomial.pmf([*c, 4 - sum(c)], 4, [*p, 1 - p.sum()]) for c in cells]
    observed = [(draws[0] == c).all(axis=1).sum() for c in cells]
    assert stats.chisquare(observed, 30_000 * np.array(expected)).pvalue > exact.FALSE_ALARM
    for sample, prob in zip(draws[1].T, probabilities(rates[1], 1), strict=True):
        exact.assert_follows(sample, stats.binom(totals[1], prob))
    exact.assert_follows(totals[2] - draws[2].sum(axis=1), stats.binom(totals[2], np.exp(-18)))
    assert (draws[3] == [0, 7, 0]).all()
    assert (draws[4:7] == 0).all()
    assert (draws[7:] == -1).all()


def test_wrong_shapes_are_explained():
    with pytest.raises(ValueError, match="one rate for each route"):
        EulerMultinomial(5, 1.0, 0.1)
    with pytest.raises(ValueError, match="none for those who stay"):
        EulerMultinomial(5, [1.0, 2.0], 0.1).log_prob(np.array([1, 1, 3]))
