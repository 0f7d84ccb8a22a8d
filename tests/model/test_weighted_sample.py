import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from jaxpf import WeightedSample
from tests import checks
from tests.checks import KEY

summaries = jax.jit(lambda s, q: (s.mean(), s.variance(), s.quantile(q), s.effective_size()))


@given(
    st.lists(st.integers(-100, 100), min_size=9, max_size=9),
    st.lists(st.integers(0, 20), min_size=9, max_size=9).filter(any),
    st.integers(0, 99),
)
def test_summaries_are_those_of_the_repeated_values(values, counts, percent):
    repeated, level = np.repeat(values, counts), (percent + 0.123) / 100
    particles = jnp.where(np.array(counts) > 0, np.array(values, float), jnp.nan)
    sample = WeightedSample(particles, jnp.log(np.divide(counts, sum(counts))))
    quantile = np.quantile(repeated, level, method="inverted_cdf")
    expected = (
        repeated.mean(),
        repeated.var(),
        quantile,
        sum(counts) ** 2 / np.sum(np.square(counts)),
    )
    checks.assert_same(summaries(sample, level), expected, 1e-4)


def test_pytrees_and_time():
    values = np.arange(24.0).reshape(2, 4, 3)
    weights = np.array([[0.1, 0.2, 0.3, 0.4], [0, 0, 1, 0]])
    sample = WeightedSample({"x": values, "n": values[..., 0].astype(int)}, jnp.log(weights))
    checks.assert_same(sample.mean()["x"], np.einsum("tn,tnd->td", weights, values))
    checks.assert_same(sample.expectation(lambda p: p["n"] > 3), np.array([0.7, 1]))
    checks.assert_same(sample.quantile([0, 1])["n"], np.array([[0, 18], [9, 18]]))
    draws = sample.draw(20_000, key=KEY)["n"]
    checks.assert_close(draws.T, [6, 18], 0.03)
    with pytest.raises(ValueError, match=r"\[0, 1\]"):
        sample.quantile(95)


@pytest.mark.slow
def test_the_gradient_of_a_quantile_counts_the_weights():
    def quantile(centre, key):
        x = jax.random.normal(key, (20_000,))
        return WeightedSample(x, jax.nn.log_softmax(centre * x)).quantile(0.8)

    found = checks.replicate(lambda key: jnp.stack(jax.value_and_grad(quantile)(0.3, key)))
    checks.assert_close(found, [0.3 + stats.norm.ppf(0.8), 1], 0.01)
