"""Small models, built at random from pieces: each gradient is right or refused.

The truth is a quadrature, for which the pieces are evaluated and never differentiated.
"""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import stats

import jaxpf
from jaxpf import distributions as dist
from tests import checks
from tests.faults.test_hidden_jumps import Shifted
from tests.models import variant

KNOTS = np.array([-2.0, -0.5, 0.3, 1.5])
CONTINUOUS = [
    lambda z, t, c: z + c * t,
    lambda z, t, c: z * (c + t),
    lambda z, t, c: 2 * jnp.tanh(z),
    lambda z, t, c: z + jnp.sin(z + t),
    lambda z, t, c: jnp.abs(z - t) - c,
    lambda z, t, c: jnp.clip(z, -c, 1 + t),
    lambda z, t, c: (z - t) * (z > t),
    lambda z, t, c: lax.cond(z > c, lambda: c + t * (z - c), lambda: z),
    lambda z, t, c: jnp.where(jnp.abs(z) < c, z * z / (2 * c), jnp.abs(z) - c / 2),
    lambda z, t, c: jnp.interp(z, KNOTS, t + np.sin(KNOTS)),
    lambda z, t, c: jnp.sort(jnp.stack([z, t, -z]))[1],
    lambda z, t, c: jax.nn.elu(z - t),
    lambda z, t, c: lax.fori_loop(0, 2, lambda _, y: jnp.maximum(y, t * y), z),
]
JUMPING = [
    lambda z, t, c: z + (z > c),
    lambda z, t, c: z * (z > t),
    lambda z, t, c: jnp.round(z + t),
    lambda z, t, c: z + jnp.sign(z - c),
    lambda z, t, c: z % (1 + c),
    lambda z, t, c: jnp.asarray(KNOTS)[jnp.argmin(jnp.abs(KNOTS - z))],
    lambda z, t, c: lax.cond(z > c, lambda: t, lambda: -z),
    lambda z, t, c: z - (jnp.maximum(z, c) == c),
    lambda z, t, c: z + z.astype(int),
]


def build(seed):
    """A model of `y ~ N(g(z), 0.7²)` with `z ~ N(theta, 2)`, `g` itself, and whether it jumps."""
    random = np.random.default_rng(seed)
    pools = [JUMPING if random.random() < 0.25 else CONTINUOUS for _ in range(3)]
    pieces = [(pool[random.integers(len(pool))], random.uniform(0.3, 1.2)) for pool in pools]

    def g(z, theta, which=slice(None)):
        for piece, constant in pieces[which]:
            z = piece(z, theta, float(constant))
        return z

    split = random.integers(4)
    early, late = slice(split), slice(split, None)
    layouts = [
        # A simulator, a density, and a dict whose deterministic part lags by a step.
        {
            "transition": lambda s, x, step: dist.Simulator(
                lambda key: g(x + s.theta + jax.random.normal(key), s.theta, early)
            ),
            "observation": lambda s, x, step: dist.Normal(g(x, s.theta, late), 0.7),
        },
        {"observation": lambda s, x, step: dist.Normal(g(x, s.theta), 0.7)},
        {
            "initial": lambda s, step: {"z": dist.Normal(s.theta, 2**0.5), "g": dist.Delta(0.0)},
            "transition": lambda s, x, step: {
                "z": dist.Normal(),
                "g": dist.Delta(g(x["z"], s.theta, early)),
            },
            "observation": lambda s, x, step: dist.Normal(g(x["g"], s.theta, late), 0.7),
        },
    ]
    return variant(Shifted, **layouts[seed % 3]), g, any(pool is JUMPING for pool in pools)


def exact_slope(g):
    z = np.linspace(-9, 9, 1_000_001)
    means = jax.jit(jax.vmap(g, (0, None)))

    def truth(theta):
        density = stats.norm.pdf(1.2, np.asarray(means(z, theta), float), 0.7)
        return np.log(np.trapezoid(stats.norm.pdf(z, theta, 2**0.5) * density, z))

    return (truth(0.41) - truth(0.39)) / 0.02


@pytest.mark.sampled(4)
@pytest.mark.parametrize(
    "seed", [pytest.param(seed, marks=[pytest.mark.slow] * (seed >= 3)) for seed in range(48)]
)
def test_a_gradient_is_right_or_refused(seed):
    model, g, jumps = build(seed)
    try:
        with warnings.catch_warnings(action="error"):
            found = checks.value_and_gradient(jaxpf.ParticleFilter(5000), model, [np.nan, 1.2])
    except (ValueError, RuntimeWarning) as refusal:
        assert jumps and "no consistent gradient" in str(refusal)
        return
    # The quadrature's differences are good to 1e-3.
    gap = abs(np.mean(found[:, 1]) - exact_slope(g))
    assert gap <= 4 * checks.standard_error(found[:, 1]) + 1e-3 <= 0.1
