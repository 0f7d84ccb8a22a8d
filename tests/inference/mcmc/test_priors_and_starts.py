"""A prior that is a function of the model, and a start for each chain."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxpf
from jaxpf import distributions as dist
from tests import checks, exact
from tests.checks import KEY
from tests.models import YS, M

KALMAN = jaxpf.KalmanFilter()
BOX = {"q": dist.Uniform(0.3, 3.0), "r": dist.Uniform(0.3, 3.0)}


def on_ratio(model):
    return dist.LogNormal(1.0, 0.3).log_prob(model.q / model.r)


def on_ratio_and_scale(model):
    """As a density of `q` and `r`, which takes the Jacobian `1 / r`."""
    return on_ratio(model) + dist.LogNormal(0.0, 0.3).log_prob(model.r) - jnp.log(model.r)


def by_quadrature(log_prior, low, high):
    """The posterior means of `q` and `r`, and the log-evidence."""
    grid = np.exp(np.log(low) + (np.arange(70) + 0.5) / 70 * np.log(high / low))
    q, r = (x.ravel() for x in np.meshgrid(grid, grid))
    prior = log_prior(q, r) + np.log(q * r)
    joint = prior + [
        exact.smoothed(YS, 0.5, a**2, 1.0, b**2, 1.0)[0] for a, b in zip(q, r, strict=True)
    ]
    return special.softmax(joint) @ np.c_[q, r], special.logsumexp(joint) - special.logsumexp(prior)


def ratio_density(q, r):
    return stats.lognorm.logpdf(q / r, 0.3, scale=np.e)


@pytest.mark.parametrize(
    "verb, pf", [(jaxpf.pmmh, KALMAN), (jaxpf.particle_gibbs, jaxpf.ParticleFilter(16))]
)
@pytest.mark.slow
@pytest.mark.sampled(1)
def test_a_prior_on_a_ratio(verb, pf):
    options = {"log_prior": on_ratio_and_scale, "frozen": "a", "progress": False}
    samples = verb(M(), YS, pf, key=KEY, num_samples=10_000, **options).samples
    truth, _ = by_quadrature(
        lambda q, r: ratio_density(q, r) + stats.lognorm.logpdf(r, 0.3) - np.log(r), 0.15, 15
    )
    means = np.stack([samples.q, samples.r], -1).reshape(40, -1, 2).mean(axis=1)
    checks.assert_close(means, truth, 0.015)
    assert (samples.a == 0.5).all()


@pytest.mark.long
def test_smc2_normalises_a_prior_with_a_factor():
    def run(key):
        result = jaxpf.smc2(
            M(), YS, KALMAN, key=key, prior=BOX, log_prior=on_ratio, num_samples=1000
        )
        return jnp.stack([result.mean().q, result.mean().r, result.log_evidence])

    checks.assert_close(
        checks.replicate(run, 16), np.hstack(by_quadrature(ratio_density, 0.3, 3)), 0.02
    )


@pytest.mark.filterwarnings("ignore:.*not mixed")
@pytest.mark.parametrize(
    "verb, options",
    [(jaxpf.pmmh, {}), (jaxpf.pmmh, {"use_gradient": True}), (jaxpf.particle_gibbs, {})],
)
@pytest.mark.slow
@pytest.mark.sampled(1)
def test_each_chain_stays_in_the_mode_of_its_start(verb, options):
    class Even(M):
        def observation(self, x, step):
            return dist.Normal(self.a**2, 0.1)

    starts, prior = [Even(a=a) for a in (-2.0, 2.0, -2.0)], {"a": dist.Normal(0.0, 2.0)}
    options = options | {"num_samples": 5, "num_warmup": 0, "progress": False}
    result = verb(
        Even(),
        np.full(3, 4.0),
        jaxpf.ParticleFilter(4),
        key=KEY,
        prior=prior,
        starts=starts,
        **options,
    )
    np.testing.assert_allclose(result.samples.a[:, 0], [-2, 2, -2], atol=0.1)


@pytest.mark.parametrize(
    "options, cause",
    [
        ({}, "Give `prior`"),
        ({"prior": on_ratio}, "`log_prior`, a function"),
        ({"log_prior": lambda m: jnp.log(m.a - 1)}, "Start where it is finite"),
        ({"prior": BOX, "frozen": "a"}, "Leave `frozen` out"),
        ({"prior": BOX, "starts": [M(), M(q=5.0)]}, r"`starts\[1\]` is outside the prior"),
        ({"prior": BOX, "starts": [M(a=0.1)]}, "'a', which is not sampled"),
        ({"prior": BOX, "starts": [M()], "num_chains": 2}, "Leave `num_chains` out"),
        ({"prior": BOX, "starts": 3}, "must be a list"),
    ],
)
def test_refusals(options, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        jaxpf.pmmh(M(), YS, KALMAN, key=KEY, num_samples=10, **options)
