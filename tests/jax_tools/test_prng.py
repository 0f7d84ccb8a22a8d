"""The random streams."""

import inspect

import jax
import jax.extend.random
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxpf
from jaxpf import distributions as dist
from jaxpf._jax.random import prng
from tests.checks import KEY
from tests.models import variant

FALSE_ALARM = 1e-5


def test_the_generator_is_threefry():
    key, counters = np.uint32([0x13198A2E, 0x03707344]), np.uint32([0x243F6A88, 0x85A308D3])
    assert list(prng.threefry(*key, *counters)) == list(
        jax.extend.random.threefry_2x32(key, counters)
    )


def test_bulk_normals_are_normal_into_the_tails():
    draws = np.asarray(prng.normals(jnp.uint32([1, 2]), (4_000_001,), 0))
    edges = np.r_[-np.inf, np.linspace(-4.25, 4.25, 35), np.inf]
    expected = np.diff(stats.norm.cdf(edges)) * len(draws)
    assert stats.chisquare(np.histogram(draws, edges)[0], expected).pvalue > FALSE_ALARM


def split_and_fold(key):
    keys = [key, *jax.random.split(key), jax.random.fold_in(key, 0), jax.random.fold_in(key, 1)]
    return jnp.concatenate([jax.random.normal(key, (2,)) for key in keys])


@pytest.mark.sampled(1)
@pytest.mark.parametrize("law", [dist.Normal(jnp.zeros(10)), dist.Simulator(split_and_fold)])
@pytest.mark.slow
def test_streams_are_independent(law):
    model = variant(
        initial=lambda s, step: (law, law),
        transition=lambda s, x, step: (law, law),
        observation=lambda s, x, step: dist.Normal(),
    )
    pf = jaxpf.ParticleFilter(128, ess_threshold=0)
    runs = jax.vmap(lambda seed: pf.run(model, np.zeros(32), key=jax.random.key(seed)).particles)
    # The axes are parts of the state, neighbouring seeds, steps, particles and draws.
    cells = (8 * stats.norm.cdf(np.stack(runs(np.arange(16))))).astype(int)
    for axis, size in enumerate(cells.shape):
        for lag in {1, size // 2}:
            firsts = np.flatnonzero((np.arange(size - lag) // lag) % 2 == 0)
            pairs = 8 * cells.take(firsts, axis) + cells.take(firsts + lag, axis)
            assert stats.chisquare(np.bincount(pairs.ravel())).pvalue > FALSE_ALARM, (axis, lag)


ONES = jnp.ones(3)
ARGUMENTS = {
    **dict.fromkeys(["bernoulli", "bits", "cauchy", "exponential", "gumbel", "laplace"], ()),
    **dict.fromkeys(["logistic", "lognormal", "maxwell", "normal", "rademacher", "uniform"], ()),
    **dict.fromkeys(["ball", "choice", "orthogonal", "permutation"], (3,)),
    **dict.fromkeys(["chisquare", "gamma", "generalized_normal", "loggamma", "pareto"], (2.0,)),
    **dict.fromkeys(["poisson", "rayleigh", "t", "wald"], (2.0,)),
    **dict.fromkeys(
        ["beta", "double_sided_maxwell", "f", "truncated_normal", "weibull_min"], (1.0, 2.0)
    ),
    **dict.fromkeys(["categorical", "dirichlet"], (ONES,)),
    "binomial": (5, 0.5),
    "geometric": (0.5,),
    "multinomial": (5, ONES / 3),
    "multivariate_normal": (ONES, jnp.eye(3)),
    "randint": ((), 0, 5),
    "triangular": (0.0, 1.0, 2.0),
}


@pytest.mark.long
def test_every_sampler_of_jax_works_in_a_simulator():
    def takes_a_key(name):
        fn = getattr(jax.random, name)
        return inspect.isfunction(fn) and list(inspect.signature(fn).parameters)[:1] == ["key"]

    assert set(filter(takes_a_key, dir(jax.random))) - {"clone", "fold_in", "split"} <= set(
        ARGUMENTS
    )
    laws = {
        name: dist.Simulator(
            lambda key, name=name: getattr(jax.random, name)(key, *ARGUMENTS[name])
        )
        for name in ARGUMENTS
    }
    model = variant(initial=lambda s, step: laws, observation=lambda s, x, step: dist.Normal())
    found = jaxpf.ParticleFilter(2000).init(model, 0.0, key=KEY).filtered.particles
    draw_all = jax.jit(jax.vmap(lambda key: {name: law.sample(key) for name, law in laws.items()}))
    for name, expected in draw_all(jax.random.split(KEY, 2000)).items():
        first, second = (
            np.reshape(x, (2000, -1))[:, 0].astype(float) for x in (found[name], expected)
        )
        assert stats.ks_2samp(first, second, method="asymp").pvalue > FALSE_ALARM, name
