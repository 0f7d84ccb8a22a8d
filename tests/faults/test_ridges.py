"""`fit` follows a ridge to its top, finds a rounded parameter, and claims only what it saw."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize, stats

import jaxpf
from benchmarks import ridges
from jaxpf import distributions as dist
from jaxpf.constraints import positive, real, unit_interval
from jaxpf.inference.fit import _refine
from tests import exact
from tests.checks import KEY
from tests.models import M

KALMAN, PF = jaxpf.KalmanFilter(), jaxpf.ParticleFilter(300)
NOISE = np.random.default_rng(0).normal(size=40)


def fit(model, ys, pf=KALMAN, **options):
    return jaxpf.fit(model, ys, pf, key=KEY, progress=False, **options)


def regression(mean, constraint=real):
    """White noise of variance 1 about `mean(model, step)`."""

    class Regression(jaxpf.StateSpaceModel):
        a: jax.Array = jaxpf.parameter(constraint)
        b: jax.Array = jaxpf.parameter(constraint)

        def initial(self, step):
            return dist.Normal(0.0, 0.6)

        def transition(self, x, step):
            return dist.Normal(0 * x, 0.6)

        def observation(self, x, step):
            return dist.Normal(x + mean(self, step), 0.8)

    return Regression


@pytest.mark.slow
@pytest.mark.sampled(1)
@pytest.mark.parametrize("unit", [1, 3.15e7, 1e-4])
@pytest.mark.filterwarnings("ignore:fit. Not converged", "ignore:.*float32")
def test_a_trend_in_the_year(unit):
    ys, years = ridges.Trend.data(0, unit)
    fitted = fit(ridges.Trend(0.5, 0.5, 1.0, 0.0, 0.0), ys, PF, inputs=years, max_particles=300)
    assert fitted.model.shortfall(ys, years) < 1
    assert 0.005 < fitted.standard_errors.slope * unit < 0.02


@pytest.mark.slow
@pytest.mark.sampled(1)
@pytest.mark.parametrize("shift, unit", [(2000, 1e-4), (2000, 1e6), (0, 1)])
@pytest.mark.filterwarnings("ignore:.*float32")
def test_shifts_and_units_change_nothing(shift, unit):
    inputs = (np.linspace(-2, 2, 40) + shift) * unit
    design = np.c_[np.ones(40), inputs / unit]
    ys = NOISE + 0.3 * (design[:, 1] - shift)
    best, errors = np.linalg.lstsq(design, ys)[0], np.diag(np.linalg.inv(design.T @ design)) ** 0.5
    fitted = fit(regression(lambda m, step: m.a + m.b * step.input)(0.0, 0.0), ys, inputs=inputs)
    assert fitted.converged
    found = np.array(jax.tree.leaves((fitted.model, fitted.standard_errors))) * [1, unit, 1, unit]
    assert np.all(np.abs(found[:2] - best) < errors / 5)
    np.testing.assert_allclose(found[2:], errors, rtol=0.05)


@pytest.mark.slow
@pytest.mark.sampled(2)
@pytest.mark.parametrize(
    "combine, constraint, pf",
    [
        (jnp.multiply, positive, PF),
        (jnp.add, real, KALMAN),
        (jnp.multiply, positive, KALMAN),
        (jnp.add, real, PF),
        (jnp.multiply, real, KALMAN),
    ],
)
def test_a_level_ridge_is_shown_and_named(combine, constraint, pf):
    model = regression(lambda m, step: combine(m.a, m.b), constraint)(1.0, 0.5)
    fitted = fit(model, NOISE + 3, pf)
    assert fitted.converged and fitted.verdict.endswith("as the others follow: a, b.")
    assert np.isnan(jax.tree.leaves(fitted.standard_errors)).all()
    assert abs(combine(fitted.model.a, fitted.model.b) - NOISE.mean() - 3) < 0.25 / 40**0.5


@pytest.mark.long
@pytest.mark.parametrize("model", [ridges.Product(20.0, 1.0, 1.0), ridges.Decline(0.6, 0.8, 0.3)])
def test_a_ridge_that_bends(model):
    ys, inputs = model.data(0)
    fitted = fit(model, ys, PF, inputs=inputs)
    assert fitted.converged and fitted.model.shortfall(ys, inputs) < 1


class Rounded(jaxpf.StateSpaceModel):
    share: jax.Array = jaxpf.parameter(unit_interval)

    def initial(self, step):
        return dist.Delta(self.whole(1000 * self.share))

    def whole(self, x):
        return jnp.round(x)

    def transition(self, x, step):
        return dist.Delta(x)

    def observation(self, x, step):
        return dist.Poisson(x / 10)


def rounded(whole):
    return type("Rounded", (Rounded,), {"whole": lambda self, x: whole(x)})(0.3)


def slope(model, pf=PF, ys=(60,)):
    return jax.grad(pf.log_likelihood)(model, np.array(ys), key=KEY)


@pytest.mark.sampled(2)
@pytest.mark.parametrize(
    "whole, pf",
    [
        (lambda x: jnp.round(x), PF),
        (lambda x: x.astype(int), PF),
        (lambda x: jnp.ceil(x).astype(int), jaxpf.TwistedFilter(20)),
        (lambda x: x // 1, jaxpf.ParticleFilter(20, gradient=jaxpf.gradients.Pathwise())),
    ],
)
def test_a_rounding_is_named(whole, pf):
    line = whole.__code__.co_firstlineno
    with pytest.warns(RuntimeWarning, match=rf"`share` takes no account of .*ridges.py:{line},"):
        slope(rounded(whole), pf)


def test_a_change_point_is_named_even_to_the_kalman_filter():
    model = regression(lambda m, step: jnp.where(step.t > m.a, m.b, 0))(3.5, 1.0)
    with pytest.warns(RuntimeWarning, match="`a` takes no account of a comparison"):
        slope(model, KALMAN, NOISE)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "whole",
    [
        lambda x: x + jax.lax.stop_gradient(jnp.round(x) - x),
        lambda x: (1 - x % 1) * jnp.floor(x) + x % 1 * (jnp.floor(x) + 1),
    ],
    ids=["straight through", "interpolated"],
)
def test_a_rounding_with_a_slope_is_left_alone(whole):
    assert slope(rounded(whole)).share == pytest.approx(100, rel=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_a_rounded_parameter_is_estimated():
    ys = np.array([60, 55, 68])
    fitted = fit(Rounded(0.3), ys, jaxpf.ParticleFilter(2))
    error = np.sqrt(ys.mean() / 3) / 100
    assert fitted.converged and abs(fitted.model.share - ys.mean() / 100) < error / 5
    assert fitted.standard_errors.share == pytest.approx(error, rel=0.1)


@pytest.mark.long
@pytest.mark.filterwarnings("error")
def test_a_profile_moves_a_rounded_parameter():
    """Any `a` fits as well as the best, once `b` has made up for it."""
    model = regression(lambda m, step: m.a + jnp.round(100 * m.b) / 100)(0.0, 0.3)
    found = jaxpf.profile(model, NOISE, KALMAN, parameter="a", values=[-2, 0, 3], progress=False)
    best = stats.norm.logpdf(NOISE, NOISE.mean()).sum()
    np.testing.assert_allclose(found.log_likelihood, best, atol=0.1)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:fit. Not converged")
def test_a_change_point_is_estimated():
    model = regression(lambda m, step: jnp.where(step.t > m.a, m.b, 0))(15.5, 1.0)
    ys = NOISE + 3 * (np.arange(40) > 25)
    fitted = fit(model, ys)
    assert 25 <= fitted.model.a < 26 and abs(fitted.model.b - ys[26:].mean()) < 0.1


def test_an_interrupted_fit_gives_its_estimates_likelihood(monkeypatch):
    def pressed(*args):
        if args[-1].step == 3:
            raise KeyboardInterrupt
        return advance(*args)

    advance = _refine.advance
    monkeypatch.setattr(_refine, "advance", pressed)
    with pytest.warns(RuntimeWarning, match="interrupted"):
        fitted = fit(M(0.5, 5.0, 5.0), NOISE, num_steps=2)
    truth = exact.autoregression(NOISE, *map(float, jax.tree.leaves(fitted.model)))[0]
    assert fitted.log_likelihood == pytest.approx(truth, abs=1e-3)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_advice_is_for_the_call_that_was_made():
    line = regression(lambda m, step: m.a + m.b * step.t)(0.0, 0.0)
    assert not re.search(r"\de-", fit(line, NOISE).verdict)
    failed = fit(line, NOISE * 1e30).verdict
    assert failed.startswith("Failed") and "particles" not in failed


@pytest.mark.slow
@pytest.mark.parametrize(
    "optimizer",
    [
        optax.lookahead(optax.adam(0.1), 5, 0.5),
        optax.contrib.sophia(0.02, weight_decay=0),
        optax.contrib.sam(optax.adam(0.1), optax.sgd(1e-3)),
        optax.contrib.sam(optax.adam(0.1), optax.sgd(1e-3), opaque_mode=True),
    ],
    ids=["lookahead", "sophia", "sam", "opaque sam"],
)
@pytest.mark.filterwarnings("ignore:fit. Not converged")
def test_any_optimiser(optimizer):
    def loss(r):
        return -exact.autoregression(2 * NOISE, 0.5, 1, r)[0]

    options = {"optimizer": optimizer, "num_steps": 300, "standard_errors": False}
    fitted = fit(M(0.5, 1.0, 4.0), 2 * NOISE, frozen=["a", "q"], **options)
    least = optimize.minimize_scalar(loss, bounds=(0.1, 4), method="bounded").fun
    assert loss(float(fitted.model.r)) < least + 0.05
