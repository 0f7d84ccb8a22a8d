"""The classic examples."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxpf
from jaxpf import models
from tests import checks, exact
from tests.checks import KEY

DAYS = np.array([10, 20, 30, 40, 60])


@pytest.mark.slow
def test_the_random_walks_histograms_lie_on_the_kalman_densities():
    model, pf, times = models.LocalLevel(1.0, 2.0), jaxpf.ParticleFilter(2000), [24, 49, 74, 99]
    _, ys = jaxpf.simulate(model, 100, key=KEY)
    laws = [exact.smoothed(ys[: t + 1], 1.0, 1.0, 1.0, 4.0, 1.0) for t in times]
    levels = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
    edges = np.array(
        [stats.norm.ppf(levels, law.means[-1], law.variances[-1] ** 0.5) for law in laws]
    )

    def shares(key):
        result = pf.run(model, ys, key=key)
        below = result.particles[np.array(times), :, None] < edges[:, None]
        return jnp.sum(jnp.exp(result.log_weights[np.array(times), :, None]) * below, axis=1)

    checks.assert_close(checks.replicate(shares), levels, 0.005)


@pytest.mark.slow
def test_growth_beats_the_extended_kalman_filter():
    truth, model = (
        models.NonlinearGrowth(initial_mean=0.1, initial_scale=0),
        models.NonlinearGrowth(),
    )

    def errors(key):
        data_key, filter_key = jax.random.split(key)
        xs, ys = jaxpf.simulate(truth, 51, key=data_key)
        ys = ys.at[0].set(jnp.nan)
        result = jaxpf.ParticleFilter(500).run(model, ys, key=filter_key)
        low, high = result.quantile([0.025, 0.975])
        extended = jaxpf.ExtendedKalmanFilter().run(model, ys).mean()
        return jnp.stack(
            [(result.mean() - xs) ** 2, (extended - xs) ** 2, (low < xs) & (xs < high)]
        )

    particle, extended, covered = checks.replicate(errors, 100)[..., 1:].mean(axis=(0, 2))
    assert np.sqrt(particle) < np.sqrt(extended) / 2
    assert 0.9 < covered < 0.98


@pytest.mark.parametrize("gap", [1e-3, 5 / 49, 2.0])
def test_the_gauss_markov_transition(gap):
    law = models.GaussMarkovVolatility(gap=gap).transition(jnp.array([1.0, 2.0]), None)
    matrix = np.exp(-gap) * np.array([[1, 0], [-2 * gap, 1]])
    np.testing.assert_allclose(law.mean, matrix @ [1, 2], rtol=1e-5)
    np.testing.assert_allclose(
        law.scale_tril, np.linalg.cholesky(np.eye(2) - matrix @ matrix.T), rtol=1e-4
    )


@pytest.mark.slow
def test_stochastic_volatility_against_a_grid():
    model, x = models.StochasticVolatility(-1.0, 0.9, 0.4), np.linspace(-7, 5, 400)
    _, ys = jaxpf.simulate(model, 20, key=KEY)

    def truth(mu, rho, sigma):
        initial = stats.norm.pdf(x, mu, sigma / np.sqrt(1 - rho**2)) * (x[1] - x[0])
        moves = stats.norm.pdf(x, mu + rho * (x[:, None] - mu), sigma) * (x[1] - x[0])
        return exact.forward(initial, moves, stats.norm.pdf(ys[:, None], 0, np.exp(x / 2)))[0]

    found = checks.value_and_gradient(jaxpf.ParticleFilter(5000), model, ys)
    checks.assert_close(found, exact.with_gradient(truth, -1, 0.9, 0.4), 0.06)


@pytest.mark.parametrize("concentration", [None, 5.0])
@pytest.mark.slow
def test_the_renewal_model_against_a_grid(concentration):
    cases, edges = np.array([9, 2, 4, 0, 7, 11]), np.linspace(-6, np.log(10), 801)
    edges = np.r_[edges, edges[-1] + np.arange(1, 150) * (edges[1] - edges[0])]
    x = (edges[1:] + edges[:-1]) / 2
    force = np.convolve(cases, stats.gamma.pdf(np.arange(6), 2.36, scale=2.74))[1:6, None] * np.exp(
        x
    )
    size = concentration or 1e9
    likelihoods = np.r_[
        np.ones((1, len(x))), stats.nbinom.pmf(cases[1:, None], size, size / (size + force))
    ]
    moves = stats.norm.pdf(x, x[:, None], 0.2) * (x[1] - x[0])
    truth = exact.forward(np.diff(stats.uniform.cdf(np.exp(edges), 0, 10)), moves, likelihoods)[0]
    model, pf = models.Renewal(0.2, concentration), jaxpf.ParticleFilter(5000)
    checks.assert_close(
        checks.replicate(lambda key: pf.log_likelihood(model, cases, key=key)), truth, 0.01
    )


@pytest.mark.long
def test_new_zealand_likelihood(new_zealand_cases):
    found = checks.value_and_gradient(
        jaxpf.ParticleFilter(20_000), models.Renewal(0.2), new_zealand_cases
    )
    # The published derivative has two decimals.
    checks.assert_close(found[:, :2], [-209.634, 16.93], [0.03, 0.5])


@pytest.mark.slow
def test_new_zealand_reproduction_number(new_zealand_cases):
    model, pf = models.Renewal(0.2), jaxpf.ParticleFilter(10_000)

    def means(key):
        methods = jaxpf.smoothing.FixedLag(0), jaxpf.smoothing.FixedLag(40), None
        runs = [jaxpf.smooth(model, new_zealand_cases, pf, key=key, method=m) for m in methods]
        return jnp.stack([run.mean()[DAYS] for run in runs])

    filtered, smoothed = [2.790, 8.086, 2.374, 0.825, 0.413], [2.060, 5.932, 2.239, 0.754, 0.388]
    checks.assert_close(
        checks.replicate(means, 24), [filtered, smoothed, smoothed], 0.015 * np.array(smoothed)
    )


@pytest.mark.slow
def test_new_zealand_maximum_likelihood(new_zealand_cases):
    fitted = jaxpf.fit(models.Renewal(0.6), new_zealand_cases, jaxpf.ParticleFilter(3000), key=KEY)
    assert abs(fitted.model.sigma - 0.2265) < 0.0441 / 4
    assert abs(fitted.standard_errors.sigma / 0.0441 - 1) < 0.25
