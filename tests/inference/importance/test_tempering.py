"""Tempering, against evidences in closed form and by quadrature."""

import os
import signal

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxpf
from jaxpf import distributions as dist
from jaxpf.inference.importance import _tempering
from tests import checks, exact
from tests.checks import KEY
from tests.inference import posteriors


def tempered(log_likelihood, prior, key=KEY, **options):
    options = {"num_particles": 1000, "tempering": True, "progress": False} | options
    return jaxpf.importance_sample(log_likelihood, prior, key=key, **options)


def runs(fn, num_keys=12):
    return [fn(key) for key in jax.random.split(KEY, num_keys)]


COUNTS = np.array([400, 90, 10])
BOUNDED = {"p": dist.Dirichlet(np.ones(3)), "more": (dist.Gamma(3.0, 1.0), dist.Uniform(0.0, 9.0))}


def bounded(x):
    """It is zero for most of the prior, and has no gradient: the rate goes through a loop."""
    rate, top = x["more"]
    rate = jax.lax.while_loop(lambda rate: rate < 0, jnp.abs, rate)
    from_uniform = jnp.where(top > 8, -20 * jnp.log(top), -jnp.inf)
    return jnp.sum(COUNTS * jnp.log(x["p"])) + 900 * jnp.log(rate) - 50 * rate + from_uniform


def bounded_answers():
    simplex = special.gammaln(COUNTS + 1).sum() - special.gammaln(503) + np.log(2)
    rate = special.gammaln(903) - 903 * np.log(51) - np.log(2)
    mass, first = ((8.0**-k - 9.0**-k) / k for k in (19, 18))
    return [simplex + rate + np.log(mass / 9), 11 / 503, 903 / 51, first / mass]


def bounded_estimates(result):
    mean = result.mean()
    return [result.log_evidence, mean["p"][2], *mean["more"]]


@pytest.mark.long
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_pytree_of_bounded_unknowns_with_no_gradient():
    found = runs(lambda key: bounded_estimates(tempered(bounded, BOUNDED, key)))
    checks.assert_close(found, bounded_answers(), [0.08, 2e-4, 0.015, 0.005])
    assert set(tempered(bounded, BOUNDED).to_arviz().posterior) == {"p", "more.0", "more.1"}


@pytest.mark.slow
def test_ctrl_c_covers_the_rest_in_one_step(monkeypatch):
    def pressed(self, stage):
        if stage.number == 2:
            os.kill(os.getpid(), signal.SIGINT)
        return one_stage(self, stage)

    one_stage = vars(_tempering._Tempering)["__call__"]
    monkeypatch.setattr(_tempering._Tempering, "__call__", pressed)
    with pytest.warns(RuntimeWarning) as warnings:
        result = tempered(bounded, BOUNDED)
    assert "interrupted" in str(warnings[0].message) and "Pareto k" in str(warnings[1].message)
    assert result.ess < 10


@pytest.mark.long
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_modes_of_unequal_width_and_weight():
    centres = np.array([[3.0, 3.0, 0.0], [-3.0, 0.0, 2.0], [0.0, -4.0, -1.0]])
    scales, shares = np.array([0.05, 0.1, 0.2]), np.array([0.5, 0.2, 0.3])

    def log_likelihood(x):
        each = dist.Normal(centres, scales[:, None]).log_prob(x[None]).sum(axis=1)
        return jax.nn.logsumexp(each, b=shares)

    def estimates(key):
        result = tempered(log_likelihood, dist.Normal(np.zeros(3), 3.0), key)
        nearest = np.linalg.norm(np.asarray(result.particles)[:, None] - centres, axis=2).argmin(1)
        return [result.log_evidence, *np.bincount(nearest, np.exp(result.log_weights), 3)]

    masses = shares * stats.norm.pdf(centres, 0, np.hypot(3, scales[:, None])).prod(axis=1)
    answers = [np.log(masses.sum()), *masses / masses.sum()]
    checks.assert_close(runs(estimates), answers, [0.05, 0.02, 0.02, 0.02])


