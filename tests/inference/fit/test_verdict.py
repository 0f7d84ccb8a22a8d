"""`fit` says "Converged" only near an exact maximum, and names what stands in the way."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize

import jaxpf
from jaxpf import constraints
from jaxpf import distributions as dist
from jaxpf.inference.fit import _budget, _stages
from tests import exact
from tests.checks import KEY
from tests.models import M, variant

KALMAN, RNG = jaxpf.KalmanFilter(), np.random.default_rng(1)
MARGINAL = jaxpf.gradients.Marginal()
WALK = np.convolve(RNG.normal(size=60), 0.8 ** np.arange(60))[:60]
NOISE = RNG.normal(size=200)


class Level(jaxpf.StateSpaceModel):
    q: jax.Array = jaxpf.parameter(constraints.positive)
    r: jax.Array = jaxpf.parameter(constraints.positive)

    def initial(self, step):
        return dist.Normal(0.0, 1.0)

    def transition(self, x, step):
        return dist.Normal(x, self.q)

    def observation(self, x, step):
        return dist.Normal(x, self.r)


def test_a_parameter_on_an_edge_is_named_and_the_other_keeps_its_error():
    ys = np.tile([1.0, -1.0], 30)

    def loss(r):
        return -exact.autoregression(ys, 1, 0, r)[0]

    r = optimize.minimize_scalar(loss, bounds=(0.5, 2), method="bounded").x
    error = 1e-3 / np.sqrt(loss(r + 1e-3) - 2 * loss(r) + loss(r - 1e-3))
    fitted = jaxpf.fit(Level(0.5, 0.5), ys, KALMAN, progress=False)
    assert fitted.converged and fitted.verdict.endswith("edge of its range: q.")
    assert np.isnan(fitted.standard_errors.q)
    np.testing.assert_allclose([fitted.model.r, fitted.standard_errors.r], [r, error], rtol=0.01)


def test_a_curvature_lost_in_noise_is_measured_by_values(monkeypatch):
    def blurred(fit, attempt, near):
        known = attempt.refinement.information
        return known._replace(curvature=0 * known.curvature, variance=known.variance + 0.64)

    def loss(r):
        return -exact.autoregression(NOISE, 0.5, 0.1, r)[0]

    monkeypatch.setattr(_stages.Fit, "_best_information", blurred)
    fitted = jaxpf.fit(M(0.5, 0.1, 2.0), NOISE, KALMAN, frozen=["a", "q"], progress=False)
    r = fitted.model.r.item()
    error = 1e-3 / np.sqrt(loss(r + 1e-3) - 2 * loss(r) + loss(r - 1e-3))
    assert fitted.converged and fitted.standard_errors.r == pytest.approx(error, rel=0.03)


def test_a_plateau_is_no_maximum():
    # The slope in log q is 1e-7 here, and one step of the search leaves it so.
    best = -optimize.minimize(lambda z: -exact.autoregression(WALK, 1, *np.exp(z))[0], [0, 0]).fun
    start = Level(1e-5, WALK.std())
    fitted = jaxpf.fit(start, WALK, KALMAN, num_steps=1, progress=False)
    assert exact.autoregression(WALK, 1, start.q.item(), start.r.item())[0] < best - 10
    assert fitted.converged and fitted.log_likelihood > best - 0.1


def test_an_end_below_the_start_is_reported():
    downhill = optax.chain(optax.scale_by_sign(), optax.scale(0.05))
    settings = {"optimizer": downhill, "num_steps": 6, "standard_errors": False}
    with pytest.warns(RuntimeWarning, match="below its start") as caught:
        fitted = jaxpf.fit(Level(0.5, 0.5), WALK, KALMAN, progress=False, **settings)
    start, end = (
        exact.autoregression(WALK, 1, m.q.item(), m.r.item())[0]
        for m in (Level(0.5, 0.5), fitted.model)
    )
    assert f"ended {start - end:.3g} below" in str(caught[0].message)


@pytest.mark.long
def test_too_few_particles_are_raised_or_asked_for(monkeypatch):
    """With few particles the filter's own maximum has far too wide an observation."""
    ys, pf = WALK + 0.3 * NOISE[:60], jaxpf.ParticleFilter(12, gradient=MARGINAL)
    settings = {"key": KEY, "frozen": ["a", "q"], "progress": False}
    model = M(0.8, 0.6, 1.0)

    def loss(r):
        return -exact.autoregression(ys, 0.8, 0.6, r)[0]

    least = optimize.minimize_scalar(loss, bounds=(0.01, 2), method="bounded").fun
    with pytest.warns(RuntimeWarning, match=r"has 12 particles, and needs [\d,]+ or more"):
        held = jaxpf.fit(model, ys, pf, max_particles=12, **settings)
    assert not held.converged and held.num_particles == 12
    # A step computes between 100 and 1,000 numbers for each particle.
    monkeypatch.setattr(_budget, "_MOST_WORK", 48 * 60 * 1000)
    assert jaxpf.fit(model, ys, pf, **settings).num_particles > 12
    monkeypatch.setattr(_budget, "_MOST_WORK", 48 * 60 * 100)
    with pytest.warns(RuntimeWarning, match="has 12 particles"):
        jaxpf.fit(model, ys, pf, **settings)
    raised = jaxpf.fit(model, ys, pf, max_particles=3072, **settings)
    assert raised.converged and raised.num_particles > 12
    assert loss(raised.model.r.item()) - least < min(1, loss(held.model.r.item()) - least)


