"""What the count and gamma distributions all promise."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxpf._jax.random.prng import particle_keys
from jaxpf.distributions._counts.binomial import Binomial
from jaxpf.distributions._counts.euler_multinomial import EulerMultinomial
from jaxpf.distributions._counts.gamma import Gamma
from jaxpf.distributions._counts.negative_binomial import NegativeBinomial
from jaxpf.distributions._counts.poisson import Poisson
from tests.distributions.counts import exact

pytestmark = pytest.mark.filterwarnings("error")

FAMILIES = {
    "Poisson": (Poisson, stats.poisson(0.5)),
    "Binomial": (lambda x: Binomial(30, x), stats.binom(30, 0.5)),
    "logits": (lambda x: Binomial(30.0, logits=x), stats.binom(30, 1 / (1 + np.exp(-0.5)))),
    "NegativeBinomial": (lambda x: NegativeBinomial(x, 2), stats.nbinom(2, 0.8)),
    "Gamma": (lambda x: Gamma(x, 2), stats.gamma(0.5, scale=0.5)),
    "EulerMultinomial": (
        lambda x: EulerMultinomial(30, x[..., None], 2),
        stats.binom(30, 1 - np.exp(-1)),
    ),
}
every_family = pytest.mark.parametrize("name", FAMILIES)


@every_family
@pytest.mark.parametrize("x64, dtype", [(False, "float32"), (True, "float32"), (True, "float64")])
def test_shapes_and_types_hold_under_strict_promotion(name, x64, dtype):
    def use(x, key):
        base = jax.tree.map(lambda leaf: leaf, FAMILIES[name][0](x))
        assert base.batch_shape == (3,)
        assert base.has_rsample == (name == "Gamma")
        assert base.mean.shape == base.variance.shape == base.shape()
        distribution = base.expand((2, 3)).to_event(1)
        draws = distribution.sample(key, (4,))
        assert draws.shape == (4, 2, 3, *base.event_shape)
        assert draws.dtype == (dtype if name == "Gamma" else jnp.zeros((), int).dtype)
        return distribution.log_prob(draws)

    with (
        jax.enable_x64(x64),
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
    ):
        result = jax.eval_shape(use, np.ones(3, dtype), jax.random.key(0))
    assert (result.shape, result.dtype) == ((4, 2), dtype)


@every_family
def test_one_draw_for_each_particle_follows_the_law(name):
    make, law = FAMILIES[name]

    def draw(key, x):
        distribution = make(x)
        value = distribution.sample(key)
        return value, distribution.support(value), distribution.mean, distribution.variance

    keys = particle_keys(jnp.array([1, 2], jnp.uint32), 50_000)
    draws, inside, mean, variance = jax.jit(jax.vmap(draw))(keys, np.full(50_000, 0.5, np.float32))
    exact.assert_follows(np.ravel(draws), law)
    assert np.all(inside)
    np.testing.assert_allclose(mean, law.mean(), rtol=1e-6)
    np.testing.assert_allclose(variance, law.var(), rtol=1e-6)


@pytest.mark.parametrize("impl", [None, "rbg"], ids=["legacy", "rbg"])
def test_any_key_will_do(impl):
    key = jax.random.key(0, impl=impl) if impl else jax.random.PRNGKey(0)
    make, law = FAMILIES["NegativeBinomial"]
    exact.assert_follows(jax.jit(jax.vmap(make(0.5).sample))(jax.random.split(key, 20_000)), law)


@every_family
def test_draws_and_gradients_lower_for_accelerators(name):
    def objective(x, key):
        distribution = FAMILIES[name][0](x)
        return distribution.log_prob(distribution.sample(key))

    export = jax.export.export(jax.jit(jax.value_and_grad(objective)), platforms=["cuda", "tpu"])
    assert "callback" not in export(np.float32(0.5), jax.random.PRNGKey(0)).mlir_module()


def test_validation_is_available_on_request():
    with pytest.raises(ValueError, match="invalid rate"):
        Poisson(-1.0, validate_args=True)