@pytest.mark.long
def test_a_regression_in_thirty_dimensions_and_its_gradient():
    rng = np.random.default_rng(0)
    design = rng.normal(size=(40, 30)) + rng.normal(size=(40, 1))
    ys = design @ rng.normal(size=30) + rng.normal(size=40)

    def log_evidence(noise, key):
        def log_likelihood(slopes):
            return dist.Normal(design @ slopes, noise).log_prob(ys).sum()

        result = tempered(log_likelihood, dist.Normal(np.zeros(30)), key, num_particles=600)
        return result.log_evidence, (result.mean()[0], result.mixed)

    def estimates(key):
        (value, others), slope = jax.value_and_grad(log_evidence, has_aux=True)(1.0, key)
        return jnp.stack([value, slope, *others])

    def exact_value(noise):
        return stats.multivariate_normal.logpdf(ys, cov=design @ design.T + noise**2 * np.eye(40))

    mean = np.linalg.solve(design.T @ design + np.eye(30), design.T @ ys)
    answers = [*exact.with_gradient(exact_value, 1.0), mean[0], 1]
    checks.assert_close(checks.replicate(estimates, 8), answers, [0.12, 0.2, 0.015, 0])


@pytest.mark.long
def test_a_linear_model_through_the_kalman_filter():
    prior = {"a": dist.Uniform(-1.0, 1.0), "q": dist.HalfCauchy(1.0)}

    def log_likelihood(x):
        model, pf = posteriors.Fragile(**x), jaxpf.KalmanFilter()
        return pf.log_likelihood(model, posteriors.YS, inputs=posteriors.INPUTS)

    def estimates(key):
        result = tempered(log_likelihood, prior, key)
        means = result.expectation(lambda x: (x["a"], jnp.log(x["q"]), x["a"] ** 2))
        return result.log_evidence, *means

    checks.assert_close(
        runs(estimates), posteriors.linear_answers()[-1], [0.03, 0.005, 0.005, 0.003]
    )


@pytest.mark.long
def test_a_discrete_state_that_is_summed_out():
    likelihoods = stats.binom.pmf(posteriors.COUNTS[:, None], 6, [0.2, 0.7])

    def log_likelihood(stay):
        def step(chances, likelihood):
            joint = chances * likelihood
            return (stay * joint + (1 - stay) * joint[::-1]) / joint.sum(), jnp.log(joint.sum())

        return jax.lax.scan(step, jnp.full(2, 0.5), likelihoods)[1].sum()

    def estimates(key):
        result = tempered(log_likelihood, dist.Beta(1.0, 2.0), key)
        return result.log_evidence, result.mean(), result.expectation(jnp.square)

    checks.assert_close(runs(estimates), posteriors.switching_answers(), [0.03, 0.002, 0.003])


@pytest.mark.long
def test_the_reproduction_number_with_its_whole_path_unknown(new_zealand_cases):
    cases = new_zealand_cases.to_numpy()
    force = posteriors.force_of_infection(cases)[1:]
    prior = dist.Uniform(0.0, 1.0), dist.Uniform(0.0, 10.0), dist.Normal(np.zeros(99))

    def log_likelihood(x):
        sigma, first, steps = x
        return (
            dist.Poisson(force * first * jnp.exp(sigma * jnp.cumsum(steps)))
            .log_prob(cases[1:])
            .sum()
        )

    def estimates(key):
        result = tempered(log_likelihood, prior, key)
        means = result.expectation(lambda x: (x[0], 1.0 * (x[0] < 0.163), 1.0 * (x[0] < 0.349)))
        return result.log_evidence, *means

    answers = posteriors.renewal_answers(cases)
    checks.assert_close(runs(estimates, 8), answers, [0.15, 0.003, 0.01, 0.01])


def test_a_failed_step_points_to_tempering():
    with pytest.warns(RuntimeWarning, match="tempering=True"):
        tempered(lambda x: -1e4 * jnp.sum(x**2), dist.Normal(np.zeros(3)), tempering=False)


@pytest.mark.parametrize(
    "prior, options, cause",
    [
        ({"k": dist.Poisson(2.0)}, {}, r"\['k'\] is a Poisson. Sum"),
        (dist.Normal(), {"proposal": dist.Normal()}, "Leave `proposal` out"),
        (dist.Normal(), {"num_particles": 3}, "at least 8"),
        (dist.Normal(np.zeros(1000)), {"num_particles": 10**7}, "GB"),
    ],
)
def test_a_bad_request(prior, options, cause):
    with pytest.raises(ValueError, match=cause):
        tempered(jnp.sum, prior, **options)
