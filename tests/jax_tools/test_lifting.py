"""A sampler whose draws are supplied keeps its law."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from jaxpf import distributions as dist
from jaxpf._jax.random import even_points, lifting, prng
from jaxpf._jax.random.gamma_quantile import gamma_from
from tests.checks import KEY

SIZE = 20_000
normal = jax.random.normal


def lifted(sample, shift=0.0):
    """Draws, and how many normals were supplied to each."""
    sites, rng = lifting.survey(sample).sites, np.random.default_rng(0)
    own = [s and s.draws(jnp.asarray(rng.normal(shift, size=(s.size, SIZE)), float)) for s in sites]
    draw = jax.jit(jax.vmap(lambda key, own: lifting.supplied(sample, key, own)))
    return np.asarray(draw(jax.random.split(KEY, SIZE), own)), sum(s.size for s in sites if s)


def loop(draw):
    return lambda key: jax.lax.scan(lambda x, i: (x + draw(key, i), None), 0.0, jnp.arange(4))[0]


def until_positive(key):
    def again(state):
        key, own = jax.random.split(state[1])
        return normal(own), key

    x, key = jax.lax.while_loop(lambda state: state[0] <= 0, again, (0.0, key))
    return x * jnp.sign(normal(key))


def branches(key):
    keys = jax.random.split(key, 3)
    return jax.lax.cond(normal(keys[0]) > 0, lambda: normal(keys[1]), lambda: -normal(keys[2]))


CASES = {
    "normal": (normal, stats.norm(), 1),
    "a loop": (loop(lambda key, i: normal(jax.random.fold_in(key, i))), stats.norm(0, 2), 4),
    "vmap": (lambda key: jax.vmap(normal)(jax.random.split(key, 25)).sum(), stats.norm(0, 5), 25),
    "branches": (branches, stats.norm(), 3),
    "a while_loop": (until_positive, stats.norm(), 1),
    "one key twice": (lambda key: normal(key) + normal(key), stats.norm(0, 2), 0),
    "one key in a loop": (loop(lambda key, i: normal(key)), stats.norm(0, 4), 0),
    "a key for two turns": (
        loop(lambda key, i: normal(jax.random.fold_in(key, i // 2))),
        stats.norm(0, 8**0.5),
        0,
    ),
    "a fixed key": (
        lambda key: normal(key) + normal(jax.random.key(3)) - float(np.asarray(FIXED)),
        stats.norm(),
        1,
    ),
    "exponential": (jax.random.exponential, stats.expon(), 1),
    "small gamma": (lambda key: dist.Gamma(0.2, 2.0).sample(key), stats.gamma(0.2, scale=0.5), 2),
    "large gamma": (lambda key: dist.Gamma(40.0).sample(key), stats.gamma(40), 2),
    "beta": (lambda key: jax.random.beta(key, 0.5, 3.0), stats.beta(0.5, 3), 4),
    "student": (lambda key: dist.StudentT(3.0).sample(key), stats.t(3), 3),
    "poisson": (lambda key: dist.Poisson(30.0).sample(key), stats.poisson(30), 1),
    "negative binomial": (
        lambda key: dist.NegativeBinomial(6.0, 2.0).sample(key),
        stats.nbinom(2, 0.25),
        3,
    ),
    "low bits": (
        lambda key: jax.random.bits(key, dtype=jnp.uint32) % 256,
        stats.randint(0, 256),
        1,
    ),
}
FIXED = normal(jax.random.key(3))


@pytest.mark.parametrize("name", CASES)
def test_the_law_is_kept(name):
    sample, law, count = CASES[name]
    draws, found = lifted(sample)
    points = law.ppf(np.linspace(0.01, 0.99, 50))
    gaps = (draws[:, None] <= points[None]).mean(axis=0) - law.cdf(points)
    assert found == count
    assert np.abs(gaps).max() < 2 / SIZE**0.5


def test_a_normal_is_steered_past_the_end_of_a_uniform(precision):
    assert abs(lifted(normal, 9.0)[0].mean() - 9) < 4 / SIZE**0.5
    draws = lifted(jax.random.uniform, -2.0)[0]
    assert abs(np.median(special.ndtri(draws)) + 2) < 5 / SIZE**0.5


@pytest.mark.parametrize("a", [0.25, 0.55, 1.0, 1.4, 7.0, 300.0, 1e5])
def test_the_gamma_quantile_is_scipys(a, precision):
    z = np.linspace(-5, 5, 41)
    found = np.asarray(gamma_from(jnp.full(1, a, float), jnp.asarray([z, z], float)), float)
    tolerance = {4: 1e-4, 8: 1e-6}[precision.itemsize]
    np.testing.assert_allclose(found, stats.gamma.ppf(special.ndtr(z), a), rtol=tolerance / a**0.5)


@pytest.mark.parametrize("size", [7, 2500])
def test_a_latin_hypercube_is_even_along_rows_and_independent_down_columns(size):
    def draw(key):
        return even_points.latin_words(prng.mixed_key_data(key), 3, size, 1, jnp.array(0))

    words = jax.jit(lambda keys: jax.lax.map(draw, keys))(jax.random.split(KEY, 2000))
    normals = np.asarray(even_points.normals_of(words[:, :, -1]))
    assert stats.kstest(normals.sum(axis=1) / 3**0.5, "norm").pvalue > 1e-4
    assert np.abs(np.corrcoef(normals.T**2) - np.eye(3)).max() < 4 / 2000**0.5
    assert np.abs((np.asarray(words) < 2**31).sum(axis=2) - size / 2).max() <= 2
