"""A filter starts one step early only where that is the model's own start."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxpf
from jaxpf import distributions as dist
from jaxpf._model.lead_in import lead_in
from tests import checks, exact
from tests.checks import KEY
from tests.models import YS, SimulatedM, variant


def drawn_start(s, step, after=lambda x: x):
    def simulate(key):
        first, second, third = jax.random.split(key, 3)
        start = s.r * jax.random.normal(first) + dist.draw(dist.Bernoulli(s.a), third)
        return after(s.transition(start, step).sample(second))

    return dist.Simulator(simulate)


def burned_in(s, step):
    def move(x, key):
        return s.transition(x, step).sample(key), None

    return dist.Simulator(lambda key: jax.lax.scan(move, 0.0, jax.random.split(key, 5))[0])


@pytest.mark.parametrize(
    "initial, is_found",
    [
        (lambda s, step: s.transition(1.0, step), True),
        (drawn_start, True),
        (lambda s, step: drawn_start(s, step, jnp.abs), False),
        (lambda s, step: s.transition(1, step), False),
        (lambda s, step: s.transition(1.0, jaxpf.Step(step.t - 1)), False),
        (lambda s, step: SimulatedM(a=0.1).transition(1.0, step), False),
        (burned_in, False),
    ],
)
def test_which_starts_are_found(initial, is_found):
    found = lead_in(variant(SimulatedM, initial=initial), jaxpf.Step(jnp.array(0)))
    assert (found is not None) == is_found


@pytest.mark.slow
def test_the_start_keeps_its_law_and_its_gradient():
    def truth(a, q, r):
        loadings = np.tril(a ** np.maximum(np.subtract.outer(range(4), range(4)), 0))[1:]
        scaled = loadings * [r, q, q, q]
        law = stats.multivariate_normal(cov=scaled @ scaled.T + r**2 * np.eye(3))
        return exact.mixture(
            np.log([1 - a, a]), [law.logpdf(YS - c * loadings[:, 0]) for c in (0, 1)]
        )

    model, pf = variant(SimulatedM, initial=drawn_start), jaxpf.ParticleFilter(10_000)
    checks.assert_close(
        checks.value_and_gradient(pf, model, YS), exact.with_gradient(truth, 0.5, 1, 1), 0.02
    )
    state = pf.step(model, pf.init(model, YS[0], key=KEY), YS[1])
    checks.assert_same(state, pf.run(model, YS[:2], key=KEY).state)
