"""Kernel densities, learned bandwidths, truncated backpropagation, angles and networks."""

import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxpf
from jaxpf import distributions as dist
from jaxpf.resampling import Kernel
from tests import checks, exact
from tests.checks import KEY

RNG = np.random.default_rng(0)
POSES, LEVELS = RNG.normal(0, 3, (2, 5, 3)), RNG.normal(size=(2, 5))
LOG_WEIGHTS = special.log_softmax(RNG.normal(size=(2, 5)), axis=1)


def test_a_kernel_density_with_an_angle_and_a_gap():
    sample = jaxpf.WeightedSample({"pose": POSES, "level": LEVELS}, LOG_WEIGHTS)
    value = {"pose": np.array([[1, 2, 9.0], [np.nan, 0, -3]]), "level": np.array([0.5, -1])}
    widths = {"pose": np.array([2.0, 3.0, 0.5]), "level": 0.7}
    angles = {"pose": [False, False, True], "level": False}
    gaps = value["pose"][:, None] - POSES
    kernels = np.nansum(stats.norm.logpdf(gaps[..., :2], 0, [2, 3]), axis=-1)
    kernels += stats.vonmises.logpdf(gaps[..., 2], 4)
    kernels += stats.norm.logpdf(value["level"][:, None], LEVELS, 0.7)
    found = sample.kernel_log_density(value, widths, angles=angles)
    checks.assert_same(found, special.logsumexp(LOG_WEIGHTS + kernels, axis=1))


def test_neither_a_dead_particle_nor_a_gap_spoils_the_gradient():
    def density(particles, width):
        sample = jaxpf.WeightedSample(particles, jnp.array([0, -jnp.inf]))
        return sample.kernel_log_density(jnp.array([1.0, jnp.nan]), width)

    slopes = jax.grad(density, (0, 1))(jnp.array([[0.0, 0.0], [jnp.nan, jnp.inf]]), 2.0)
    checks.assert_same(slopes, (np.array([[0.25, 0], [0, 0]]), 1 / 8 - 1 / 2))
    assert np.isnan(
        jaxpf.WeightedSample(jnp.ones(2), jnp.full(2, -np.inf)).kernel_log_density(1, 1)
    )


@pytest.mark.parametrize(
    "value, width, cause",
    [
        (np.zeros(3), 1.0, "shaped like the mean"),
        (np.zeros((2, 3)), np.ones(2), "a scalar, or of shape"),
        (np.zeros((2, 3)), 0.0, "must be positive"),
    ],
)
def test_a_kernel_density_refuses(value, width, cause):
    with pytest.raises(ValueError, match=cause):
        jaxpf.WeightedSample(POSES, LOG_WEIGHTS).kernel_log_density(value, width)


def walk(q):
    return jaxpf.models.LocalLevel(q, 1.0, initial_mean=0.0, initial_scale=1.0)


@pytest.mark.slow
def test_the_gradient_of_the_kernel_density_loss():
    pf, ys, xs = jaxpf.ParticleFilter(5000), np.array([1.0, 2.0, -1.0]), np.array([0.0, 2.5, 0.0])

    def score(point, key):
        return pf.run(walk(point[0]), ys, key=key).kernel_log_density(xs, point[1]).sum()

    def truth(q, width):
        mean, variance, total = 0.0, 1 - q**2, 0.0
        for y, x in zip(ys, xs, strict=True):
            variance = (variance + q**2) / (variance + q**2 + 1)
            mean += variance * (y - mean)
            total += stats.norm.logpdf(x, mean, np.sqrt(variance + width**2))
        return total

    both = jax.value_and_grad(score)
    found = checks.replicate(lambda key: checks.flat(both(jnp.array([0.7, 0.5]), key)))
    checks.assert_close(found, exact.with_gradient(truth, 0.7, 0.5), 0.02)


