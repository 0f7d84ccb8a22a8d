"""The twisted filter's gradient, against differences of exact log-likelihoods."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxpf
from jaxpf import distributions as dist
from jaxpf.gradients import Marginal, Pathwise
from tests import exact, models
from tests.checks import KEY, assert_close, replicate, value_and_gradient
from tests.filters.twisted import problems
from tests.filters.twisted.problems import POINT, PROBLEMS, YS, linear
from tests.models import M

PF = jaxpf.TwistedFilter(2000)
EXACT = {
    "memory": lambda: exact.with_gradient(
        lambda *point: models.second_order(YS, *point).log_likelihood, *POINT, 0.3
    ),
    "counts": lambda: exact.with_gradient(problems.population, 0.6, 8.0, 0.8),
    "timeline": lambda: exact.with_gradient(problems.diffusion, 1.0, 0.4),
}


@pytest.mark.slow
@pytest.mark.sampled(2)
@pytest.mark.parametrize(
    "name", ["density", "one draw", "parts", "memory", "counts", "timeline", "simulator"]
)
def test_it_is_consistent(name):
    model, ys, _, inputs = PROBLEMS[name]()
    pf = PF.adapt(model, ys, key=KEY, inputs=inputs)
    wanted = EXACT.get(name, lambda: exact.with_gradient(linear, *POINT))()
    assert_close(value_and_gradient(pf, model, ys, 256, inputs), wanted, 0.03)


@pytest.mark.long
@pytest.mark.parametrize("gradient", [None, Pathwise(), Marginal(1)])
def test_it_is_consistent_under_a_wrong_twist_and_in_reverse_mode(gradient):
    pf = jaxpf.TwistedFilter(5000, gradient=gradient).adapt(M(0.7, 0.8, 0.6), YS + 0.2, key=KEY)
    wanted = exact.with_gradient(linear, *POINT)
    assert_close(value_and_gradient(pf, M(*POINT), YS), wanted, 0.05)
    slopes = replicate(
        lambda key: jnp.stack(
            jax.tree.leaves(jax.grad(lambda m: pf.run(m, YS, key=key).log_likelihood)(M(*POINT)))
        )
    )
    assert_close(slopes, wanted[1:], 0.05)


@pytest.mark.long
@pytest.mark.parametrize("kind", [M, models.SimulatedM])
def test_a_call_that_learns_has_two_derivatives(kind):
    def value(a, key):
        return PF.log_likelihood(kind(a, *POINT[1:]), YS, key=key)

    found = replicate(lambda key: jnp.stack(jax.value_and_grad(jax.grad(value))(0.5, key)), 32)
    wanted = exact.with_gradient(
        lambda a: exact.with_gradient(linear, a, *POINT[1:], step=1e-4)[1], 0.5, step=1e-3
    )
    assert_close(found, wanted, 0.1)


@pytest.mark.long
def test_feedback_moves_no_draw_across_a_jump():
    """No parameter moves the threshold on the second draw, but a guide's mean would."""

    def transition(self, x, step):
        def simulate(key):
            noise = jax.random.normal(key, (2,))
            return self.a * x + self.q * noise[0] + jnp.where(noise[1] > 0, 2.0, 0.0)

        return dist.Simulator(simulate)

    def mixture(a, q, r):
        runs = [linear(a, q, r, ys - np.array([0, jump])) for jump in (0, 2)]
        return exact.mixture(np.log([0.5, 0.5]), runs)

    model, ys = models.variant(transition=transition), np.array([2.0, 3.0])
    found = value_and_gradient(PF.adapt(model, ys, key=KEY), model, ys)
    assert_close(found, exact.with_gradient(mixture, 0.5, 1.0, 1.0), 0.01)


@pytest.mark.long
def test_a_parameter_that_moves_a_jump_is_refused():
    model = models.variant(
        transition=lambda self, x, step: dist.Simulator(
            lambda key: jnp.where(jax.random.uniform(key) < self.a, 1.0, 0.0)
        )
    )
    pf, ys = PF.adapt(model, YS[:2], key=KEY), YS[:2]
    wanted = stats.norm.logpdf(ys[0], 0, 2**0.5) + np.log(stats.norm.pdf(ys[1], [0, 1]).mean())
    assert_close(replicate(lambda key: pf.log_likelihood(model, ys, key=key)), wanted, 0.01)
    with pytest.raises(ValueError, match="`a`"):
        jax.grad(pf.log_likelihood)(model, ys, key=KEY)
