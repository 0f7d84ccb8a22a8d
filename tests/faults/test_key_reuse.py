"""JAX's check for reused keys passes a right model, and still catches a wrong one."""

import jax
import jax.numpy as jnp
import pytest

import jaxpf
from jaxpf import distributions as dist
from tests import checks
from tests.models import YS, M, variant

PF = jaxpf.ParticleFilter(10)
slow = pytest.mark.slow


class Substeps(M):
    def transition(self, x, step):
        def substep(x, key):
            return self.a * x + self.q * jax.random.normal(key), None

        return dist.Simulator(lambda key: jax.lax.scan(substep, x, jax.random.split(key, 2))[0])


def gradient(key):
    return jax.grad(PF.log_likelihood)(Substeps(), YS, key=key)


def importance(key):
    sample = jaxpf.WeightedSample(jnp.linspace(-1, 1, 4), jnp.log(jnp.full(4, 0.25)))
    proposal = jaxpf.proposals.KernelDensity(sample)
    return jaxpf.importance_sample(
        jnp.cos, dist.Normal(), key=key, num_particles=200, proposal=proposal
    )


@pytest.mark.sampled(1)
@pytest.mark.parametrize(
    "call",
    [
        lambda key: PF.run(M(), YS, key=key).mean(),
        lambda key: jaxpf.simulate(Substeps(), 3, key=key),
        jax.jit(lambda key: jaxpf.forecast(Substeps(), YS, PF, key=key, horizon=2)),
        lambda key: dist.NegativeBinomial(3.0, 2.0).sample(key),
        pytest.param(gradient, marks=slow),
        pytest.param(jax.jit(gradient), marks=slow),
        pytest.param(importance, marks=slow),
        pytest.param(lambda key: jaxpf.smooth(M(), YS, PF, key=key).mean(), marks=slow),
        pytest.param(lambda key: jaxpf.diagnose(Substeps(), YS, PF, key=key), marks=slow),
    ],
)
def test_the_check_changes_nothing(call):
    with jax.debug_key_reuse(True):
        checked = call(jax.random.key(0))
    checks.assert_same(checked, call(jax.random.key(0)))


def test_a_simulator_that_reuses_its_key_is_caught():
    def transition(self, x, step):
        return dist.Simulator(lambda key: jax.random.normal(key) + jax.random.uniform(key))

    with jax.debug_key_reuse(True), pytest.raises(jax.errors.KeyReuseError):
        PF.log_likelihood(variant(transition=transition), YS, key=jax.random.key(0))
