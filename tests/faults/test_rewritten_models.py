"""Reading or rewriting a model's code never changes the answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, random
from scipy import stats

import jaxpf
from jaxpf import distributions as dist
from jaxpf._jax.vectorise import simplify
from tests import checks, exact, models
from tests.checks import KEY
from tests.models import YS, M, SimulatedM, variant

PF = jaxpf.ParticleFilter(2000)


class Started(M):
    x0: jax.Array = jaxpf.parameter(default=0.0)

    def initial(self, step):
        return self.transition(self.x0, step)


@pytest.mark.slow
@pytest.mark.parametrize(
    "initial", [Started.initial, lambda s, step: jaxpf.transition_from(s, s.x0, step)]
)
def test_the_gradient_in_a_start_that_the_transition_moves(initial):
    def truth(a, q, r, x0):
        return exact.smoothed([3, 2, 3], a, q**2, 1.0, r**2, q**2, a * x0)[0]

    model = type(variant(Started, initial=initial))(a=0.9)
    expected = exact.with_gradient(truth, 0.9, 1, 1, 0)
    assert abs(expected[-1] - 1.548) < 1e-3
    found = checks.value_and_gradient(jaxpf.ParticleFilter(10_000), model, [3.0, 2.0, 3.0])
    checks.assert_close(found, expected, 0.02)


class InDict(M):
    def initial(self, step):
        def simulate(key):
            x = self.transition({"x": 0.0}, step).sample(key)
            x["x"] = x["x"] + 10
            return x

        return dist.Simulator(simulate)

    def transition(self, x, step):
        return dist.Simulator(lambda key: {"x": x["x"] / 2 + random.normal(key)})

    def observation(self, x, step):
        return dist.Normal(x["x"], 1.0)


def test_a_start_that_edits_a_transitions_draw():
    values = checks.replicate(lambda key: PF.log_likelihood(InDict(), [10.0], key=key))
    checks.assert_close(values, stats.norm.logpdf(0, scale=2**0.5), 0.005)


def starting(simulate):
    return variant(initial=lambda self, step: dist.Simulator(lambda key: simulate(self, key)))


@pytest.mark.slow
def test_a_discrete_draw_is_scored_without_jit():
    model = starting(lambda self, key: 1.0 * dist.draw(dist.Bernoulli(self.a - 0.2), key))
    near, far = stats.norm.pdf([1, 2])
    with jax.disable_jit():
        found = [jax.grad(PF.log_likelihood)(model, [2.0], key=k).a for k in random.split(KEY, 8)]
    checks.assert_close(np.array(found), (near - far) / (0.3 * near + 0.7 * far), 0.04)


def test_gamma_draws_under_vmap():
    model = starting(
        lambda self, key: jax.vmap(dist.Gamma(3.0).sample)(random.split(key, 3)).mean()
    )
    checks.assert_close(
        checks.replicate(lambda k: PF.run(model, [np.nan], key=k).mean()[0]), 3, 0.005
    )


@pytest.mark.slow
def test_scores_and_faults_end_when_a_member_leaves_a_batched_loop():
    def tries(p, key):
        def draw(carry):
            count, has_won = carry
            # The probability is invalid for a member that has left.
            law = dist.Binomial(1, jnp.where(has_won, 2, p))
            return count + 1, law.sample(random.fold_in(key, count)) == 1

        return lax.while_loop(lambda carry: ~carry[1], draw, (0, False))[0]

    def truth(a, q, r):
        totals = np.arange(2, 200)
        return exact.mixture(stats.nbinom.logpmf(totals - 2, 2, a), stats.norm.logpdf(3, totals, r))

    model = starting(
        lambda s, key: 1.0 * jax.vmap(tries, (None, 0))(s.a, random.split(key, 2)).sum()
    )
    found = checks.value_and_gradient(PF, model, [3.0])
    checks.assert_close(found, exact.with_gradient(truth, 0.5, 1, 1), 0.02)


def halved_outside(self, x, step):
    step.input["u"] *= 0.5
    return dist.Normal(self.a * x + step.input["u"], self.q)


def halved_inside(self, x, step):
    def simulate(key):
        step.input["u"] *= 0.5
        return self.a * x + step.input["u"] + self.q * random.normal(key)

    return dist.Simulator(simulate)


@pytest.mark.slow
@pytest.mark.parametrize("transition", [halved_outside, halved_inside])
def test_an_input_that_is_edited_in_place(transition):
    model, inputs = variant(transition=transition), {"u": np.array([0, 0, 4.0])}
    truth = exact.with_gradient(lambda *p: exact.autoregression([1, 2, 1], *p)[0], 0.5, 1, 1)
    checks.assert_close(checks.value_and_gradient(PF, model, YS, inputs=inputs), truth, 0.02)
    xs, _ = jaxpf.simulate(type(model)(q=1e-6), 3, key=KEY, inputs=inputs)
    checks.assert_same(xs[2], xs[0] / 4 + 2, 1e-4)


def test_a_state_that_a_proposal_and_an_observation_edit():
    class Editing(jaxpf.proposals.AbstractProposal):
        def transition(self, model, x, y, step):
            x["x"] += y
            return {"x": dist.Normal(x["x"] / 2, 1.0)}

    def observation(self, x, step):
        x["x"] *= 2
        return dist.Normal(x["x"] / 2, 1.0)

    model = variant(
        initial=lambda self, step: {"x": dist.Normal()},
        transition=lambda self, x, step: {"x": dist.Normal(x["x"] / 2, 1.0)},
        observation=observation,
    )
    pf = jaxpf.ParticleFilter(2000, proposal=Editing())
    values = checks.replicate(lambda key: pf.log_likelihood(model, YS, key=key))
    checks.assert_close(values, models.LOG_LIKELIHOOD, 0.01)


def test_whole_powers_are_exact_in_a_simulator():
    def simulate(self, key):
        ten = jnp.round(10 + random.uniform(key) / 4)
        return {
            "shared": (20 * self.a) ** (7 * self.q),
            "own": ten**7.0,
            "two": (ten - 8) ** (2 * ten),
        }

    model = variant(
        initial=lambda self, step: dist.Simulator(lambda key: simulate(self, key)),
        observation=lambda self, x, step: dist.Normal(),
    )
    found = jaxpf.ParticleFilter(8).init(model, 0.0, key=KEY).filtered.particles
    assert {name: set(x.tolist()) for name, x in found.items()} == {
        "shared": {1e7},
        "own": {1e7},
        "two": {2**20},
    }


def test_a_rewrite_that_fails_leaves_the_code_to_vmap(monkeypatch):
    class Fresh(SimulatedM):
        pass

    def broken(*args):
        failures.append(args)
        raise ZeroDivisionError

    failures = []
    monkeypatch.setattr(simplify.Simplifier, "primitive", broken)
    found = checks.value_and_gradient(PF, Fresh(), YS)
    checks.assert_close(found, models.VALUE_AND_GRADIENT, 0.03)
    assert failures


@pytest.mark.parametrize("name", ["jaxpf_scored_draw", "standard_gamma", "fmax", "nan_to_num"])
def test_the_name_of_a_function_means_nothing(name):
    def step_up(u):
        return jnp.where(u > 0, 1.0, 0.0)

    step_up.__name__ = name
    model = variant(
        transition=lambda self, x, step: dist.Simulator(lambda _: x + jax.jit(step_up)(step.input))
    )
    with pytest.warns(RuntimeWarning, match="takes for a number"):
        jaxpf.ParticleFilter(8).log_likelihood(model, YS, key=KEY, inputs=[0, np.nan, 1])
