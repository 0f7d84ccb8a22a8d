"""To the filters that read means and covariances, a masked observation is a missing one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpf
from jaxpf import distributions as dist
from tests import checks, exact
from tests.checks import KEY
from tests.models import M, variant

slow = pytest.mark.slow
KALMAN, EXTENDED = jaxpf.KalmanFilter(), jaxpf.ExtendedKalmanFilter()
SEEN = np.array([[True, False], [False, False], [True, True], [False, True]])
YS = np.where(SEEN, [[1.2, 0], [0, 0], [0.4, 0.9], [0, -0.5]], -99)


def twice(s, x):
    return dist.Normal(x * jnp.ones(2), s.r)


MASKED = {
    "plain": lambda s, x, step: twice(s, x).mask(step.input),
    "as an event": lambda s, x, step: twice(s, x).mask(step.input).to_event(1),
    "expanded": lambda s, x, step: dist.Normal(x, s.r).expand((2,)).mask(step.input),
    "twice over": lambda s, x, step: twice(s, x).mask(step.input).mask(jnp.ones(2, bool)),
}


def walk(observation):
    return variant(transition=lambda s, x, step: dist.Normal(s.a * x, s.q), observation=observation)


def truth(a=0.5, q=1.0, r=1.0):
    ys = np.where(SEEN, YS, np.nan)
    return exact.smoothed(ys, a, q**2, np.ones((2, 1)), r**2 * np.eye(2), 1.0)


GRADIENT = exact.with_gradient(lambda *p: truth(*p).log_likelihood, 0.5, 1, 1)


@pytest.mark.parametrize("pf", [KALMAN, EXTENDED, jaxpf.EnsembleKalmanFilter(5000)])
def test_one_reading_of_two(pf):
    mask = np.array([True, False])
    model = walk(lambda s, x, step: dist.Normal(x * jnp.ones(2), 0.7).mask(mask))
    found = checks.replicate(lambda key: pf.log_likelihood(model, [[1.2, -99]], key=key))
    checks.assert_close(found, exact.smoothed([1.2], 1, 1, 1, 0.49, 1).log_likelihood, 0.005)


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[slow] * (name != "as an event")) for name in MASKED]
)
def test_the_smoother_with_a_mask_from_the_inputs(name):
    law = jaxpf.smooth(walk(MASKED[name]), YS, EXTENDED, inputs=SEEN)
    found = law.log_likelihood, law.mean()[:, None], law.variance()[:, None]
    checks.assert_same(found, tuple(truth()))


@pytest.mark.sampled(1)
@slow
@pytest.mark.parametrize("pf", [KALMAN, jaxpf.EnsembleKalmanFilter(5000)])
def test_gradients(pf):
    found = checks.value_and_gradient(pf, walk(MASKED["plain"]), YS, inputs=SEEN)
    checks.assert_close(found, GRADIENT, 0.01)


@slow
def test_a_multivariate_normal_is_masked_as_a_whole():
    def observation(s, x, step):
        return dist.MultivariateNormal(x * jnp.ones(2), jnp.eye(2) + 1).mask(step.t == 2)

    ys = np.where(np.arange(4)[:, None] == 2, YS, np.nan)
    expected = exact.smoothed(ys, 0.5, 1, np.ones((2, 1)), np.eye(2) + 1, 1).log_likelihood
    checks.assert_same(KALMAN.log_likelihood(walk(observation), YS), expected)


@pytest.mark.long
def test_the_kalman_filter_inside_each_particle():
    model = variant(
        initial=lambda s, step: {"coin": dist.Bernoulli(0.5), "z": M.initial(s, step)},
        transition=lambda s, x, step: {
            "coin": dist.Bernoulli(0.5),
            "z": dist.Normal(s.a * x["z"], s.q),
        },
        observation=lambda s, x, step: MASKED["plain"](s, x["z"], step),
    )
    pf = jaxpf.RaoBlackwellisedFilter(4, linear="z")
    found = jax.value_and_grad(pf.log_likelihood)(model, YS, key=KEY, inputs=SEEN)
    checks.assert_same(checks.flat(found), GRADIENT)


def test_a_mask_that_reads_the_state_is_not_linear():
    with pytest.raises(ValueError, match=r"mask of Variant\.observation depends on the state"):
        KALMAN.log_likelihood(walk(lambda s, x, step: twice(s, x).mask(x > 0)), YS)
