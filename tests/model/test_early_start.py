"""A filter starts one step early only where the model declares it, and guesses nothing."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxpf
from jaxpf import distributions as dist
from jaxpf._model.early_start import law_before_start
from tests import checks, exact
from tests.checks import KEY
from tests.models import YS, M, SimulatedM, variant


def drawn(s):
    def simulate(key):
        first, second = jax.random.split(key)
        return s.r * jax.random.normal(first) + dist.draw(dist.Bernoulli(s.a), second)

    return dist.Simulator(simulate)


def declared(s, step):
    return jaxpf.transition_from(s, drawn(s), step)


def undeclared(s, step, after=lambda x: x):
    def simulate(key):
        first, second = jax.random.split(key)
        return after(s.transition(drawn(s).sample(first), step).sample(second))

    return dist.Simulator(simulate)


def with_other_input(s, step):
    step.input["u"] *= 2
    return jaxpf.transition_from(s, 1.0, step)


@pytest.mark.parametrize(
    "base, initial, is_early",
    [
        (SimulatedM, lambda s, step: jaxpf.transition_from(s, 1.0, step), True),
        (SimulatedM, declared, True),
        (SimulatedM, undeclared, False),
        (SimulatedM, lambda s, step: s.transition(1.0, step), False),
        (
            SimulatedM,
            lambda s, step: dist.Simulator(lambda k: abs(declared(s, step).sample(k))),
            False,
        ),
        (SimulatedM, lambda s, step: jaxpf.transition_from(s, 1.0, jaxpf.Step(step.t - 1)), False),
        (SimulatedM, lambda s, step: jaxpf.transition_from(SimulatedM(a=0.1), 1.0, step), False),
        (SimulatedM, with_other_input, False),
        (M, lambda s, step: jaxpf.transition_from(s, 1.0, jaxpf.Step(step.t)), False),
    ],
)
def test_which_starts_are_early(base, initial, is_early):
    step = jaxpf.Step(jnp.array(0), {"u": jnp.array(1.0)} if base is SimulatedM else None)
    assert (law_before_start(variant(base, initial=initial), step) is not None) == is_early


def test_the_earlier_state_is_like_any_other():
    model = variant(SimulatedM, initial=lambda s, step: jaxpf.transition_from(s, 1, step))
    with pytest.raises(ValueError, match="same structure, shape and dtype"):
        jaxpf.ParticleFilter(8).log_likelihood(model, YS, key=KEY)


@pytest.mark.slow
@pytest.mark.parametrize("initial", [declared, undeclared])
def test_the_start_keeps_its_law_and_its_gradient(initial):
    def truth(a, q, r):
        loadings = np.tril(a ** np.maximum(np.subtract.outer(range(4), range(4)), 0))[1:]
        scaled = loadings * [r, q, q, q]
        law = stats.multivariate_normal(cov=scaled @ scaled.T + r**2 * np.eye(3))
        return exact.mixture(
            np.log([1 - a, a]), [law.logpdf(YS - c * loadings[:, 0]) for c in (0, 1)]
        )

    model, pf = variant(SimulatedM, initial=initial), jaxpf.ParticleFilter(10_000)
    checks.assert_close(
        checks.value_and_gradient(pf, model, YS), exact.with_gradient(truth, 0.5, 1, 1), 0.02
    )
    state = pf.step(model, pf.init(model, YS[0], key=KEY), YS[1])
    checks.assert_same(state, pf.run(model, YS[:2], key=KEY).state)
