"""What a transported cloud keeps, and what a smoother's draws are."""

import warnings

import jax
import numpy as np
import pytest
from scipy import special

import jaxpf
from jaxpf.resampling import OptimalTransport
from jaxpf.smoothing import FixedLag
from tests.checks import KEY
from tests.models import YS, M


@pytest.mark.parametrize("resampler", [OptimalTransport(), OptimalTransport(0.01, 2)])
def test_optimal_transport_keeps_the_mean_and_the_range(resampler):
    points = np.random.default_rng(0).exponential(size=(200, 1))
    log_weights = special.log_softmax(-0.5 * (points[:, 0] - 3) ** 2)
    moved, _ = jax.jit(resampler.transport)(KEY, points, log_weights)
    np.testing.assert_allclose(moved.mean(0), np.exp(log_weights) @ points, rtol=1e-5)
    assert points.min() <= moved.min() <= moved.max() <= points.max() * (1 + 1e-5)


@pytest.mark.slow
def test_draws_at_a_fixed_lag_are_not_passed_off_as_paths():
    def draw(lag):
        pf = jaxpf.ParticleFilter(20)
        return jaxpf.smooth(M(), YS, pf, key=KEY, method=FixedLag(lag)).draw(5, key=KEY)

    with pytest.warns(RuntimeWarning, match="not paths.*BackwardSampling"):
        assert draw(1).shape == (3, 5)
    with warnings.catch_warnings(action="error"):
        draw(2)
