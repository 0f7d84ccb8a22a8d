import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize

import jaxpf
import jaxpf.__main__
from jaxpf import distributions as dist
from tests import checks, exact
from tests.checks import KEY
from tests.models import Bounded, M, variant

KALMAN, FLOWS = jaxpf.KalmanFilter(), jaxpf.datasets.nile()
RNG = np.random.default_rng(0)
SERIES = np.array(
    [
        np.convolve(RNG.normal(size=40), 0.8 ** np.arange(40))[:40] + RNG.normal(size=40)
        for _ in range(6)
    ]
)


def nile(q, r):
    return jaxpf.models.LocalLevel(q, r, initial_mean=1000, initial_scale=500)


def shortfall(q, r):
    return (
        -639.7117 - exact.smoothed(FLOWS, 1.0, float(q) ** 2, 1.0, float(r) ** 2, 500.0**2, 1000)[0]
    )


def best_slope(*series, log_prior=lambda a: 0):
    def loss(a):
        return -sum(exact.autoregression(ys, a, 1, 1)[0] for ys in series) - log_prior(a)

    a = optimize.minimize_scalar(loss, bounds=(0, 1), method="bounded").x
    return a, 1e-3 / np.sqrt(loss(a + 1e-3) - 2 * loss(a) + loss(a - 1e-3))


@pytest.mark.long
def test_the_standard_errors_hardly_depend_on_the_key():
    pf = jaxpf.ParticleFilter(2000)
    keys = jax.random.split(KEY, 16)
    fits = [jaxpf.fit(nile(200, 30), FLOWS, pf, key=key, progress=False) for key in keys]
    errors = np.array([fitted.standard_errors.q for fitted in fits]) / 16.7
    # With a Monte Carlo error of 6%, this is four of those. Two rounds alone leave about 13%.
    assert np.all(np.abs(errors - 1) < 0.25)
    assert np.std(errors, ddof=1) < 0.09


@pytest.mark.long
def test_the_demo(capsys):
    jaxpf.__main__.main()
    printed = capsys.readouterr().out
    rows = {line.split()[0]: line.split()[1:] for line in printed.splitlines() if line}
    q, q_error, r, r_error, _ = map(float, rows["particle"])
    assert shortfall(q, r) < 0.05
    np.testing.assert_allclose([q_error, r_error], [16.7, 12.8], rtol=0.25)
    np.testing.assert_allclose(
        np.array(rows["Kalman"], float), [38.26, 16.7, 122.90, 12.8, -639.7117], atol=0.11
    )
    assert "Converged" in printed


@pytest.mark.parametrize("start", [(1, 1), (1e4, 1e4), (0.01, 500)])
def test_the_default_needs_no_tuning(start, capsys):
    fitted = jaxpf.fit(nile(*start), FLOWS, KALMAN, progress=False)
    assert shortfall(fitted.model.q, fitted.model.r) < 1e-3
    assert fitted.converged
    assert (fitted.model.initial_mean, fitted.standard_errors.initial_mean) == (1000, 0)
    assert fitted.history[0] < fitted.history[-1]
    assert all(
        word in fitted.summary() for word in ("standard error", "38.2", "-639.71", "Converged")
    )
    assert not capsys.readouterr().err


@pytest.mark.parametrize("optimizer, num_steps", [(optax.adam(0.1), 300), (optax.lbfgs(), 20)])
def test_any_optimiser(optimizer, num_steps):
    fitted = jaxpf.fit(nile(200, 30), FLOWS, KALMAN, optimizer=optimizer, num_steps=num_steps)
    assert shortfall(fitted.model.q, fitted.model.r) < 1e-3
    np.testing.assert_allclose(fitted.standard_errors.q, 16.7, rtol=0.01)


def test_the_verdict_on_an_unfinished_fit():
    with pytest.warns(RuntimeWarning, match="Not converged"):
        assert not jaxpf.fit(nile(200, 30), FLOWS, KALMAN, optimizer=optax.sgd(1e-5)).converged


