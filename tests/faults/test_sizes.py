"""A size that cannot be run is refused by its name, before any work."""

import jax
import numpy as np
import pytest

import jaxpf
from jaxpf import distributions as dist
from tests.checks import KEY

MODEL, YS = jaxpf.models.LocalLevel(1.0, 1.0), np.array([0.3, -0.2, 0.5])
KALMAN, TOO_MANY = jaxpf.KalmanFilter(), 10**10


class Field(jaxpf.StateSpaceModel):
    """A hundred million of its states take 40 TB."""

    def initial(self, step):
        return dist.Normal().expand((100_000,))

    def transition(self, x, step):
        return dist.Normal(x)

    def observation(self, x, step):
        return dist.Normal(x[0])


def sample(prior, size):
    return jaxpf.importance_sample(lambda x: x.sum(), prior, key=KEY, num_particles=size)


@pytest.mark.parametrize(
    "kind", [jaxpf.ParticleFilter, jaxpf.EnsembleKalmanFilter, jaxpf.QuasiMonteCarloFilter]
)
def test_more_particles_than_can_be_indexed(kind):
    pf, cause = kind(TOO_MANY), "`num_particles` is 10,000,000,000, which is over the limit"
    with pytest.raises(ValueError, match=cause):
        pf.log_likelihood(MODEL, YS, key=KEY)
    with pytest.raises(ValueError, match=cause):
        pf.init(MODEL, YS[0], key=KEY)
    with pytest.raises(ValueError, match=cause):
        pf.init(MODEL, YS[0], key=KEY, score=True)


@pytest.mark.parametrize(
    "name, call",
    [
        ("num_steps", lambda: jaxpf.simulate(MODEL, TOO_MANY, key=KEY)),
        ("num_particles", lambda: sample(dist.Normal(), TOO_MANY)),
        ("starts", lambda: jaxpf.fit(MODEL, YS, KALMAN, starts=10**9)),
        ("horizon", lambda: jaxpf.forecast(MODEL, YS, KALMAN, horizon=10**9)),
    ],
)
def test_a_count_beyond_its_limit(name, call):
    with pytest.raises(ValueError, match=f"`{name}` is [0-9,]+, which is over the limit"):
        call()


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="An accelerator refuses by itself.")
@pytest.mark.parametrize(
    "call",
    [
        lambda: jaxpf.ParticleFilter(10**8).log_likelihood(Field(), YS, key=KEY),
        lambda: jaxpf.simulate(Field(), 10**8, key=KEY),
        lambda: sample(dist.Normal().expand((100_000,)), 10**8),
    ],
)
def test_more_than_the_machine_holds(call):
    with pytest.raises(ValueError, match=r"at least [48]0,00.* GB, and this machine has"):
        call()


def test_a_ceiling_may_be_any_size():
    jaxpf.smoothing.FixedLag(TOO_MANY)
