import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxpf
from jaxpf import distributions as dist
from jaxpf.gradients import Pathwise
from jaxpf.proposals import AbstractProposal, LocallyOptimal
from tests import checks, exact, models
from tests.checks import KEY
from tests.models import YS, M


class Rough(AbstractProposal):
    """A poor proposal, with a look-ahead that has nothing to do with the data."""

    def initial(self, model, y, step):
        return dist.StudentT(5.0, y / 3, model.r)

    def transition(self, model, x, y, step):
        return dist.Normal(model.a * (x + y), 1.5 * model.q)

    def look_ahead(self, model, x, y, step):
        return model.a * jnp.cos(3 * x) + 7


class Learned(AbstractProposal):
    net: eqx.nn.MLP

    def transition(self, model, x, y, step):
        mean, log_scale = self.net(jnp.stack([x, y]))
        return dist.Normal(mean, jnp.exp(log_scale))


@pytest.mark.parametrize(
    "proposal, threshold, gradient",
    [
        (LocallyOptimal(), 0.5, None),
        (LocallyOptimal(auxiliary=True), 1, None),
        (Rough(), 1, None),
        (Rough(), 0.5, Pathwise()),
    ],
)
def test_a_proposal_changes_no_answer(proposal, threshold, gradient):
    pf = jaxpf.ParticleFilter(5000, proposal=proposal, ess_threshold=threshold, gradient=gradient)
    fn = jax.jit(
        jax.vmap(
            lambda ys, k: checks.flat(jax.value_and_grad(pf.log_likelihood)(M(), ys, key=k)),
            (None, 0),
        )
    )
    keys = jax.random.split(KEY, 64)
    checks.assert_close(fn(YS, keys), models.VALUE_AND_GRADIENT, 0.02)
    gap = np.array([1, np.nan, 3])
    truth = exact.with_gradient(lambda *p: exact.autoregression(gap, *p)[0], 0.5, 1, 1)
    checks.assert_close(fn(gap, keys), truth, 0.02)


def test_the_optimal_proposal_in_a_plane():
    pf = jaxpf.ParticleFilter(2000, proposal=LocallyOptimal(auxiliary=True))
    found = checks.replicate(
        lambda key: pf.log_likelihood(models.plane(), models.PLANE_YS, key=key)
    )
    checks.assert_close(found, exact.smoothed(models.PLANE_YS, *models.PLANE)[0], 0.005)


def variance(pf, model, ys):
    return np.var(checks.replicate(lambda key: pf.log_likelihood(model, ys, key=key), 200))


def test_the_optimal_proposal_pays_when_observations_are_sharp():
    model = M(r=0.1)
    _, ys = jaxpf.simulate(model, 50, key=KEY)
    guided = jaxpf.ParticleFilter(500, proposal=LocallyOptimal())
    assert variance(guided, model, ys) < variance(jaxpf.ParticleFilter(500), model, ys) / 10


def test_the_optimal_proposal_refuses_a_nonlinear_observation():
    pf = jaxpf.ParticleFilter(10, proposal=LocallyOptimal())
    with pytest.raises(ValueError, match="not linear"):
        pf.log_likelihood(jaxpf.models.NonlinearGrowth(), YS, key=KEY)


@pytest.mark.slow
def test_a_neural_proposal_can_be_trained():
    model, optimizer = M(r=0.2), optax.adam(0.02)
    _, ys = jaxpf.simulate(model, 30, key=KEY)
    weights, rest = eqx.partition(Learned(eqx.nn.MLP(2, 2, 16, 1, key=KEY)), eqx.is_array)

    def loss(weights, key, gradient):
        pf = jaxpf.ParticleFilter(32, proposal=eqx.combine(weights, rest), gradient=gradient)
        return -pf.log_likelihood(model, ys, key=key)

    def step(carry, key):
        updates, state = optimizer.update(jax.grad(loss)(carry[0], key, Pathwise(0)), carry[1])
        return (optax.apply_updates(carry[0], updates), state), None

    (trained, _), _ = jax.lax.scan(
        step, (weights, optimizer.init(weights)), jax.random.split(KEY, 500)
    )
    guided = jaxpf.ParticleFilter(32, proposal=eqx.combine(trained, rest))
    assert variance(guided, model, ys) < variance(jaxpf.ParticleFilter(32), model, ys) / 10
    with pytest.raises(ValueError, match=r"train a proposal.*Pathwise"):
        jax.grad(loss)(weights, KEY, None)
