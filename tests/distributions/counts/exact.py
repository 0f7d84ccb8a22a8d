"""Exact answers for the count and gamma distributions, and checks against them."""

from collections.abc import Callable
from decimal import Decimal, localcontext
from fractions import Fraction
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

both_precisions = pytest.mark.parametrize("dtype", [np.float32, np.float64])
FALSE_ALARM = 1e-6

_BERNOULLI = ("1/6", "-1/30", "1/42", "-1/30", "5/66", "-691/2730", "7/6", "-3617/510")
_TWO_PI = Decimal("6.283185307179586476925286766559")


def precision(dtype: Any):
    return jax.enable_x64(dtype is np.float64)


def log_gamma(x: Decimal) -> Decimal:
    """To 25 decimal places, and smooth. SciPy's log-masses lose eight digits at a count of 1e8."""
    product = Decimal(1)
    for _ in range(40):
        product, x = product * x, x + 1
    total = (x - Decimal("0.5")) * x.ln() - x + _TWO_PI.ln() / 2 - product.ln()
    for j, b in enumerate(map(Fraction, _BERNOULLI), start=1):
        total += b.numerator / (b.denominator * 2 * j * (2 * j - 1) * x ** (2 * j - 1))
    return total


def _derivatives(formula: Callable, row: list, argnum: int) -> list[float]:
    with localcontext(prec=90):
        args = [Decimal(x) for x in row]
        h = (abs(args[argnum]) or 1) * Decimal("1e-20")
        left, middle, right = (
            formula(*args[:argnum], args[argnum] + step, *args[argnum + 1 :]) for step in (-h, 0, h)
        )
        slope, curvature = (right - left) / (2 * h), (right - 2 * middle + left) / h**2
        return [float(middle), float(slope), float(curvature)]


def derivatives(fn: Callable, columns: list, argnum: int) -> np.ndarray:
    """The value, slope and curvature at each row, after checking forward mode against reverse."""

    def evaluate(*row):
        def f(x):
            return fn(*row[:argnum], x, *row[argnum + 1 :])

        x = row[argnum]
        slope, curvature = jax.value_and_grad(jax.grad(f))(x)
        return jnp.stack([f(x), slope, curvature, jax.jacfwd(f)(x)])

    # These programs run once, so optimising them would take longer than it saves.
    run = jax.jit(jax.vmap(evaluate), compiler_options={"xla_backend_optimization_level": 0})
    result = np.asarray(run(*columns))
    assert not np.isnan(result).any()
    np.testing.assert_allclose(result[:, 3], result[:, 1], rtol=1e-3, atol=1e-5)
    return result[:, :3]


def assert_matches_formula(fn, formula, columns, argnum, unit, edges=()):
    """Checks the value and two derivatives in argument `argnum`, at every row.

    `unit` is a change in that argument which moves the log-density by about one. It sets the
    absolute error allowed where a derivative crosses zero. `edges` are pairs of a row and its
    answers, for places where the formula has no derivative: NaN there asks only for a number.
    """
    rows = list(zip(*(column.tolist() for column in columns), strict=True))
    expected = np.array([_derivatives(formula, list(row), argnum) for row in rows])
    columns = [
        np.append(column, np.array([row[j] for row, _ in edges], column.dtype))
        for j, column in enumerate(columns)
    ]
    actual = derivatives(fn, columns, argnum)
    tolerance = 200 * np.finfo(columns[argnum].dtype).eps
    scale = np.abs(expected) + np.asarray(unit, float)[:, None] ** -np.arange(3.0)
    np.testing.assert_array_less(np.abs(actual[: len(rows)] - expected) / scale, tolerance)
    for found, (row, answers) in zip(actual[len(rows) :], edges, strict=True):
        answers = np.where(np.isnan(answers), np.nan_to_num(found), answers)
        np.testing.assert_allclose(found, answers, tolerance, tolerance, err_msg=str(row))


def assert_follows(draws: Any, law: Any) -> None:
    """A chi-squared test, on cells that reach as far into both tails as the sample allows."""
    draws = np.asarray(draws)
    tails = np.geomspace(50 / len(draws), 0.02, 5)
    edges = np.unique(law.ppf(np.r_[tails, np.linspace(0.05, 0.95, 19), 1 - tails]))
    edges = edges[law.sf(edges) * len(draws) > 10]
    expected = np.diff(law.cdf(edges), prepend=0, append=1) * len(draws)
    observed = np.bincount(np.searchsorted(edges, draws), minlength=len(expected))
    assert stats.chisquare(observed, expected).pvalue > FALSE_ALARM


def assert_mean(samples: Any, exact: Any, max_standard_error: float) -> None:
    samples = np.asarray(samples, float)
    standard_error = samples.std(axis=0) / np.sqrt(len(samples))
    np.testing.assert_array_less(standard_error, max_standard_error)
    np.testing.assert_array_less(np.abs(samples.mean(axis=0) - exact), 5 * standard_error)
