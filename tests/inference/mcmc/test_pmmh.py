"""PMMH, against quadrature."""

import os
import signal

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxpf
from jaxpf import distributions as dist
from jaxpf.inference._shared import progress_loop
from jaxpf.inference.mcmc import _langevin
from tests import checks, exact
from tests.checks import KEY
from tests.inference.mcmc import regimes
from tests.inference.mcmc.regimes import batch_means
from tests.models import YS, M, variant

KALMAN, FEW = jaxpf.KalmanFilter(), jaxpf.ParticleFilter(20)
PRIOR = {"a": dist.Uniform(-1, 1), "q": dist.LogNormal(0, 0.5)}


def by_quadrature(upper=1.0):
    """The posterior means of a, q, a², q², and of the state at time 1 and its square."""
    slopes = -1 + (upper + 1) * (np.arange(30) + 0.5) / 30
    points = [(a, q) for a in slopes for q in np.exp(np.linspace(-2.5, 2.5, 30))]
    runs = [exact.autoregression(YS, a, q, 1) for a, q in points]
    (a, q), x = np.transpose(points), np.array([run.means[1, 0] for run in runs])
    weights = special.softmax([run[0] for run in runs] + stats.norm.logpdf(np.log(q), 0, 0.5))
    return np.array([a, q, a**2, q**2, x, x**2 + [run.variances[1, 0] for run in runs]]) @ weights


@pytest.mark.sampled(1)
@pytest.mark.parametrize("pf, use_gradient", [(KALMAN, False), (FEW, False), (FEW, True)])
@pytest.mark.slow
def test_pmmh_samples_the_exact_posterior(pf, use_gradient):
    sizes = {"num_samples": 10_000, "num_paths": 4000}
    result = jaxpf.pmmh(M(), YS, pf, key=KEY, prior=PRIOR, use_gradient=use_gradient, **sizes)
    a, q, x = result.samples.a, result.samples.q, result.paths.particles[1]
    assert a.shape == result.samples.r.shape == (4, 10_000)
    assert np.all(result.samples.r == 1)
    checks.assert_close(
        batch_means(a, q, a**2, q**2, x, x**2),
        by_quadrature(),
        [0.01, 0.015, 0.01, 0.05, 0.02, 0.08],
    )
    assert result.r_hat.q < 1.02
    assert 1000 < result.ess.q < 40_000
    assert "R-hat" in result.summary()
    np.testing.assert_array_equal(result.to_arviz().posterior["q"], q)


@pytest.mark.long
def test_a_panel_of_discrete_states():
    regimes.assert_exact(regimes.sampled_by(jaxpf.pmmh, regimes.Regimes(), FEW))


@pytest.mark.long
@pytest.mark.parametrize("use_gradient", [False, True])
def test_the_reproduction_number(new_zealand_cases, use_gradient):
    result = jaxpf.pmmh(
        *(jaxpf.models.Renewal(0.2), new_zealand_cases, jaxpf.ParticleFilter(1000)),
        key=KEY,
        prior={"sigma": dist.Uniform(0, 1)},
        num_samples=1200,
        num_warmup=200,
        use_gradient=use_gradient,
    )
    draws = np.asarray(result.samples.sigma)
    batches = batch_means(draws, draws < 0.163, draws < 0.349)
    checks.assert_close(batches, [0.2415, 0.025, 0.975], [0.003, 0.01, 0.01])
    assert result.r_hat.sigma < 1.02


@pytest.mark.long
@pytest.mark.parametrize("costs", [[1, 1e6], [1e6, 1]], ids=["by the filter", "by the normal"])
def test_a_wrong_gradient_leaves_a_panel_exact(costs, monkeypatch):
    monkeypatch.setattr(_langevin, "_COSTS", np.array(costs))

    def observation(self, x, step):
        # The right value, with half the derivative.
        return dist.Normal((self.level + jax.lax.stop_gradient(self.level)) / 2 * x["is_on"], 1.0)

    model, pf = variant(regimes.Regimes, observation=observation), jaxpf.ParticleFilter(30)
    regimes.assert_exact(regimes.sampled_by(jaxpf.pmmh, model, pf, use_gradient=True))


