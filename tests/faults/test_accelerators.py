"""What would go wrong on a GPU or TPU. Most of these read the code that is lowered for one."""

import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpf
from jaxpf import distributions as dist
from jaxpf import resampling
from jaxpf._differentiation import backward_pass
from jaxpf._jax.speed import switch
from tests import checks, exact
from tests.checks import KEY
from tests.models import YS, M

PF = jaxpf.ParticleFilter(100)
TREND = np.array([[1.0, 1.0], [0.0, 1.0]])


class Turning(jaxpf.StateSpaceModel):
    matrix: jax.Array = jaxpf.parameter()

    def initial(self, step):
        return dist.Normal(jnp.zeros(len(self.matrix)), 1.0)

    def transition(self, x, step):
        return dist.Normal(self.matrix @ x, 1.0)

    def observation(self, x, step):
        return dist.Normal(x, 1.0)


class Fast(Turning):
    @jax.default_matmul_precision("default")
    def transition(self, x, step):
        return super().transition(x, step)


# Products of fewer entries are written out.
WIDE, WIDE_YS = Turning(np.eye(20) / 2), np.zeros((4, 20), np.float32)


def lowered(fn, *args):
    with switch.tuned_for("cuda"):
        return jax.export.export(jax.jit(fn), platforms=["cuda", "tpu"])(*args).mlir_module()


def precisions(fn, *args):
    products = re.findall(r"stablehlo\.dot_general.*", lowered(fn, *args))
    return {"HIGHEST" if "[HIGHEST, HIGHEST]" in line else "lower" for line in products}


def test_a_trend_at_a_high_level_keeps_its_digits():
    ys = 1000 + np.cumsum(np.random.default_rng(0).normal(0, 0.5, (100, 1)), axis=0)
    matrices = TREND, np.diag([0.25, 0.01]), np.array([[1.0, 0.0]]), np.array([[0.25]])
    model = jaxpf.models.LinearGaussian(*matrices, np.array([1000.0, 0.0]), np.eye(2))
    truth = exact.smoothed(ys, *matrices, np.eye(2), np.array([1000.0, 0.0])).log_likelihood
    log_likelihood = jaxpf.KalmanFilter().log_likelihood
    assert log_likelihood(model, ys) == pytest.approx(truth, abs=0.01)
    assert precisions(log_likelihood, model, ys) == {"HIGHEST"}


def test_a_multivariate_draw_keeps_its_digits_outside_any_verb():
    law = dist.MultivariateNormal(0.0, np.eye(20) + 1)
    assert precisions(lambda: law.sample(KEY, (5,))) == {"HIGHEST"}


def estimate(model, pf=PF):
    return pf.log_likelihood(model, WIDE_YS, key=KEY)


CALLS = {
    "gradient": jax.grad(jax.jit(estimate)),
    "simulate": lambda m: jaxpf.simulate(m, 4, key=KEY),
    "mean's gradient": jax.grad(jax.jit(lambda m: PF.run(m, WIDE_YS, key=KEY).mean().sum())),
    "step": lambda m: PF.step(m, PF.init(m, WIDE_YS[0], key=KEY), WIDE_YS[1]).log_likelihood,
    "smooth": lambda m: jaxpf.smooth(m, WIDE_YS, PF, key=KEY).mean(),
    "forecast": lambda m: jaxpf.forecast(m, WIDE_YS, PF, horizon=2, key=KEY).states.mean(),
    "twisted": lambda m: estimate(m, jaxpf.TwistedFilter(100)),
    "ensemble": lambda m: estimate(m, jaxpf.EnsembleKalmanFilter(100)),
    "transport": lambda m: estimate(
        m, jaxpf.ParticleFilter(100, resampler=resampling.OptimalTransport())
    ),
    "fit": lambda m: jaxpf.fit(Turning(m.matrix[:2, :2]), WIDE_YS[:, :2], PF, key=KEY).model,
    "importance": lambda m: (
        jaxpf.importance_sample(
            lambda x: -jnp.sum((m.matrix @ x) ** 2),
            dist.Normal(jnp.zeros(20), 1.0),
            num_particles=100,
            key=KEY,
        ).log_evidence
    ),
}


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.sampled(1)
def test_no_product_is_at_the_default_precision(name):
    assert precisions(CALLS[name], WIDE) == {"HIGHEST"}


