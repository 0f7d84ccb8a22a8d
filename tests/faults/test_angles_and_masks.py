"""An angle is the same after a whole turn, and a masked entry counts for nothing."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as nd
import pytest
from scipy import special, stats

import jaxpf
from jaxpf import distributions as dist
from jaxpf.distributions._reading import density
from jaxpf.distributions._reading.factorised import Law
from tests import checks
from tests.faults.one_step import THETA, Around, assert_right

slow = pytest.mark.slow
FIRST = np.array([True, False])


def test_an_angle_beyond_pi():
    model = Around(lambda x, theta: dist.VonMises(x, 10 * theta))
    assert_right(model, [6.2], lambda x, theta: stats.vonmises.logpdf(6.2, 10 * theta, x))


def test_a_sharp_bearing_in_any_turn():
    angles = np.float32([0.001, 0.001 - 2 * np.pi])
    exact = stats.vonmises.logpdf(angles.astype(float), 1e6)
    np.testing.assert_allclose(dist.VonMises(0.0, 1e6).log_prob(angles), exact, atol=1e-3)


@pytest.mark.sampled(3)
@slow
@pytest.mark.parametrize(
    "make",
    [
        lambda: nd.VonMises(jnp.array([1.0, 9.0]), 3.0).to_event(),
        lambda: dist.SineBivariateVonMises(1.0, 2.0, 3.0, 2.0, 0.5),
        lambda: dist.SineSkewed(dist.VonMises(jnp.ones(2), 3.0).to_event(), jnp.array([0.2, 0.3])),
        lambda: dist.MixtureSameFamily(
            dist.Categorical(jnp.array([0.4, 0.6])), nd.VonMises(jnp.arange(2.0), 3.0)
        ).expand((2,)),
    ],
)
def test_every_circular_law_wraps(make):
    angles = jnp.array([0.5, -2.0])
    law, turned = Law(make(), "law"), angles + 2 * np.pi * jnp.array([1, -3])
    found = law.log_density(turned), law.observed_log_density(turned, marginalise=False)
    np.testing.assert_allclose(found, make().log_prob(angles).sum(), atol=1e-4)


@slow
@pytest.mark.parametrize(
    "origin",
    [dist.Normal(3.0, 0.8), dist.Normal(0.0, 5.0), dist.MultivariateNormal(3, 9 * jnp.eye(1))],
)
def test_a_proposal_on_the_line_counts_each_angle_once(origin):
    prior = dist.VonMises(3.0, 4.0).expand(origin.shape())
    draws = origin.sample(checks.KEY, (20_000,))
    ratios = jax.vmap(lambda x: Law(prior, "prior").log_ratio(Law(origin, "origin"), x))(draws)
    checks.assert_close(np.exp(ratios), 1, 0.02)


@slow
def test_a_wide_proposal_for_an_angle_changes_no_answer():
    class Wide(jaxpf.proposals.AbstractProposal):
        def transition(self, model, x, y, step):
            return dist.Normal(y, 3.0)

    def exact(x, theta):
        angles = np.linspace(0, 2 * np.pi, 64, endpoint=False)[:, None]
        terms = stats.vonmises.logpdf(angles, 1, x + theta) + stats.vonmises.logpdf(6.2, 2, angles)
        return special.logsumexp(terms, axis=0) + np.log(2 * np.pi / 64)

    model = Around(
        lambda x, theta: dist.VonMises(x, 2), lambda x, theta: dist.VonMises(x + theta, 1)
    )
    assert_right(model, [np.nan, 6.2], exact, proposal=Wide())


def test_a_prior_keeps_its_mask_and_its_one_turn():
    assert density.prior_log_density(dist.Normal().mask(False), jnp.array(3.0)) == 0
    assert density.prior_log_density(dist.VonMises(0.0, 1.0), jnp.array(4.0)) == -np.inf


def normal(x, theta):
    return stats.norm.logpdf(1.2, x + theta, 0.7)


def lognormal(x, theta):
    return stats.lognorm.logpdf(1.2, 0.7, scale=np.exp(x + theta))


def test_a_masked_value_outside_the_support():
    model = Around(lambda x, theta: dist.LogNormal((x + theta) * jnp.ones(2), 0.7).mask(FIRST))
    assert_right(model, [[1.2, -99]], lognormal)


MASKED = {
    "inside an event": (
        lambda x, theta: dist.LogNormal(x + theta, 0.7).mask(FIRST).to_event(1),
        [[1.2, -99]],
        lognormal,
    ),
    "NaN inside an event": (
        lambda x, theta: dist.Normal(x + theta, 0.7).expand((2,)).to_event(1).mask(jnp.array(True)),
        [[1.2, np.nan]],
        normal,
    ),
    "twice, and expanded": (
        lambda x, theta: (
            dist.LogNormal(x + theta, 0.7).mask(FIRST).expand((2, 2)).mask(FIRST[:, None])
        ),
        [[[1.2, np.nan], [-1, 0]]],
        lognormal,
    ),
    "in a dict, with counts": (
        lambda x, theta: {
            "level": dist.Gamma(2.0, jnp.exp(x)).mask(False),
            "cases": dist.Poisson(jnp.exp(x + theta)).mask(FIRST),
        },
        {"level": np.array([-99.0]), "cases": np.array([[3, -1]])},
        lambda x, theta: stats.poisson.logpmf(3, np.exp(x + theta)),
    ),
    "with a scale of zero": (
        lambda x, theta: dist.Normal(x + theta, jnp.array([0.7, 0])).mask(FIRST),
        [[1.2, -99]],
        normal,
    ),
    "whole vectors, one partly missing": (
        lambda x, theta: dist.MultivariateNormal(x + theta, 0.49 * jnp.eye(2)).mask(FIRST),
        [[[1.2, np.nan], [np.nan, -99]]],
        normal,
    ),
    "categories": (
        lambda x, theta: dist.Categorical(logits=jnp.stack([x, theta])).mask(FIRST),
        [[0, -1]],
        lambda x, theta: special.log_expit(x - theta),
    ),
}


@pytest.mark.sampled(6)
@slow
@pytest.mark.parametrize("name", MASKED)
def test_other_masks(name):
    observe, ys, exact = MASKED[name]
    assert_right(Around(observe), ys, exact)


@slow
def test_a_mask_does_not_change_a_transition():
    model = Around(
        lambda x, theta: dist.Normal(x, 0.7),
        lambda x, theta: dist.Normal(x + theta, 0.5).mask(False),
    )
    exact = lambda x, theta: stats.norm.logpdf(1.2, x + theta, 0.74**0.5)  # noqa: E731
    assert_right(model, [np.nan, 1.2], exact)


@slow
def test_a_mask_from_the_inputs_over_a_batch():
    class Gated(Around):
        def observation(self, x, step):
            return dist.LogNormal(x + self.theta, 0.7).mask(step.input)

    def run(ys, key):
        fn = jax.value_and_grad(jaxpf.ParticleFilter(1000).log_likelihood)
        return checks.flat(fn(Gated(None), ys, key=key, inputs=ys > 0))

    def exact(ys):
        # The logarithms of the data are a random walk, plus noise.
        (times,) = np.nonzero(ys > 0)
        covariance = 1 + np.minimum.outer(times, times) + 0.49 * np.eye(len(times))
        logs = np.log(ys[times])
        value = stats.multivariate_normal.logpdf(logs - THETA, cov=covariance) - logs.sum()
        return value, np.linalg.solve(covariance, logs - THETA).sum()

    ys = np.array([[1.2, -99, 0.5], [0, 2.0, 1.0]])
    found = checks.replicate(lambda key: jax.vmap(run, (0, None))(ys, key), 32)
    checks.assert_close(found, np.array(list(map(exact, ys))), 0.02)
