"""Iterated filtering, against exact maxima."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpf
from jaxpf import distributions as dist
from tests import exact
from tests.checks import KEY
from tests.models import SecondOrder

KALMAN = jaxpf.KalmanFilter()


@pytest.mark.slow
def test_iterated_filtering_finds_the_nile_maximum():
    class Opaque(jaxpf.models.LocalLevel):
        def transition(self, x, step):
            return dist.Simulator(lambda key: jnp.round(x + self.q * jax.random.normal(key)))

    flows, start = jaxpf.datasets.nile(), Opaque(200, 30, 1000, 500)
    result = jaxpf.iterated_filtering(start, flows, jaxpf.ParticleFilter(1000), key=KEY)
    q, r = float(result.model.q), float(result.model.r)
    assert exact.smoothed(flows, 1.0, q**2, 1.0, r**2, 500.0**2, 1000)[0] > -639.7117 - 0.5
    assert result.trajectory.q.shape == result.history.shape == (100,)
    assert result.model.initial_mean == 1000


@pytest.mark.slow
def test_iterated_filtering_by_name_and_with_memory():
    _, ys = jaxpf.simulate(SecondOrder(), 200, key=KEY)
    start, pf = SecondOrder(b=-0.2), jaxpf.ParticleFilter(500)
    model = jaxpf.iterated_filtering(start, ys, pf, key=KEY, scale={"b": 0.02}).model
    profile = jax.vmap(lambda b: KALMAN.log_likelihood(SecondOrder(b=b), ys))
    assert (model.a, model.q) == (0.5, 1)
    assert profile(model.b[None])[0] > profile(np.linspace(0, 0.5, 51)).max() - 0.5
