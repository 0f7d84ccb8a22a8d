"""The estimators that can be chosen, and derivatives of things other than the likelihood."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpf
from jaxpf import gradients, resampling
from jaxpf._differentiation import backward_pass
from jaxpf.gradients import Marginal, Pathwise
from tests import checks, exact, models
from tests.checks import KEY
from tests.models import YS, M


class Fisher(gradients.AbstractGradient):
    """A user's own estimator."""

    holds_states = True

    def moved(self, key, move):
        return move.log_weights + move.log_density


@pytest.mark.slow
@pytest.mark.sampled(3)
@pytest.mark.parametrize(
    "gradient, size",
    [
        (Pathwise(), 5000),
        (Marginal(1), 5000),
        (Marginal(8), 5000),
        (Marginal(1000), 1000),
        (Fisher(), 5000),
    ],
)
def test_each_consistent_estimator(gradient, size):
    pf = jaxpf.ParticleFilter(size, gradient=gradient, ess_threshold=1)
    checks.assert_close(checks.value_and_gradient(pf, M(), YS), models.VALUE_AND_GRADIENT, 0.03)


@pytest.mark.long
@pytest.mark.parametrize("gradient", [None, Pathwise()])
def test_the_hessian_in_reverse_mode(gradient):
    pf = jaxpf.ParticleFilter(10_000, gradient=gradient, ess_threshold=1)

    def curvature(key):
        return jax.hessian(lambda a: pf.run(M(a), YS, key=key).log_likelihood)(0.5)

    checks.assert_close(checks.replicate(curvature), -0.52984, 0.02)


@pytest.mark.sampled(1)
@pytest.mark.parametrize("model", [M(), models.SimulatedM()])
@pytest.mark.slow
def test_the_gradient_of_filtered_means(model):
    pf, weights = jaxpf.ParticleFilter(10_000), np.array([1.0, -2.0, 3.0])

    def truth(a, q, r):
        return weights @ exact.filtered(YS, a, q**2, 1.0, r**2, 1.0).means[:, 0]

    loss = jax.value_and_grad(lambda model, key: weights @ pf.run(model, YS, key=key).mean())
    found = checks.replicate(lambda key: checks.flat(loss(model, key)))
    checks.assert_close(found, exact.with_gradient(truth, 0.5, 1, 1), 0.03)


@pytest.mark.slow
def test_the_gradient_in_the_data_and_the_inputs():
    pf, inputs = jaxpf.ParticleFilter(5000), np.zeros(3)

    def slopes(pf, key):
        fn = jax.grad(lambda ys, inputs: pf.log_likelihood(M(), ys, key=key, inputs=inputs), (0, 1))
        return jnp.concatenate(fn(YS, inputs))

    in_ys = exact.with_gradient(lambda *ys: exact.autoregression(ys, 0.5, 1, 1)[0], *YS)[1:]
    in_inputs = [0, -in_ys[1] - 0.5 * in_ys[2], -in_ys[2]]
    checks.assert_close(checks.replicate(lambda key: slopes(pf, key)), [*in_ys, *in_inputs], 0.01)


@pytest.mark.long
def test_checkpointing_changes_no_gradient_and_bounds_the_memory(monkeypatch):
    pf, ys = jaxpf.ParticleFilter(200), np.sin(np.arange(24.0))
    forward = jax.grad(pf.log_likelihood)(M(), ys, key=KEY)
    monkeypatch.setattr(backward_pass, "_BYTES_FOR_EVERY_STEP", 0)

    def loss(model, ys):
        return pf.run(model, ys, key=KEY, summary=lambda s: s.mean()).log_likelihood

    checks.assert_same(jax.grad(loss)(M(), ys), forward, 1e-4)
    compiled = jax.jit(jax.grad(loss)).lower(M(), np.zeros(10_000)).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 4 * 200 * 10_000 / 4


@pytest.mark.long
@pytest.mark.parametrize("size", [2**16, 2**16 + 8])
def test_reverse_mode_keeps_the_ancestors_of_many_particles(size):
    pf = jaxpf.ParticleFilter(size, ess_threshold=1)
    forward = jax.grad(pf.log_likelihood)(M(), YS, key=KEY)
    reverse = jax.grad(lambda model: pf.run(model, YS, key=KEY).log_likelihood)(M())
    checks.assert_same(reverse, forward, 1e-4)


@pytest.mark.long
def test_the_variance_of_the_default_is_far_below_pathwise():
    model = M(0.9, 0.5, 1.0)
    _, ys = jaxpf.simulate(model, 300, key=KEY)
    default, pathwise = (
        checks.value_and_gradient(jaxpf.ParticleFilter(300, gradient=g, ess_threshold=1), model, ys)
        for g in (None, Pathwise())
    )
    assert np.var(default[:, 1]) < np.var(pathwise[:, 1]) / 10


@pytest.mark.long
def test_kernel_resampling_is_the_model_with_added_noise():
    pf = jaxpf.ParticleFilter(1000, resampler=resampling.Kernel(0.5), ess_threshold=1)

    def truth(a, q, r):
        # The kernel's variance is a quarter of the filtered one, 0.5, and has no derivative.
        return exact.autoregression(YS[:2], a, np.sqrt(q**2 + a**2 * 0.125), r)[0]

    found = checks.value_and_gradient(pf, M(), YS[:2])
    checks.assert_close(found, exact.with_gradient(truth, 0.5, 1, 1), 0.02)


def test_optimal_transport_nears_the_sorted_coupling():
    points, weights = np.linspace(-1, 1, 8), np.array([1, 5, 2, 0, 8, 3, 4, 1])
    moved, _ = resampling.OptimalTransport(0.005, 3000).transport(
        KEY, points[:, None], jnp.log(weights / 24)
    )
    np.testing.assert_allclose(
        moved[:, 0], np.repeat(points, weights).reshape(8, 3).mean(1), atol=0.01
    )


@pytest.mark.slow
def test_optimal_transport_makes_the_estimate_smooth():
    pf = jaxpf.ParticleFilter(20, resampler=resampling.OptimalTransport(), ess_threshold=1)
    with jax.enable_x64():
        found = checks.flat(jax.value_and_grad(pf.log_likelihood)(M(), YS, key=KEY))
        differences = exact.with_gradient(
            lambda *p: pf.log_likelihood(M(*p), YS, key=KEY), 0.5, 1, 1
        )
    checks.assert_same(found, differences)


@pytest.mark.slow
def test_soft_resampling_without_softness_is_plain_autodiff():
    soft = jaxpf.ParticleFilter(100, resampler=resampling.Soft(1.0), ess_threshold=1)
    plain = jaxpf.ParticleFilter(100, gradient=Pathwise(0), ess_threshold=1)
    checks.assert_same(*(jax.grad(pf.log_likelihood)(M(), YS, key=KEY) for pf in (soft, plain)))
