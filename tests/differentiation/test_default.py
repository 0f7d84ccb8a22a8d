"""The default gradient is consistent for each kind of model, or refuses."""

import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxpf
from jaxpf import distributions as dist
from jaxpf.gradients import Marginal, Windowed
from tests import checks, exact, models
from tests.checks import KEY
from tests.models import YS, M, variant

PF = jaxpf.ParticleFilter(10_000, ess_threshold=1)


def check(model, truth, estimator, ys=YS, max_standard_error=0.02):
    point = np.asarray(checks.flat(model), float)
    found = checks.value_and_gradient(PF, model, ys)
    checks.assert_close(found, exact.with_gradient(truth, *point), max_standard_error)
    assert eqx.filter_eval_shape(PF.run, model, ys, key=KEY).gradient == estimator


@pytest.mark.slow
def test_a_simulator():
    check(models.SimulatedM(), lambda *p: exact.autoregression(YS, *p)[0], Windowed(1))


@pytest.mark.slow
def test_memory():
    ys = np.array([1.0, 2.0, np.nan, 0.5, -1.0])
    check(models.SecondOrder(), lambda *p: models.second_order(ys, *p)[0], Windowed(1), ys)


@pytest.mark.slow
def test_a_discrete_state():
    model = variant(
        initial=lambda s, step: dist.Bernoulli(s.a),
        transition=lambda s, x, step: dist.Categorical(logits=s.q * (jnp.arange(2) == x)),
        observation=lambda s, x, step: dist.Normal(2.0 * x, s.r),
    )

    def truth(a, q, r):
        moves = np.exp(q * np.eye(2)) / (1 + np.exp(q))
        return exact.forward(np.array([1 - a, a]), moves, stats.norm.pdf(YS[:, None], [0, 2], r))[0]

    check(model, truth, Marginal(2))


def integrated(a, q, r):
    matrices = np.array([[1, a], [0, 1]]), np.diag([0, q**2]), np.array([[1.0, 0]]), r**2
    return exact.smoothed(YS, *matrices, np.eye(2))[0]


@pytest.mark.slow
def test_a_deterministic_part():
    model = variant(
        initial=lambda s, step: (dist.Normal(), dist.Normal()),
        transition=lambda s, x, step: (dist.Delta(x[0] + s.a * x[1]), dist.Normal(x[1], s.q)),
        observation=lambda s, x, step: dist.Normal(x[0], s.r),
    )
    check(model, integrated, Windowed(1))


@pytest.mark.sampled(1)
@pytest.mark.parametrize("family", ["Normal", "MultivariateNormal"])
@pytest.mark.slow
def test_a_singular_gaussian(family):
    def transition(s, x, step):
        mean, scale = jnp.array([x[0] + s.a * x[1], x[1]]), jnp.array([0, s.q])
        if family == "Normal":
            return dist.Normal(mean, scale)
        return dist.MultivariateNormal(mean, scale_tril=jnp.diag(scale))

    model = variant(
        initial=lambda s, step: dist.Normal(jnp.zeros(2)),
        transition=transition,
        observation=lambda s, x, step: dist.Normal(x[0], s.r),
    )
    check(model, integrated, Windowed(2))


def test_a_support_that_moves():
    model = variant(transition=lambda s, x, step: dist.Uniform(s.a * x - s.q, s.a * x + s.q))

    def truth(a, q, r):
        x = np.linspace(-8, 8, 4001)
        second = np.diff(stats.norm.cdf([a * x - q, a * x + q], 2, r), axis=0)[0] / (2 * q)
        return np.log(np.trapezoid(stats.norm.pdf(x) * stats.norm.pdf(1, x, r) * second, x))

    check(model, truth, Windowed(1), YS[:2])


@pytest.mark.slow
def test_a_pytree_that_mixes_every_kind():
    def transition(s, x, step):
        return {
            "coin": dist.Bernoulli(s.a),
            "walk": dist.Normal(x["walk"] + x["coin"], s.q),
            "lag": dist.Delta(s.a * x["walk"]),
            "noise": dist.Simulator(lambda key: s.q * jax.random.normal(key)),
        }

    model = variant(
        initial=lambda s, step: transition(s, {"walk": 0.0, "coin": 0}, step),
        transition=transition,
        observation=lambda s, x, step: dist.Normal(x["walk"] + x["lag"] + x["noise"], s.r),
    )

    def truth(a, q, r):
        walk = (np.eye(3) + a * np.eye(3, k=-1)) @ np.tri(3)
        law = stats.multivariate_normal(cov=q**2 * walk @ walk.T + (q**2 + r**2) * np.eye(3))
        coins = np.array(list(itertools.product([0], [0, 1], [0, 1])))
        return exact.mixture(
            stats.bernoulli.logpmf(coins[:, 1:], a).sum(1), law.logpdf(YS - coins @ walk.T)
        )

    check(model, truth, Windowed(1))


@pytest.mark.long
def test_binomial_substeps_inside_a_simulator():
    cases, states = np.array([1, 2, 0]), list(itertools.product(range(7), repeat=3))
    states = [s for s in states if s[0] + s[1] <= 6 and s[0] + s[2] <= 6]
    position = {state: i for i, state in enumerate(states)}

    def truth(beta, gamma, reporting, concentration):
        substep, reset = np.zeros((2, len(states), len(states)))
        for i, (s, infected, c) in enumerate(states):
            reset[i, position[s, infected, 0]] = 1
            new = stats.binom.pmf(range(s + 1), s, -np.expm1(-beta * infected / 12))
            gone = stats.binom.pmf(range(infected + 1), infected, -np.expm1(-gamma / 2))
            for j, k in itertools.product(range(s + 1), range(infected + 1)):
                substep[i, position[s - j, infected + j - k, c + j]] += new[j] * gone[k]
        day, means = reset @ substep @ substep, reporting * np.array(states)[:, 2]
        likelihoods = stats.nbinom.pmf(
            cases[:, None], concentration, concentration / (concentration + means)
        )
        return exact.forward(day[position[4, 2, 0]], day, likelihoods)[0]

    model = jaxpf.models.SIR(1.0, 0.5, population=6, initial_infected=2, num_substeps=2)
    check(model, truth, Windowed(1), cases)