@pytest.mark.slow
def test_the_gradient_in_a_resamplers_bandwidth():
    def estimate(kernel, key):
        pf = jaxpf.ParticleFilter(1000, resampler=kernel, ess_threshold=1)
        return pf.log_likelihood(walk(0.5), np.array([1.0, 3.0]), key=key)

    def truth(h):
        later = stats.norm.logpdf(3, 0.5, np.sqrt(0.5 * (1 + h**2) + 1.25))
        return stats.norm.logpdf(1, 0, np.sqrt(2)) + later

    both = jax.value_and_grad(estimate)
    found = checks.replicate(lambda key: checks.flat(both(Kernel(jnp.array(0.8)), key)))
    checks.assert_close(found, exact.with_gradient(truth, 0.8), 0.02)
    assert np.isnan(jax.jit(lambda h: estimate(Kernel(h), KEY))(-0.8))


def test_a_pickle_from_when_the_bandwidth_was_static():
    old = (
        b"ccopy_reg\n_reconstructor\np0\n(cjaxpf.resampling._regularised\nKernel\np1\n"
        b"c__builtin__\nobject\np2\nNtp3\nRp4\n(dp5\nVbandwidth\np6\nF0.3\nsb."
    )
    assert pickle.loads(old) == Kernel(0.3)


@pytest.mark.slow
def test_truncated_backpropagation_is_a_loop_over_run():
    pf, ys = jaxpf.ParticleFilter(2000), np.array([1.0, 2.0, -1.0, 0.5])

    def slope(key):
        state = pf.run(walk(0.7), ys[:2], key=key).state
        return jax.grad(lambda q: pf.run(walk(q), ys[2:], state=state).log_likelihood)(0.7)

    def truth(q):
        """With the law at the cut held."""
        variance = 0.99 / 1.99
        covariance = variance + q**2 * np.array([[1, 1], [1, 2]]) + np.eye(2)
        return stats.multivariate_normal.logpdf(ys[2:], [0.5 + 1.5 * variance] * 2, covariance)

    checks.assert_close(checks.replicate(slope), exact.with_gradient(truth, 0.7)[1], 0.02)


class Heading(jaxpf.StateSpaceModel):
    q: jax.Array = jaxpf.parameter(default=0.3)

    def initial(self, step):
        return dist.Normal(jnp.zeros(3), 1.0)

    def transition(self, x, step):
        def move(key):
            new = x + self.q * jax.random.normal(key, (3,))
            return jnp.where(jnp.arange(3) == 2, new % (2 * jnp.pi), new)

        return dist.Simulator(move)

    def observation(self, x, step):
        return dist.Normal(jnp.sin(x[2]), 1.0)


def test_a_wrapped_angle_is_refused_at_the_users_line():
    with pytest.raises(ValueError, match=r"test_supervised\.py:\d+.*do not wrap it"):
        jax.grad(jaxpf.ParticleFilter(10).log_likelihood)(Heading(), np.zeros(3), key=KEY)


class Networked(jaxpf.StateSpaceModel):
    net: eqx.Module

    def initial(self, step):
        return dist.Normal(jnp.zeros(1), 1.0)

    def transition(self, x, step):
        return dist.Normal(self.net(x), 1.0)

    def observation(self, x, step):
        return dist.Normal(x, 1.0)


@pytest.mark.slow
def test_a_flax_module():
    nnx, ys = pytest.importorskip("flax.nnx"), np.array([[1.0], [2.0], [-1.0]])
    net = nnx.Linear(1, 1, use_bias=False, rngs=nnx.Rngs(0))

    def estimate(net, key):
        return jaxpf.ParticleFilter(2000).log_likelihood(Networked(net), ys, key=key)

    def truth(a):
        return exact.smoothed(ys, *(np.eye(1) * x for x in (a, 1, 1, 1, 1))).log_likelihood

    found = checks.replicate(lambda key: checks.flat(jax.value_and_grad(estimate)(net, key)))
    checks.assert_close(found, exact.with_gradient(truth, float(net.kernel[0, 0])), 0.02)
    with pytest.raises(Exception, match="Give dropout a key"):
        estimate(nnx.Dropout(0.5, rngs=nnx.Rngs(0)), KEY)