@pytest.mark.parametrize(
    "pf, options, cause",
    [
        (KALMAN, {"num_samples": 10**9}, "4 chains of 1,000,000,000 models"),
        (KALMAN, {"num_paths": 10**9}, "Lower `num_paths`"),
        (jaxpf.ParticleFilter(10**8), {"num_paths": 1}, "particles for 3 steps"),
        (jaxpf.ParticleFilter(10**10), {}, "Running 10,000,000,000 particles"),
    ],
)
def test_a_request_that_cannot_fit(pf, options, cause):
    with pytest.raises(ValueError, match=cause):
        jaxpf.pmmh(M(), YS, pf, key=KEY, prior=PRIOR, **{"num_samples": 10} | options)


@pytest.mark.slow
def test_each_dataset_can_have_its_own_vector():
    """The data say nothing of the state, so each mean has a normal posterior."""

    class Means(jaxpf.models.LocalLevel):
        means: jax.Array = jaxpf.parameter(default=0.0)

        def observation(self, x, step):
            return dist.Normal(self.means + 0 * x, 1.0)

    ys = np.random.default_rng(0).normal([[[-2, 0]], [[1, 3]]], size=(2, 3, 2))
    result = jaxpf.pmmh(
        *(Means(1.0, 1.0, means=np.zeros((2, 2))), ys, KALMAN),
        key=KEY,
        prior={"means": dist.Normal(jnp.zeros(2), 1.0)},
        num_samples=5000,
        batched=True,
        per_dataset=["means"],
    )
    draws = result.samples.means.reshape(4, 5000, 4).transpose(2, 0, 1)
    checks.assert_close(batch_means(*draws), ys.sum(axis=1).ravel() / 4, 0.03)


@pytest.mark.slow
def test_a_proposal_with_no_likelihood_is_rejected():
    model = variant(observation=lambda s, x, step: dist.Normal(x + 0 * jnp.sqrt(0.6 - s.a), s.r))
    samples = jaxpf.pmmh(model, YS, KALMAN, key=KEY, prior=PRIOR, num_samples=10_000).samples
    assert samples.a.max() <= 0.6
    checks.assert_close(batch_means(samples.a, samples.q), by_quadrature(0.6)[:2], 0.01)


@pytest.mark.parametrize(
    "prior, cause",
    [
        ({}, "must name a parameter"),
        ({"sigma": dist.Uniform(0, 1)}, "'sigma', which is not a parameter"),
        ({"a": dist.Uniform(0.7, 1)}, "M.a starts at 0.5, which is outside its prior"),
        ({"a": dist.Normal(jnp.zeros(3))}, "shape"),
        ({"a": 0.3}, "density"),
        ({"a": dist.Normal}, "is a class"),
        ({"q": dist.Poisson(2.0)}, "discrete"),
        ({"a": dist.Normal(0.0, jnp.nan, validate_args=False)}, "density is NaN"),
    ],
)
def test_a_bad_prior(prior, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        jaxpf.pmmh(M(), YS, KALMAN, key=KEY, prior=prior, num_samples=10)


def test_ctrl_c_keeps_the_draws_so_far(monkeypatch):
    repeat = progress_loop._repeat

    def pressed(body, state, size):
        if state.step > 600:
            os.kill(os.getpid(), signal.SIGINT)
        return repeat(body, state, size)

    def sample():
        return jaxpf.pmmh(M(), YS, KALMAN, key=KEY, prior=PRIOR, num_samples=10_000)

    whole = sample()
    monkeypatch.setattr(progress_loop, "_repeat", pressed)
    with pytest.warns(RuntimeWarning, match="interrupted"):
        partial = sample()
    size = partial.samples.a.shape[1]
    assert partial.interrupted
    assert 100 < size < 10_000
    checks.assert_same(partial.samples.a, whole.samples.a[:, :size])
