import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxpf
from jaxpf import distributions as dist
from jaxpf.inference.importance._pareto import pareto_k
from jaxpf.proposals import AtMode, KernelDensity
from tests import checks
from tests.checks import KEY

DRAWS = np.array([-1.3, 0.2, 1.1, 2.0, -0.7])
PROPOSALS = ["prior", "given", "mode", "kernel"]


def sample(log_likelihood, prior, name, given, key):
    proposal = {"prior": None, "given": given, "mode": AtMode(), "kernel": None}[name]
    first_key, key = jax.random.split(key)
    if name == "kernel":
        proposal = KernelDensity(
            jaxpf.importance_sample(log_likelihood, prior, key=first_key, num_particles=1000)
        )
    return jaxpf.importance_sample(
        log_likelihood, prior, key=key, num_particles=4000, proposal=proposal
    )


@pytest.mark.sampled(2)
@pytest.mark.parametrize("name", PROPOSALS)
def test_one_cauchy_observation(name):
    def answers(key):
        result = sample(
            lambda x: dist.Cauchy(x).log_prob(2.0),
            dist.Normal(),
            name,
            dist.StudentT(3.0, 1.0),
            key,
        )
        return jnp.stack([result.log_evidence, result.mean()])

    checks.assert_close(checks.replicate(answers), [-2.40003, 0.71780], 0.004)


@pytest.mark.sampled(1)
@pytest.mark.parametrize("name", ["prior", "kernel"])
@pytest.mark.slow
def test_a_mixture(name):
    def log_likelihood(means):
        return jnp.sum(jax.nn.logsumexp(dist.Normal(means).log_prob(DRAWS[:, None]), axis=1, b=0.5))

    laws = [
        stats.multivariate_normal(cov=np.eye(5) + np.equal.outer(z, z))
        for z in itertools.product([0, 1], repeat=5)
    ]
    truth = special.logsumexp([law.logpdf(DRAWS) for law in laws], b=1 / 32)
    found = checks.replicate(
        lambda k: sample(log_likelihood, dist.Normal(jnp.zeros(2)), name, None, k).log_evidence
    )
    checks.assert_close(found, truth, 0.003)


@pytest.mark.sampled(1)
@pytest.mark.parametrize("name", ["given", "mode", "kernel"])
@pytest.mark.slow
def test_a_pytree_of_bounded_unknowns(name):
    prior = {"p": dist.Beta(2.0, 2.0), "rate": dist.Gamma(3.0, 1.0)}
    given = {"p": dist.Normal(0.7, 0.3), "rate": dist.Normal(4.0, 3.0)}

    def log_likelihood(x):
        return dist.Binomial(10, x["p"]).log_prob(8) + dist.Poisson(x["rate"]).log_prob(5)

    def answers(key):
        result = sample(log_likelihood, prior, name, given, key)
        return jnp.stack([result.log_evidence, result.mean()["p"], result.quantile(0.9)["rate"]])

    evidence = stats.betabinom.logpmf(8, 10, 2, 2) + stats.nbinom.logpmf(5, 3, 0.5)
    checks.assert_close(
        checks.replicate(answers), [evidence, 10 / 14, stats.gamma.ppf(0.9, 8, scale=0.5)], 0.01
    )


@pytest.mark.sampled(1)
@pytest.mark.parametrize("name", ["prior", "mode"])
@pytest.mark.slow
def test_the_gradient_of_the_evidence(name):
    def log_evidence(centre, scale, key):
        return sample(
            lambda x: dist.Normal(x, scale).log_prob(2.0), dist.Normal(centre), name, None, key
        ).log_evidence

    found = checks.replicate(lambda key: jnp.stack(jax.grad(log_evidence, (0, 1))(0.0, 1.0, key)))
    checks.assert_close(found, [1.0, 0.5], 0.005)


def test_a_gradient_that_would_be_wrong_is_refused():
    def log_evidence(log_likelihood, prior):
        return jaxpf.importance_sample(log_likelihood, prior, key=KEY, num_particles=9).log_evidence

    with pytest.raises(ValueError, match="edge"):
        jax.grad(lambda high: log_evidence(jnp.sin, dist.Uniform(0, high)))(1.0)
    with pytest.raises(ValueError, match="jump"):
        jax.grad(lambda c: log_evidence(lambda x: jnp.where(x > c, c, 0.0), dist.Normal()))(1.0)


@pytest.mark.parametrize("shape", [0.2, 0.9])
def test_pareto_k_finds_the_shape(shape):
    weights = stats.genpareto(shape).rvs((40, 100_000), random_state=0)
    checks.assert_close(jax.lax.map(pareto_k, np.log(weights)), shape, 0.012)


def test_a_light_proposal_is_reported():
    with pytest.warns(RuntimeWarning, match="too light"):
        result = sample(
            lambda x: 0.0, dist.Cauchy(jnp.zeros(3)), "given", dist.Normal(jnp.zeros(3), 0.3), KEY
        )
    assert result.pareto_k > 0.7


def test_bad_likelihoods():
    with pytest.raises(ValueError, match="one number"):
        sample(lambda x: dist.Normal(x).log_prob(DRAWS), dist.Normal(), "prior", None, KEY)
    with pytest.warns(RuntimeWarning, match="NaN"):
        assert np.isnan(sample(jnp.log, dist.Normal(), "prior", None, KEY).mean())
