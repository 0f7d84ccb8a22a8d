import equinox as eqx
import jax
import numpy as np
import pytest
from scipy import optimize

import jaxpf
from jaxpf import distributions as dist
from tests import exact
from tests.checks import KEY
from tests.models import M, variant

KALMAN, RNG = jaxpf.KalmanFilter(), np.random.default_rng(0)
PANEL = np.array(
    [
        np.convolve(RNG.normal(size=50), 0.8 ** np.arange(50))[:50] + r * RNG.normal(size=50)
        for r in (0.8, 1.5, 3.0)
    ]
)


def panel_maximum():
    def loss(z):
        return -sum(
            exact.autoregression(ys, z[0], 1, r)[0] for ys, r in zip(PANEL, z[1:], strict=True)
        )

    best = optimize.minimize(loss, [0.5, 1, 1, 1]).x
    curvature = [
        exact.with_gradient(lambda *z: loss(z), *best + step, step=1e-4)[1:]
        for step in np.r_[np.eye(4), -np.eye(4)] * 1e-3
    ]
    return best, np.sqrt(np.diag(np.linalg.inv(np.subtract(curvature[:4], curvature[4:]) / 2e-3)))


@pytest.mark.slow
@pytest.mark.sampled(1)
@pytest.mark.parametrize(
    "pf, batch_size, tolerance",
    [
        (KALMAN, None, 0.02),
        pytest.param(
            jaxpf.ParticleFilter(1000, gradient=jaxpf.gradients.Marginal()),
            *(2, 0.3),
            marks=pytest.mark.slow,
        ),
    ],
)
def test_a_panel_shares_some_parameters(pf, batch_size, tolerance):
    settings = {"frozen": ["q"], "batched": True, "batch_size": batch_size, "progress": False}
    fitted = jaxpf.fit(M(), PANEL, pf, key=KEY, per_dataset=["r"], **settings)
    best, errors = panel_maximum()
    assert fitted.converged and "r[2]" in fitted.summary()
    assert np.all(np.abs(np.r_[fitted.model.a, fitted.model.r] - best) < tolerance * errors)
    found = np.r_[fitted.standard_errors.a, fitted.standard_errors.r]
    np.testing.assert_allclose(found, errors, rtol=tolerance)


# The data show `a` only through a cubic, which has one low maximum and one high.
TWO_PEAKS = variant(
    transition=lambda s, x, step: dist.Normal((s.a**3 - 0.75 * s.a) * x, s.q),
)


def two_peaks(a):
    return eqx.tree_at(lambda m: m.a, TWO_PEAKS, jax.numpy.asarray(a, float))


@pytest.mark.slow
def test_starts_that_disagree(tmp_path):
    settings = {"frozen": ["q", "r"], "progress": False, "checkpoint": tmp_path / "fit.npz"}
    fitted = jaxpf.fit(two_peaks(-0.6), PANEL[0], KALMAN, starts=[two_peaks(1.0)], **settings)
    highest = optimize.minimize_scalar(
        lambda a: -exact.autoregression(PANEL[0], a, 1, 1)[0], bounds=(0, 1), method="bounded"
    )
    low, high = (each.log_likelihood for each in fitted.starts)
    np.testing.assert_allclose(low, exact.autoregression(PANEL[0], 0.25, 1, 1)[0], atol=0.01)
    np.testing.assert_allclose([high, fitted.log_likelihood], -highest.fun, atol=0.01)
    assert "1 of 2 starts end within 1" in fitted.summary()
    assert len(list(tmp_path.iterdir())) == 2

    drawn = jaxpf.fit(two_peaks(1.2), PANEL[0], KALMAN, starts=3, frozen=["q", "r"], progress=False)
    assert len({each.history[0].item() for each in drawn.starts}) == 3
    np.testing.assert_allclose(drawn.log_likelihood, -highest.fun, atol=0.01)


@pytest.mark.slow
def test_starts_under_jit():
    def fit(ys):
        return jaxpf.fit(two_peaks(-0.6), ys, KALMAN, starts=[two_peaks(1.0)], frozen=["q", "r"])

    fitted = eqx.filter_jit(fit)(PANEL[0])
    np.testing.assert_allclose(fitted.starts[0].model.a, -0.5, atol=0.01)
    assert fitted.model.a == fitted.starts[1].model.a > 1


@pytest.mark.parametrize(
    "model, settings, cause",
    [
        (M(), {"per_dataset": ["s"]}, "not a parameter"),
        (M(r=[1, 2]), {"per_dataset": ["r"]}, "each of the 3 datasets"),
        (M(), {"per_dataset": ["r"], "batched": False}, "needs batched=True"),
        (M(), {"starts": 0}, "`starts`"),
        (M(), {"starts": [jaxpf.models.LocalLevel(1, 1)]}, r"`starts\[0\]` must be a M"),
        (M(), {"max_particles": 0.5}, "`max_particles`"),
    ],
)
def test_bad_arguments(model, settings, cause):
    with pytest.raises(ValueError, match=cause):
        jaxpf.fit(model, PANEL, KALMAN, **{"batched": True} | settings)
