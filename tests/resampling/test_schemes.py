import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from jaxpf import resampling
from jaxpf.resampling import _fixed_point
from tests import checks
from tests.checks import KEY

SCHEMES = [
    resampling.Systematic(),
    resampling.Stratified(),
    resampling.Multinomial(),
    resampling.Residual(),
]
every_scheme = pytest.mark.parametrize("scheme", SCHEMES, ids=lambda s: type(s).__name__)
ancestors = jax.jit(lambda scheme, key, log_weights: scheme.ancestors(key, log_weights))


def offspring(scheme, weights, num_keys):
    found = jax.vmap(ancestors, (None, 0, None))(
        scheme, jax.random.split(KEY, num_keys), np.log(weights)
    )
    return np.sum(np.asarray(found)[..., None] == np.arange(len(weights)), axis=1)


@every_scheme
def test_offspring_counts_are_unbiased(scheme):
    checks.assert_close(
        offspring(scheme, np.array([0.5, 0.3, 0.15, 0.05]), 100_000), [2, 1.2, 0.6, 0.2], 0.004
    )


def test_multinomial_counts_are_binomial():
    counts = np.bincount(offspring(SCHEMES[2], np.array([0.5, 0.3, 0.15, 0.05]), 100_000)[:, 1])
    assert stats.chisquare(counts, 100_000 * stats.binom.pmf(range(5), 4, 0.3)).pvalue > 1e-4


@every_scheme
@given(
    st.lists(st.floats(-30, 30) | st.just(-np.inf), min_size=17, max_size=17).filter(
        lambda x: max(x) > -np.inf
    ),
    st.sampled_from([0.0, -1e6]),
    st.integers(0, 2**31 - 1),
)
def test_any_weights(scheme, log_weights, offset, seed):
    log_weights = np.float32(np.add(log_weights, offset))
    weights = np.exp(np.float64(log_weights) - log_weights.max())
    counts = np.bincount(ancestors(scheme, jax.random.key(seed), log_weights), minlength=17)
    assert len(counts) == 17
    assert not counts[weights == 0].any()
    excess = counts - 17 * weights / weights.sum()
    low, high = {"Systematic": (1, 1), "Stratified": (2, 2), "Residual": (1, 17)}.get(
        type(scheme).__name__, (17, 17)
    )
    assert np.all((-low - 1e-4 < excess) & (excess < high + 1e-4))


@pytest.mark.parametrize("word", [0, 2**32 - 1])
def test_the_extreme_uniforms_stay_in_range(word):
    shares = _fixed_point.Shares(KEY, jnp.ones(10**5), jnp.float32(10**5))
    shares.words = jnp.full(2, word, jnp.uint32)
    np.testing.assert_array_equal(resampling.Systematic()._place(shares), np.arange(10**5))


@every_scheme
@pytest.mark.slow
def test_ten_million_particles(scheme):
    size = 10**7
    weights = np.resize(np.float32([1, 0, 1e-3, 3, 0]), size) * np.linspace(
        1, 2, size, dtype=np.float32
    )
    found = np.asarray(ancestors(scheme, KEY, jnp.log(weights)))
    assert found.min() >= 0
    assert found.max() < size
    assert weights[found].all()
    # By the size of the weight, and by position, where a float32 running sum would drift.
    groups = np.arange(size) % 5 + 5 * (np.arange(size) // 10**6)
    expected = size * np.bincount(groups, weights) / weights.sum(dtype=float)
    assert np.all(
        np.abs(np.bincount(groups[found], minlength=50) - expected) <= 4 * np.sqrt(expected)
    )


@every_scheme
def test_there_is_no_square_array(scheme):
    compiled = ancestors.lower(scheme, KEY, jnp.zeros(10_000)).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 100 * 10_000