@pytest.mark.slow
def test_a_wrong_gradient_is_no_evidence():
    """One scale serves both noises, but the gradient sees only the observation's."""

    class Cut(M):
        def transition(self, x, step):
            return dist.Normal(self.a * x, jax.lax.stop_gradient(self.r))

    ys = 0.2 * np.resize(WALK, 200) + NOISE
    with pytest.warns(RuntimeWarning, match="still slopes. Look in the model"):
        fitted = jaxpf.fit(Cut(0.95, 1, 10), ys, KALMAN, frozen=["a", "q"], progress=False)

    def loss(r):
        return -exact.autoregression(ys, 0.95, r, r)[0]

    least = optimize.minimize_scalar(loss, bounds=(0.01, 2), method="bounded").fun
    assert loss(fitted.model.r.item()) > least + 1


@pytest.mark.slow
def test_newton_steps_do_not_follow_a_biased_gradient_down():
    """The gradient is zero one unit from the maximum."""

    class Biased(jaxpf.StateSpaceModel):
        means: jax.Array = jaxpf.parameter()

        def initial(self, step):
            return dist.Normal(0.0, 1.0)

        def transition(self, x, step):
            return dist.Normal(0 * x, 1.0)

        def observation(self, x, step):
            return dist.Normal(self.means + 0 * x, 1.0)

    def tilt(model):
        return 20 * jnp.sum(model.means - jax.lax.stop_gradient(model.means))

    ys = NOISE[:120].reshape(20, 6)
    settings = {"log_prior": tilt, "num_steps": 1, "progress": False}
    with pytest.warns(RuntimeWarning, match="Not converged"):
        fitted = jaxpf.fit(Biased(ys.mean(axis=0)), ys, KALMAN, **settings)
    assert not fitted.converged
    np.testing.assert_allclose(fitted.model.means, ys.mean(axis=0), atol=0.1)
    np.testing.assert_allclose(fitted.standard_errors.means, 20**-0.5, rtol=0.02)


@pytest.mark.slow
def test_thirty_badly_scaled_parameters():
    """A regression on correlated columns whose sizes span six powers of ten, in AR(1) noise."""

    class Regression(M):
        b: jax.Array = jaxpf.parameter(default_factory=lambda: 1 / sizes)

        def transition(self, x, step):
            return dist.Normal(self.a * x, self.q)

        def observation(self, x, step):
            return dist.Normal(x + step.input @ self.b, self.r)

    rng, sizes, length = np.random.default_rng(2), np.logspace(-3, 3, 30), 150
    columns = (rng.normal(size=(length, 30)) + 3 * rng.normal(size=(length, 1))) * sizes
    powers = 0.5 ** np.maximum(np.subtract.outer(*[np.arange(length)] * 2), 0)
    covariance = np.tril(powers) @ np.tril(powers).T + np.eye(length)
    ys = rng.multivariate_normal(columns @ (rng.normal(size=30) / sizes), covariance)
    weighted = np.linalg.solve(covariance, columns / sizes)
    inverse = np.linalg.inv(weighted.T @ (columns / sizes))
    best, errors = inverse @ weighted.T @ ys / sizes, np.sqrt(np.diag(inverse)) / sizes

    settings = {"inputs": columns, "frozen": ["a", "q", "r"], "progress": False}
    fitted = jaxpf.fit(Regression(), ys, KALMAN, **settings)
    assert fitted.converged
    assert np.all(np.abs(fitted.model.b - best) < errors / 20)
    np.testing.assert_allclose(fitted.standard_errors.b, errors, rtol=0.02)


def test_a_refused_gradient_says_how_to_go_on():
    model = variant(
        transition=lambda s, x, step: dist.Simulator(
            lambda key: jnp.where(x > s.a, 1.0, 0.0) + jax.random.normal(key)
        )
    )
    with pytest.raises(ValueError, match="iterated_filtering"):
        jaxpf.fit(model, WALK, jaxpf.ParticleFilter(10), key=KEY)