@pytest.mark.slow
def test_parameters_that_the_data_cannot_separate():
    model = variant(
        transition=lambda s, x, step: dist.Normal(s.a * x, 1.0),
        observation=lambda s, x, step: dist.Normal(x, s.q * s.r),
    )
    fitted = jaxpf.fit(model, SERIES[0], KALMAN)
    assert "flat" in fitted.verdict
    np.testing.assert_array_equal(
        np.isnan(checks.flat(fitted.standard_errors)), [False, True, True]
    )


def test_frozen_names_and_a_prior():
    def log_prior(a):
        return -50 * a**2

    fitted = jaxpf.fit(
        M(), SERIES[0], KALMAN, frozen=["q", "r"], log_prior=lambda m: log_prior(m.a)
    )
    checks.assert_same(
        (fitted.model.a, fitted.standard_errors.a), best_slope(SERIES[0], log_prior=log_prior), 2e-3
    )
    assert fitted.model.q == 1
    checks.assert_same(
        fitted.log_likelihood, exact.autoregression(SERIES[0], float(fitted.model.a), 1, 1)[0]
    )


@pytest.mark.long
@pytest.mark.parametrize("batch_size", [None, 2])
def test_datasets_that_share_parameters(batch_size):
    series = [ys[: 40 - 5 * i] for i, ys in enumerate(SERIES)]
    pf = jaxpf.ParticleFilter(500, gradient=jaxpf.gradients.Marginal())
    fitted = jaxpf.fit(
        M(0.1),
        jaxpf.pad(series),
        pf,
        key=KEY,
        frozen=["q", "r"],
        batched=True,
        batch_size=batch_size,
    )
    a, error = best_slope(*series)
    assert abs(fitted.model.a - a) < error / 4
    assert abs(fitted.standard_errors.a / error - 1) < 0.25


@pytest.mark.long
def test_vmap_fits_each_dataset_and_contains_a_failure():
    pf, data = jaxpf.ParticleFilter(500), np.r_[SERIES[:3], np.full((1, 40), 1e30)]
    fits = jax.vmap(lambda ys, a: jaxpf.fit(M(a), ys, pf, key=KEY, frozen=["q", "r"]))(
        data, np.linspace(-0.5, 0.5, 4)
    )
    best, errors = np.transpose([best_slope(ys) for ys in SERIES[:3]])
    assert np.all(np.abs(fits.model.a[:3] - best) < errors / 4)
    np.testing.assert_array_equal(fits.converged, [True, True, True, False])
    assert fits.model.a[3] == 0.5


@pytest.mark.long
def test_the_pilot_picks_pathwise_for_tiny_noise_that_the_default_holds():
    model = variant(transition=lambda s, x, step: dist.SoftLaplace(1.8 * s.a * x, s.q / 100))
    _, ys = jaxpf.simulate(model, 200, key=KEY)
    fitted = jaxpf.fit(
        model,
        ys,
        jaxpf.ParticleFilter(200),
        key=KEY,
        optimizer=optax.sgd(0.0),
        num_steps=8,
        standard_errors=False,
    )
    assert fitted.gradient == jaxpf.gradients.Pathwise()


@pytest.mark.long
def test_a_neural_transition():
    class Neural(M):
        net: eqx.nn.MLP = eqx.field(
            default_factory=lambda: eqx.nn.MLP("scalar", "scalar", 12, 1, jnp.tanh, key=KEY)
        )

        def transition(self, x, step):
            return dist.Normal(self.net(x), self.q)

    pf = jaxpf.ParticleFilter(100, gradient=jaxpf.gradients.Marginal())
    fitted = jaxpf.fit(
        Neural(), SERIES, pf, key=KEY, batched=True, frozen=["a", "q", "r"], num_steps=200
    )
    grid = np.linspace(-2, 2, 9)
    assert np.abs(jax.vmap(Neural().net)(grid) - 0.8 * grid).max() > 1
    assert np.abs(jax.vmap(fitted.model.net)(grid) - 0.8 * grid).max() < 0.5
    assert np.isnan(fitted.standard_errors.net.layers[0].bias).all()
    assert "nan" not in fitted.summary()