@pytest.mark.slow
def test_any_discrete_draw_inside_loops_and_branches():
    def transition(s, x, step):
        def toss(i, carry):
            key = jax.random.fold_in(carry[1], i)
            heads = jax.lax.cond(i > 0, lambda: dist.draw(dist.Bernoulli(s.a), key), lambda: 0)
            return carry[0] + heads, carry[1]

        return dist.Simulator(lambda key: jax.lax.fori_loop(0, 3, toss, (x, key))[0])

    def truth(a, q, r):
        law, heads = stats.multivariate_normal(cov=1 + r**2 * np.eye(2)), np.arange(3)
        return exact.mixture(
            stats.binom.logpmf(heads, 2, a), [law.logpdf([1, 2 - h]) for h in heads]
        )

    check(variant(transition=transition), truth, Windowed(1), YS[:2])


class Coin(jaxpf.StateSpaceModel):
    p: jax.Array = jaxpf.parameter()

    def initial(self, step):
        return dist.Bernoulli(self.p)

    def transition(self, x, step):
        return dist.Delta(x)

    def observation(self, x, step):
        return dist.Bernoulli(jnp.where(x == 1, 0.9, 0.2))


class SwitchedRate(Coin):
    def initial(self, step):
        return dist.Bernoulli(0.5)

    def observation(self, x, step):
        return dist.Poisson(self.p * x)


def test_the_bernoulli_traps():
    checks.assert_close(checks.value_and_gradient(PF, Coin(0.3), [1]), [-0.89160, 1.70732], 0.005)
    checks.assert_close(
        checks.value_and_gradient(PF, SwitchedRate(1), [0]), [-0.37989, -0.26894], 0.005
    )


def simulator(fn):
    return {"transition": lambda s, x, step: dist.Simulator(lambda key: fn(s, x, key))}


@pytest.mark.sampled(7)
@pytest.mark.parametrize(
    "method",
    [
        simulator(lambda s, x, key: x + jax.random.bernoulli(key, s.a)),
        simulator(lambda s, x, key: x + jax.random.poisson(key, s.q)),
        simulator(lambda s, x, key: x + jax.random.binomial(key, 5, s.a)),
        simulator(lambda s, x, key: x + jax.random.categorical(key, jnp.array([s.a, 0]))),
        simulator(lambda s, x, key: x + dist.Bernoulli(s.a).sample(key)),
        simulator(lambda s, x, key: jnp.where(jax.random.uniform(key) < s.a, x, -x)),
        simulator(lambda s, x, key: jnp.round(x + s.q * jax.random.normal(key))),
        {"observation": lambda s, x, step: dist.Uniform(x - 5 * s.r, x + 5 * s.r)},
        {"observation": lambda s, x, step: dist.Normal(jnp.where(x > s.a, 1.0, 0.0))},
    ],
)
def test_a_hidden_jump_is_refused(method):
    model, pf = variant(**method), jaxpf.ParticleFilter(10)
    assert eqx.filter_eval_shape(pf.run, model, YS, key=KEY).gradient is None
    with pytest.raises(ValueError, match="no consistent gradient"):
        jax.eval_shape(lambda: jax.grad(pf.log_likelihood)(model, YS, key=KEY))


@pytest.mark.parametrize(
    "method",
    [
        simulator(lambda s, x, key: s.a * x + jax.random.bernoulli(key, 0.3)),
        simulator(lambda s, x, key: jax.nn.relu(s.a * x) + s.q * jax.random.t(key, 4.0)),
        simulator(lambda s, x, key: jnp.clip(x, -s.q, s.q) + jax.random.gamma(key, s.q)),
        simulator(lambda s, x, key: jax.nn.gelu(s.a * x) + jax.nn.softplus(x) + jnp.abs(x)),
        {"transition": lambda s, x, step: dist.Normal(jnp.where(x > 0, s.a, -s.a))},
        simulator(lambda s, x, key: jax.scipy.special.ndtr(s.a * x + jax.random.normal(key))),
        {"transition": lambda s, x, step: dist.TruncatedNormal(s.a * x, s.q, low=0.0)},
    ],
)
def test_continuous_code_is_not_refused(method):
    gradient = jax.grad(jaxpf.ParticleFilter(10).log_likelihood)
    assert jax.eval_shape(lambda: gradient(variant(**method), YS, key=KEY)).a.shape == ()


def test_an_explicit_choice_that_cannot_work_is_refused():
    pf = jaxpf.ParticleFilter(10, gradient=Marginal(2))
    for model, cause in (
        (models.SimulatedM(), "no density"),
        (models.SecondOrder(), "state_memory"),
    ):
        with pytest.raises(ValueError, match=cause):
            jax.eval_shape(lambda model=model: jax.grad(pf.log_likelihood)(model, YS, key=KEY))


@pytest.mark.slow
def test_a_value_that_the_model_closes_over():
    def log_likelihood(a, key):
        model = variant(M, transition=lambda s, x, step: dist.Normal(a * x, s.q))
        return PF.log_likelihood(model, YS, key=key)

    checks.assert_close(checks.replicate(lambda k: jax.grad(log_likelihood)(0.5, k)), 2.26264, 0.01)