@pytest.mark.slow
def test_a_user_may_choose_the_precision():
    assert precisions(estimate, Fast(WIDE.matrix)) == {"lower"}
    chosen = jax.jit(jax.default_matmul_precision("tensorfloat32")(estimate))
    assert "lower" in precisions(jax.grad(chosen), WIDE)


def gradients(pf, model, ys):
    return jax.vmap(lambda ys: jax.grad(pf.log_likelihood)(model, ys, key=KEY))(ys)


@pytest.mark.slow
def test_reverse_mode_stores_by_the_size_of_the_whole_batch():
    """Every step of these would take 45 GB."""
    pf, ys = jaxpf.ParticleFilter(1000), jax.ShapeDtypeStruct((32, 32, 1000, 10), np.float32)
    text = lowered(jax.vmap(lambda ys: gradients(pf, Turning(np.eye(10) / 2), ys)), ys)
    shapes = set(re.findall(r"tensor<((?:\d+x)+)f32>", text))
    assert 1e8 < 4 * max(math.prod(map(int, shape[:-1].split("x"))) for shape in shapes) < 2e9


@pytest.mark.long
def test_a_batch_in_blocks_has_the_same_gradients(monkeypatch):
    model, ys = Turning(np.eye(3) / 2), np.sin(np.arange(90.0)).reshape(3, 10, 3)
    whole = gradients(PF, model, ys)
    monkeypatch.setattr(backward_pass, "_BYTES_FOR_A_BATCH", 1)
    jax.clear_caches()
    checks.assert_same(gradients(PF, model, ys), whole, 1e-4)
    jax.clear_caches()


@pytest.mark.slow
def test_a_mesh_with_explicit_axes():
    sharding = jax.NamedSharding(jax.make_mesh((1,), ("d",), devices=jax.devices()[:1]), jax.P("d"))
    ys = np.stack([YS, -YS])
    each = jax.jit(jax.vmap(lambda ys: PF.log_likelihood(M(), ys, key=KEY)))
    plain = each(ys)
    checks.assert_same(each(jax.device_put(ys, sharding)), plain)
    spread = jaxpf.ParticleFilter(100, sharding=sharding)
    checks.assert_same(spread.log_likelihood(M(), YS, key=KEY), plain[0])


DRAWS = {
    "filter": lambda key: PF.log_likelihood(M(), YS, key=key),
    "simulate": lambda key: jaxpf.simulate(M(), 3, key=key),
    "smooth": lambda key: jaxpf.smooth(M(), YS, PF, key=key).mean(),
    "draw": lambda key: jaxpf.WeightedSample(jnp.arange(99.0), jnp.zeros(99)).draw(3, key=key),
    "forecast": lambda key: jaxpf.forecast(M(), YS, PF, horizon=2, key=key).states.mean(),
    "importance": lambda key: (
        jaxpf.importance_sample(jnp.sin, dist.Normal(), num_particles=100, key=key).log_evidence
    ),
}


@pytest.mark.parametrize("name", DRAWS)
@pytest.mark.sampled(1)
def test_an_rbg_key_gives_in_a_batch_what_it_gives_alone(name):
    keys = jax.random.split(jax.random.key(0, impl="rbg"))
    alone = jax.tree.map(lambda *x: np.stack(x), *map(DRAWS[name], keys))
    checks.assert_same(jax.vmap(DRAWS[name])(keys), alone)


@pytest.mark.long
def test_code_that_is_tuned_for_an_accelerator_gives_the_same_answers():
    model = jaxpf.models.SIR(0.6, 0.3, population=1000, initial_infected=20)
    ys = jaxpf.simulate(model, 5, key=KEY)[1]
    usual = jax.value_and_grad(PF.log_likelihood)(model, ys, key=KEY)
    with switch.tuned_for("cuda"):
        checks.assert_same(jax.value_and_grad(PF.log_likelihood)(model, ys, key=KEY), usual, 1e-3)
