import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxpf
from jaxpf import distributions as dist
from tests import models
from tests.checks import KEY
from tests.faults.test_hidden_jumps import observing
from tests.models import YS, M, variant

PF = jaxpf.ParticleFilter(2000)


@pytest.mark.slow
def test_a_right_gradient_passes_with_power():
    found = jaxpf.check_gradient(M(), YS, PF, key=KEY)
    assert found.passed and found.names == ("a", "q", "r") and "agrees" in repr(found)
    assert np.all(found.detectable < 0.15)
    # The stretch is short, so its mean slope is near the exact one at its middle.
    np.testing.assert_allclose(found.slope, models.GRADIENT, atol=0.1)


def test_a_jump_is_found_and_measured():
    model = observing(lambda t, x: dist.Normal(jnp.where(x > t, 1.0, -1.0), 0.7))
    found = jaxpf.check_gradient(model, [1.2], PF, key=KEY)
    assert not found.passed and "wrong" in repr(found)
    np.testing.assert_allclose([found.gradient[0], found.slope[0]], [0, -1.0459], atol=0.03)
    with pytest.raises(ValueError, match="no consistent gradient"):
        jax.grad(PF.log_likelihood)(model, [1.2], key=KEY)


@pytest.mark.slow
def test_it_finds_what_no_reading_of_code_would():
    def transition(s, x, step):
        return dist.Normal((s.a + lax.stop_gradient(s.a)) / 2 * x, s.q)

    found = jaxpf.check_gradient(variant(transition=transition), YS, PF, key=KEY, frozen="r")
    assert found.is_wrong.tolist() == [True, False]


@pytest.mark.long
def test_an_exact_filter_with_matrices():
    found = jaxpf.check_gradient(models.plane(), models.PLANE_YS, jaxpf.KalmanFilter())
    assert found.passed and np.all(found.detectable < 0.02)


def test_too_few_particles_are_reported():
    with pytest.raises(ValueError, match="more particles"):
        jaxpf.check_gradient(M(r=0.1), YS, jaxpf.ParticleFilter(2), key=KEY)


@pytest.mark.long
def test_its_standard_error_is_honest():
    runs = [
        jaxpf.check_gradient(M(), YS, jaxpf.ParticleFilter(200), key=key, frozen=("q", "r"))
        for key in jax.random.split(KEY, 100)
    ]
    scores = [(run.gradient - run.slope) / run.standard_error for run in runs]
    assert abs(np.mean(scores)) < 0.4 and 0.72 < np.std(scores) < 1.28
