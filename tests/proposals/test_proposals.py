import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import stats

import jaxpf
from jaxpf import distributions as dist
from jaxpf.gradients import Pathwise
from jaxpf.proposals import AbstractProposal, Laplace, LocallyOptimal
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


@pytest.mark.sampled(1)
@pytest.mark.parametrize(
    "proposal, threshold, gradient",
    [
        (LocallyOptimal(), 0.5, None),
        (LocallyOptimal(auxiliary=True), 1, None),
        (Rough(), 1, None),
        (Rough(), 0.5, Pathwise()),
    ],
)
@pytest.mark.slow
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


@pytest.mark.slow
def test_the_optimal_proposal_in_a_plane():
    pf = jaxpf.ParticleFilter(2000, proposal=LocallyOptimal(auxiliary=True))
    found = checks.replicate(
        lambda key: pf.log_likelihood(models.plane(), models.PLANE_YS, key=key)
    )
    checks.assert_close(found, exact.smoothed(models.PLANE_YS, *models.PLANE)[0], 0.005)


def variance(pf, model, ys):
    return np.var(checks.replicate(lambda key: pf.log_likelihood(model, ys, key=key), 200))


@pytest.mark.slow
def test_the_optimal_proposal_pays_when_observations_are_sharp():
    model = M(r=0.1)
    _, ys = jaxpf.simulate(model, 50, key=KEY)
    guided = jaxpf.ParticleFilter(500, proposal=LocallyOptimal())
    assert variance(guided, model, ys) < variance(jaxpf.ParticleFilter(500), model, ys) / 10


def test_the_optimal_proposal_refuses_a_nonlinear_observation():
    pf = jaxpf.ParticleFilter(10, proposal=LocallyOptimal())
    with pytest.raises(ValueError, match="not linear"):
        pf.log_likelihood(jaxpf.models.NonlinearGrowth(), YS, key=KEY)


@pytest.mark.long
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


def tracker(style, zero_gap=False):
    """A position that sums a velocity, seen sharply together with it."""

    def transition(s, x, step):
        scale = s.q * jnp.where(zero_gap & (step.t == 1), 0.0, 1.0)
        mean = jnp.array(
            [x["p"] + s.a * x["v"], x["v"]] if style == "dict" else [x[0] + s.a * x[1], x[1]]
        )
        if style == "dict":
            return {"p": dist.Delta(mean[0]), "v": dist.Normal(mean[1], scale)}
        if style == "scales":
            return dist.Normal(mean, jnp.array([0, scale]))
        return dist.MultivariateNormal(mean, scale_tril=jnp.array([[0, 0], [scale, 0]]))

    start = (
        {"p": dist.Normal(), "v": dist.Normal()} if style == "dict" else dist.Normal(jnp.zeros(2))
    )
    return models.variant(
        initial=lambda s, step: start,
        transition=transition,
        observation=lambda s, x, step: dist.Normal(sum(jax.tree.leaves(x)).sum(), s.r / 3),
    )


@pytest.mark.slow
@pytest.mark.sampled(1)
@pytest.mark.parametrize(
    "style, zero_gap, proposal, gradient",
    [
        ("dict", False, LocallyOptimal(auxiliary=True), None),
        ("scales", True, LocallyOptimal(), None),
        pytest.param("factor", False, LocallyOptimal(), None, marks=pytest.mark.slow),
        pytest.param("dict", True, LocallyOptimal(), Pathwise(), marks=pytest.mark.slow),
        pytest.param("dict", False, Laplace(), Pathwise(), marks=pytest.mark.slow),
    ],
)
def test_states_with_parts_that_have_no_noise(style, zero_gap, proposal, gradient):
    def truth(a, q, r):
        # Each observation is a sum of the start's position and velocity, and of the two kicks.
        kicks = q * np.array([not zero_gap, 1])
        loadings = np.array([[1, 1, 0, 0], [1, 1 + a, 1, 0], [1, 1 + 2 * a, 1 + a, 1]]) * [
            1,
            1,
            *kicks,
        ]
        return stats.multivariate_normal.logpdf(
            YS, cov=loadings @ loadings.T + (r / 3) ** 2 * np.eye(3)
        )

    pf = jaxpf.ParticleFilter(20_000, proposal=proposal, gradient=gradient)
    found = checks.value_and_gradient(pf, tracker(style, zero_gap), YS)
    checks.assert_close(found, exact.with_gradient(truth, 0.5, 1, 1), 0.03)


def by_quadrature(likelihoods, a, q):
    """For the scalar autoregression, given each observation's likelihood as a function of x."""
    x, width = np.linspace(-9, 9, 3001, retstep=True)
    moves = stats.norm.pdf(x[None], a * x[:, None], q) * width
    return exact.forward(stats.norm.pdf(x) * width, moves, likelihoods(x))[0]


OBSERVATIONS = {
    "counts": (
        lambda s, x, step: dist.Poisson(100 * s.r * jnp.exp(x)),
        np.array([300, 2000, 90]),
        lambda y, x, r: stats.poisson.pmf(y, 100 * r * np.exp(x)),
    ),
    "heavy tails": (
        lambda s, x, step: dist.Cauchy(x, s.r / 20),
        YS,
        lambda y, x, r: stats.cauchy.pdf(y, x, r / 20),
    ),
    "two modes": (
        lambda s, x, step: dist.Normal(x**2, s.r / 3),
        YS,
        lambda y, x, r: stats.norm.pdf(y, x**2, r / 3),
    ),
}


@pytest.mark.sampled(2)
@pytest.mark.parametrize("name", OBSERVATIONS)
@pytest.mark.slow
def test_the_laplace_proposal_changes_no_answer(name):
    observation, ys, likelihood = OBSERVATIONS[name]

    def truth(a, q, r):
        return by_quadrature(lambda x: likelihood(ys[:, None], x, r), a, q)

    pf = jaxpf.ParticleFilter(10_000, proposal=Laplace())
    found = checks.value_and_gradient(pf, models.variant(observation=observation), ys)
    checks.assert_close(found, exact.with_gradient(truth, 0.5, 1, 1), 0.08)


@pytest.mark.long
def test_the_laplace_proposal_pays_for_large_counts_in_several_dimensions():
    model = models.variant(
        initial=lambda s, step: dist.Normal(jnp.zeros(3)),
        observation=lambda s, x, step: dist.Poisson(100 * jnp.exp(x)),
    )
    _, ys = jaxpf.simulate(model, 10, key=KEY)
    guided = jaxpf.ParticleFilter(200, proposal=Laplace())
    assert variance(guided, model, ys) < variance(jaxpf.ParticleFilter(200), model, ys) / 1000


@pytest.mark.slow
def test_a_subclass_may_still_build_on_the_optimal_distribution():
    class Wider(LocallyOptimal):
        def transition(self, model, x, y, step):
            optimal = super().transition(model, x, y, step)
            return dist.Normal(optimal.loc, 2 * optimal.scale)

    law = Wider().transition(M(), jnp.array(1.0), jnp.array(2.0), jaxpf.Step(jnp.array(1)))
    checks.assert_same((law.loc, law.scale), (1.25, 2**0.5))
    found = checks.value_and_gradient(jaxpf.ParticleFilter(5000, proposal=Wider()), M(), YS)
    checks.assert_close(found, models.VALUE_AND_GRADIENT, 0.02)