@pytest.mark.long
def test_a_step_that_is_not_finite_is_skipped():
    # The likelihood is NaN above a = 0.9, which long steps overshoot.
    model = variant(observation=lambda s, x, step: dist.Normal(x + 0 * jnp.sqrt(0.9 - s.a), s.r))
    fitted = jaxpf.fit(
        model, SERIES.ravel(), KALMAN, frozen=["q", "r"], optimizer=optax.adam(0.5), num_steps=300
    )
    assert 0 < fitted.num_skipped == np.sum(~np.isfinite(fitted.history))
    checks.assert_same(fitted.model.a, best_slope(SERIES.ravel())[0], 2e-3)


class Interrupting:
    """Stands in for Ctrl-C, which Python raises between two lines."""

    def __init__(self, function, after):
        self.function, self.left = function, after

    def __call__(self, *args):
        self.left -= 1
        if self.left < 0:
            raise KeyboardInterrupt
        return self.function(*args)


@pytest.mark.slow
@pytest.mark.parametrize("stage, after", [("_search", 30), ("_refine", 1)])
def test_an_interrupted_fit_keeps_its_work_and_resumes(stage, after, tmp_path, monkeypatch):
    def fit(**extra):
        pf = jaxpf.ParticleFilter(300, gradient=jaxpf.gradients.Marginal())
        return jaxpf.fit(M(0.1), SERIES[0], pf, **{"key": KEY, "frozen": ["q", "r"]} | extra)

    path, module = tmp_path / "fit.npz", getattr(jaxpf.inference.fit, stage)
    with monkeypatch.context() as patch, pytest.warns(RuntimeWarning, match="interrupted"):
        patch.setattr(module, "advance", Interrupting(module.advance, after))
        partial = fit(checkpoint=path)
    assert partial.verdict == "Interrupted."
    assert partial.model.a > 0.5
    assert len(partial.history) == (30 if stage == "_search" else 80)
    with monkeypatch.context() as patch:
        search = jaxpf.inference.fit._search
        patch.setattr(search, "advance", Interrupting(search.advance, 80 - len(partial.history)))
        resumed = fit(checkpoint=path)
    checks.assert_same(resumed, fit(), 0)
    with pytest.raises(ValueError, match="differs in its key"):
        fit(checkpoint=path, key=jax.random.key(1))


def test_a_foreign_file_is_left_alone(tmp_path):
    (path := tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(ValueError, match="not a checkpoint"):
        jaxpf.fit(nile(1, 1), FLOWS, KALMAN, checkpoint=path)
    assert path.read_text() == "mine"


@pytest.mark.parametrize(
    "settings, cause",
    [
        ({"frozen": ["sigma"]}, "not a parameter.*a, q, r"),
        ({"frozen": ["a", "q", "r"]}, "no parameter to learn"),
        ({"batched": True}, "datasets, time"),
        ({"batch_size": 2}, "batched=True"),
        ({"optimizer": optax.adam}, "optax.adam"),
    ],
)
def test_bad_arguments(settings, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        jaxpf.fit(M(), SERIES[0], KALMAN, key=KEY, **settings)


@pytest.mark.slow
def test_a_batch_names_the_dataset_that_fails():
    pf = dataclasses.replace(jaxpf.ParticleFilter(20), gradient=jaxpf.gradients.Marginal())
    model, data = Bounded(), np.array([[0.5, 0.5], [0.5, 5.0]])
    with pytest.warns(RuntimeWarning, match=r"Failed.*datasets \[1\]"):
        fitted = jaxpf.fit(model, data, pf, key=KEY, batched=True, num_steps=3)
    assert fitted.num_skipped == 3
    assert fitted.model.r == 1
