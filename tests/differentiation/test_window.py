"""On long series the default forgets, stays consistent, and keeps what the state remembers."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxpf
from jaxpf import distributions as dist
from jaxpf.gradients import Marginal, Pathwise, Windowed
from tests import checks, exact, models
from tests.checks import KEY
from tests.models import M, SimulatedM, variant


class WithDelta(M):
    def initial(self, step):
        return {"x": dist.Normal(), "last": dist.Delta(0.0)}

    def transition(self, x, step):
        return {"x": dist.Normal(self.a * x["x"], self.q), "last": dist.Delta(x["x"])}

    def observation(self, x, step):
        return dist.Normal(x["x"], self.r)


class WithMemory(M):
    state_memory = 1

    def transition(self, x, step):
        return dist.Normal(self.a * step.past_states[0], self.q)


@functools.cache
def series(a, q, r, length):
    return np.asarray(jaxpf.simulate(M(a, q, r), length, key=jax.random.key(1))[1], float)


def truth(ys, *point):
    return exact.with_gradient(lambda *p: exact.autoregression(ys, *p)[0], *point)[1:]


def gradients(model, ys, num_particles=2000, num_keys=32, **settings):
    pf = jaxpf.ParticleFilter(num_particles, **settings)
    return np.asarray(checks.value_and_gradient(pf, model, ys, num_keys)[:, 1:])


@pytest.mark.parametrize(
    "kind, threshold, released",
    [
        (SimulatedM, 1, Pathwise()),
        (WithDelta, 0.5, Marginal(1)),
        pytest.param(WithMemory, 1, Marginal(1), marks=pytest.mark.slow),
    ],
)
@pytest.mark.slow
def test_it_is_consistent_with_far_less_variance(kind, threshold, released):
    ys, point = series(0.9, 0.5, 1, 400), (0.8, 0.6, 1.2)
    found = gradients(kind(*point), ys, 10_000, ess_threshold=threshold)
    checks.assert_close(found, truth(ys, *point), 0.6)
    few, whole = (
        gradients(kind(*point), ys, 300, ess_threshold=threshold, gradient=g)
        for g in (None, released)
    )
    assert few.var(axis=0).sum() < whole.var(axis=0).sum() / 3


@pytest.mark.long
@pytest.mark.parametrize("drift", [0.0, pytest.param(0.01, marks=pytest.mark.slow)])
def test_a_level_that_barely_moves_is_not_forgotten(drift):
    """Only the first step knows `q`, so forgetting it would lose much of its gradient."""

    def transition(s, x, step):
        return {
            "x": dist.Normal(s.a * x["x"], 1.0),
            "level": dist.Simulator(lambda key: x["level"] + drift * jax.random.normal(key)),
        }

    model = variant(
        initial=lambda s, step: {"x": dist.Normal(), "level": dist.Normal(0.0, s.q)},
        transition=transition,
        observation=lambda s, x, step: dist.Normal(x["x"] + x["level"], s.r),
    )
    ys = series(0.5, 1, 1, 60) + 2

    def log_likelihood(a, q, r):
        matrices = np.diag([a, 1]), np.diag([1, drift**2]), np.ones((1, 2)), r**2
        return exact.smoothed(ys, *matrices, np.diag([1, q**2]))[0]

    found = gradients(model, ys, 20_000, gradient=Windowed(lag=0.3))
    checks.assert_close(found, exact.with_gradient(log_likelihood, 0.5, 1, 1)[1:], [0.3, 0.03, 0.2])


@pytest.mark.long
def test_a_nonlinear_model_with_discrete_draws():
    ys, states = np.random.default_rng(0).poisson(4, 200), np.arange(40)

    def transition(s, x, step):
        def simulate(key):
            first, second = jax.random.split(key)
            return dist.Binomial(x, s.a).sample(first) + dist.Poisson(2 * s.q).sample(second)

        return dist.Simulator(simulate)

    def log_likelihood(a, q, r):
        births = stats.poisson.pmf(states[None] - states[:, None], 2 * q)
        moves = stats.binom.pmf(states[None], states[:, None], a) @ births
        return exact.forward(moves[4], moves, stats.poisson.pmf(ys[:, None], r * (states + 0.5)))[0]

    model = variant(
        initial=lambda s, step: s.transition(4, step),
        transition=transition,
        observation=lambda s, x, step: dist.Poisson(s.r * (x + 0.5)),
    )
    expected = exact.with_gradient(log_likelihood, 0.5, 1, 1)[1:]
    checks.assert_close(gradients(model, ys, 20_000), expected, 0.6)


@pytest.mark.parametrize("model", [SimulatedM(0.8, 0.6, 1.2), M(0.8, 0.02, 1.2)])
@pytest.mark.slow
def test_reverse_mode_and_batches_give_what_forward_mode_does(model):
    ys, pf = series(0.9, 0.5, 1, 40), jaxpf.ParticleFilter(50)
    keys = jax.random.split(KEY, 2)

    def through_run(model, key):
        return pf.run(model, ys, key=key, summary=lambda _: None).log_likelihood

    forward = jax.jit(jax.vmap(lambda key: jax.grad(pf.log_likelihood)(model, ys, key=key)))(keys)
    checks.assert_same(
        jax.jit(jax.grad(through_run))(model, keys[1]), jax.tree.map(lambda x: x[1], forward), 2e-3
    )


@pytest.mark.long
@pytest.mark.parametrize("kind, q", [(SimulatedM, 0.6), (WithMemory, 0.6), (M, 0.02)])
def test_the_hessian(kind, q):
    ys, point, pf = series(0.9, 0.5, 1, 60), np.array([0.6, q, 1.2]), jaxpf.ParticleFilter(20_000)

    def hessian(key):
        return jax.hessian(lambda p: pf.log_likelihood(kind(*p), ys, key=key))(jnp.asarray(point))

    def exact_value(p):
        return exact.autoregression(ys, *p)[0]

    steps = 1e-3 * np.eye(3)
    expected = [
        [
            (exact_value(point + i + j) - exact_value(point + i - j))
            - (exact_value(point - i + j) - exact_value(point - i - j))
            for i in steps
        ]
        for j in steps
    ]
    checks.assert_close(
        checks.replicate(hessian, 64 if kind is M else 128), np.array(expected) / 4e-6, 2.0
    )


@pytest.mark.long
def test_tiny_noise_is_followed():
    ys, point = series(0.9, 0.02, 1, 200), (0.85, 0.02, 1.1)
    found, held = (gradients(M(*point), ys, gradient=g) for g in (None, Marginal(2)))
    checks.assert_close(found, truth(ys, *point), 0.3)
    assert found.var(axis=0).sum() < held.var(axis=0).sum() / 10


@pytest.mark.long
@pytest.mark.parametrize(
    "law",
    [
        lambda s, x: dist.StudentT(5 * s.r, s.a * x, s.q / 100),
        lambda s, x: dist.LogNormal(s.a * jnp.log(x), s.q / 100),
        lambda s, x: dist.MultivariateNormal(s.a * x, s.q / 1e4 * (jnp.eye(2) + 1)),
    ],
)
def test_other_laws_with_tiny_noise_agree_with_their_paths(law):
    shape = law(M(), jnp.ones(2)).event_shape
    model = variant(
        initial=lambda s, step: dist.LogNormal(jnp.zeros(shape), 0.3),
        transition=lambda s, x, step: law(s, x),
        observation=lambda s, x, step: dist.Normal(x.sum(), s.r),
    )
    found, path, held = (
        gradients(model, models.YS, gradient=g) for g in (None, Pathwise(), Marginal(2))
    )
    checks.assert_close(found - path, 0.0, 0.03)
    assert found[:, 0].var() < held[:, 0].var() / 10


@pytest.mark.sampled(1)
@pytest.mark.parametrize(
    "observation",
    [
        lambda s, x, step: dist.Normal(s.r * jnp.sqrt(jnp.maximum(x, 0))),
        lambda s, x, step: dist.Normal(jnp.where(x > 0, s.r, 0.0)),
        lambda s, x, step: dist.Normal(
            s.r * jax.pure_callback(np.tanh, x, x, vmap_method="expand_dims")
        ),
    ],
)
@pytest.mark.slow
def test_an_observation_with_no_slope_in_the_state_still_has_its_gradient(observation):
    model = variant(observation=observation)
    found, held = (gradients(model, models.YS, 50, 2, gradient=g) for g in (None, Marginal(2)))
    assert np.isfinite(found).all()
    checks.assert_same(found, held, 1e-4)


def test_a_bad_lag_is_refused():
    with pytest.raises(ValueError, match="lag"):
        Windowed(lag=0)
