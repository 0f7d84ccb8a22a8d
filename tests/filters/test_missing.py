import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpf
from jaxpf import distributions as dist
from tests import checks, exact, models
from tests.checks import KEY
from tests.models import PLANE, PLANE_YS, YS, M, variant

PF = jaxpf.ParticleFilter(5000)
PAIRS = np.array([[1.0, np.nan], [np.nan, np.nan], [2.0, 1.0], [np.nan, 0.0]])


@pytest.mark.slow
@pytest.mark.parametrize(
    "observation, ys",
    [
        (lambda s, x, step: dist.Normal(x, s.r).expand((2,)).to_event(1), PAIRS),
        (
            lambda s, x, step: {"a": dist.Normal(x, s.r), "b": dist.Normal(x, s.r)},
            dict(zip("ab", PAIRS.T, strict=True)),
        ),
    ],
)
def test_independent_components_drop_out_one_by_one(observation, ys):
    def truth(a, q, r):
        return exact.smoothed(PAIRS, a, q**2, np.ones((2, 1)), r**2 * np.eye(2), 1.0)[0]

    found = checks.value_and_gradient(PF, variant(observation=observation), ys)
    checks.assert_close(found, exact.with_gradient(truth, 0.5, 1, 1), 0.01)


@pytest.mark.long
def test_a_multivariate_normal_is_marginalised():
    def log_likelihood(c, key):
        noise = jnp.array([[0.8, c], [c, 0.6]])
        model = jaxpf.models.LinearGaussian(*PLANE[:3], noise, jnp.zeros(2), PLANE[4])
        return PF.log_likelihood(model, PLANE_YS, key=key)

    def truth(c):
        return exact.smoothed(PLANE_YS, *PLANE[:3], np.array([[0.8, c], [c, 0.6]]), PLANE[4])[0]

    found = checks.replicate(lambda key: jnp.stack(jax.value_and_grad(log_likelihood)(0.3, key)))
    checks.assert_close(found, exact.with_gradient(truth, 0.3), 0.01)


def test_any_other_joint_law_is_reported():
    joint = variant(
        observation=lambda s, x, step: dist.MultivariateStudentT(4.0, x * jnp.ones(2), jnp.eye(2))
    )
    with pytest.raises(ValueError, match="step 0 is partly missing"):
        PF.log_likelihood(joint, PAIRS, key=KEY)


@pytest.mark.sampled(1)
@pytest.mark.parametrize(
    "pf", [jaxpf.ParticleFilter(200), jaxpf.KalmanFilter(), jaxpf.EnsembleKalmanFilter(50)]
)
@pytest.mark.parametrize("through_run", [False, True])
@pytest.mark.slow
def test_padding_changes_nothing(pf, through_run):
    class Driven(M):
        def transition(self, x, step):
            return dist.Normal(self.a * x * step.input, self.q * jnp.sqrt(step.input))

    @jax.jit
    @jax.value_and_grad
    def fn(model, ys, inputs):
        if through_run:
            return pf.run(model, ys, key=KEY, inputs=inputs).log_likelihood
        return pf.log_likelihood(model, ys, key=KEY, inputs=inputs)

    plain = fn(Driven(), YS, np.ones(3))
    for filler in (1.0, 0.0, np.nan):
        padded = fn(Driven(), np.r_[YS, [np.nan] * 3], np.r_[np.ones(3), [filler] * 3])
        checks.assert_same(padded, plain)


def test_pad():
    ys, inputs = jaxpf.pad([[1, 2, 3], [4]], inputs=[[0.1, 0.2, 0.3], [0.5]])
    np.testing.assert_array_equal(ys, [[1, 2, 3], [4, np.nan, np.nan]])
    np.testing.assert_allclose(inputs, [[0.1, 0.2, 0.3], [0.5, 0.5, 0.5]])
    with pytest.raises(ValueError, match="more than their length"):
        jaxpf.pad([YS, models.PLANE_YS])
