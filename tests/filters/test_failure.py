"""Bad input raises an error that names the cause, and a failed run is loud and contained."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxpf
from jaxpf import distributions as dist
from tests import checks, exact
from tests.checks import KEY
from tests.models import YS, Bounded, M, variant

PF = jaxpf.ParticleFilter(100)
FILTERS = [PF, jaxpf.KalmanFilter(), jaxpf.EnsembleKalmanFilter(20)]


@pytest.mark.parametrize("pf", FILTERS)
@pytest.mark.parametrize(
    "model, ys, error, cause",
    [
        (M(), np.ones((4, 3)), ValueError, r"shape \(\), but each observation has shape \(3,\)"),
        (M(), np.ones((4, 1)), ValueError, r"has shape \(1,\)"),
        (M(), {"y": YS}, ValueError, "each observation"),
        (M(), [], ValueError, "empty"),
        (M, YS, TypeError, "instance"),
        (
            variant(observation=lambda s, x, step: dist.Normal(x * jnp.ones(3))),
            YS,
            ValueError,
            "shape",
        ),
        (
            variant(transition=lambda s, x, step: dist.Normal(x * jnp.ones(2))),
            YS,
            ValueError,
            "turns it into",
        ),
        (variant(transition=lambda s, x, step: x), YS, TypeError, "must return a distribution"),
    ],
)
def test_malformed_problems(pf, model, ys, error, cause):
    with pytest.raises(error, match=cause):
        pf.log_likelihood(model, ys, key=KEY)


def test_a_changing_dtype():
    with pytest.raises(ValueError, match=r"float32\[\].*int32\[\]"):
        PF.log_likelihood(variant(transition=lambda s, x, step: dist.Poisson(1.0)), YS, key=KEY)


def test_a_missing_method():
    class Incomplete(jaxpf.StateSpaceModel):
        initial, transition = M.initial, M.transition

    with pytest.raises(TypeError, match="observation"):
        Incomplete()


@pytest.mark.parametrize(
    "settings, cause",
    [
        ({"num_particles": 0}, "num_particles"),
        ({"num_particles": 1e3}, "integer"),
        ({"num_particles": 9, "ess_threshold": 500}, "fraction"),
        ({"num_particles": 9, "resampler": "systematic"}, "resampler"),
        ({"num_particles": 10**6, "gradient": jaxpf.gradients.Marginal(10**6)}, "4,000.0 GB"),
    ],
)
def test_bad_settings(settings, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        jaxpf.ParticleFilter(**settings)


def test_a_history_that_cannot_fit():
    pf, ys = jaxpf.ParticleFilter(10**7), np.zeros(10**4)
    with pytest.raises(ValueError, match=r"800.0 GB.*summary="):
        pf.run(M(), ys, key=KEY)
    with pytest.raises(ValueError, match="GB"):
        jaxpf.smooth(M(), ys, pf, key=KEY)


@pytest.mark.slow
def test_no_survivor():
    with pytest.warns(RuntimeWarning, match="step 1.*more particles"):
        result = PF.run(Bounded(), [0.5, 5.0, 0.5], key=KEY)
    assert result.log_likelihood == -np.inf
    assert result.failed_at == 1
    assert np.isfinite(result.mean()[0])
    assert np.isnan(result.mean()[1:]).all()


@pytest.mark.parametrize(
    "method",
    [
        {"observation": lambda s, x, step: dist.Normal(jnp.sqrt(x + 5 * (step.t == 0)))},
        {"transition": lambda s, x, step: dist.Normal(jnp.log(x))},
        {
            "transition": lambda s, x, step: dist.Simulator(
                lambda k: 1.0 * dist.Poisson(x).sample(k)
            )
        },
        {"observation": lambda s, x, step: dist.Bernoulli(0.5 + x * step.t)},
    ],
)
@pytest.mark.slow
def test_a_nan_in_some_particles_is_never_a_number(method):
    with pytest.warns(RuntimeWarning, match="step 1.*NaN"):
        assert np.isnan(PF.log_likelihood(variant(**method), [1, 1, 1], key=KEY))


@pytest.mark.parametrize("pf", FILTERS)
def test_a_traced_parameter_outside_its_constraint_gives_nan(pf):
    assert np.isnan(jax.jit(lambda q: pf.log_likelihood(M(q=q), YS, key=KEY))(-1.0))


@pytest.mark.sampled(1)
@pytest.mark.parametrize("through_run", [False, True])
@pytest.mark.slow
def test_a_failed_dataset_spoils_no_other(through_run):
    inputs = np.array([[0.0, 0, 0], [0, np.nan, 0], [0, 1e30, 0]])

    def one(model, inputs):
        if through_run:
            return PF.run(model, YS, key=KEY, inputs=inputs).log_likelihood
        return PF.log_likelihood(model, YS, key=KEY, inputs=inputs)

    def total(model, inputs):
        values = jax.vmap(one, (None, 0))(model, inputs)
        return jnp.sum(jnp.where(jnp.isfinite(values), values, 0)), values

    fn = jax.value_and_grad(total, has_aux=True)
    (value, values), gradient = fn(M(), inputs)
    assert not np.isfinite(values[1:]).any()
    (sound_value, _), sound_gradient = fn(M(), np.zeros((3, 3)))
    checks.assert_same(
        3 * checks.flat((value, gradient)), checks.flat((sound_value, sound_gradient))
    )


def test_an_indicator_likelihood():
    class Positive:
        def __init__(self, x):
            self.x = x

        def log_prob(self, y):
            return jnp.where(self.x > 0, 0.0, -jnp.inf)

    model, pf = variant(observation=lambda s, x, step: Positive(x)), jaxpf.ParticleFilter(5000)
    checks.assert_close(
        checks.replicate(lambda k: pf.log_likelihood(model, [1], key=k)), -0.69315, 0.003
    )


@pytest.mark.sampled(1)
@pytest.mark.parametrize("through_run", [False, True])
@pytest.mark.slow
def test_a_nan_derivative_at_zero_weight_does_no_harm(through_run):
    class Root:
        """Its derivative is NaN wherever it is zero."""

        def __init__(self, x, r):
            self.x, self.r = x, r

        def log_prob(self, y):
            return jnp.where(self.x > 0, -jnp.sqrt(self.r * self.x), -jnp.inf)

    def quadrature(a, q, r):
        grid, width = np.linspace(0, 3, 1001)[1:] - 0.0015, 0.003
        x, mass = grid**2, 2 * grid * width * np.exp(-np.sqrt(r) * grid)
        return np.log(
            (stats.norm.pdf(x) * mass) @ stats.norm.pdf(x[None], a * x[:, None], q) @ mass
        )

    model, pf = variant(observation=lambda s, x, step: Root(x, s.r)), jaxpf.ParticleFilter(5000)

    def log_likelihood(model, key):
        if through_run:
            return pf.run(model, [1, 1], key=key).log_likelihood
        return pf.log_likelihood(model, [1, 1], key=key)

    found = checks.replicate(
        lambda key: checks.flat(jax.value_and_grad(log_likelihood)(model, key))
    )
    checks.assert_close(found, exact.with_gradient(quadrature, 0.5, 1, 1), 0.01)
