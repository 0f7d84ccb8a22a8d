"""`rsample` draws what `sample` does, and its derivative nears the exact one as counts grow."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxpf
from jaxpf import distributions as dist
from tests import checks, exact
from tests.checks import KEY
from tests.models import variant

LAWS = {
    "Poisson": lambda a: dist.Poisson(300 * a),
    "Binomial": lambda a: dist.Binomial(1000 * a, 0.3 * a),
    "NegativeBinomial": lambda a: dist.NegativeBinomial(300 * a, 2 * a),
    "EulerMultinomial": lambda a: dist.EulerMultinomial(1000 * a, [0.5 * a, 1.0], 1.0),
}


@pytest.mark.sampled(1)
@pytest.mark.parametrize("law", LAWS.values(), ids=LAWS)
@pytest.mark.slow
def test_the_draws_are_the_same_and_move_as_the_moments_do(law):
    counts = law(1.0).rsample(KEY, (100_000,))
    np.testing.assert_array_equal(counts, law(1.0).sample(KEY, (100_000,)))
    assert counts.dtype == jnp.float32

    def moments(a):
        x = law(a).rsample(KEY, (100_000,))
        return jnp.stack([x, (x - law(a).mean[None]) ** 2], axis=1)

    slopes = jax.jacfwd(lambda a: jnp.stack([law(a).mean, law(a).variance]))(1.0)
    checks.assert_close(jax.jacfwd(moments)(1.0), slopes, np.abs(slopes) / 20)


def test_a_count_that_a_float_cannot_hold_or_an_invalid_one_is_nan():
    laws = dist.Poisson(2e7), dist.Poisson(-1.0), dist.Binomial(2e7, 1e-6)
    for law in (*laws, dist.EulerMultinomial(2e7, [1e-6], 1.0)):
        assert np.isnan(law.rsample(KEY)).all()


def test_the_slope_of_a_log_mass_in_its_total():
    slope = (stats.binom.logpmf(40, 301, 0.1) - stats.binom.logpmf(40, 299, 0.1)) / 2
    hazard = jnp.array([-np.log(0.9)])
    for law, value in (
        (lambda n: dist.Binomial(n, 0.1), 40),
        (lambda n: dist.EulerMultinomial(n, hazard, 1.0), [40]),
    ):
        found = jax.grad(lambda n, law=law, value=value: law(n).log_prob(jnp.array(value)))(300.0)
        np.testing.assert_allclose(found, slope, rtol=1e-3)


@pytest.mark.sampled(1)
@pytest.mark.parametrize("survival", ["rsample", "sample"])
@pytest.mark.slow
def test_the_gradient_of_a_filter_against_enumeration(survival):
    ys, states = np.array([215.0, 190.0, 230.0, 205.0]), np.arange(100, 330)

    def transition(s, x, step):
        def simulate(key):
            first, second = jax.random.split(key)
            survivors = getattr(dist.Binomial(x, s.a), survival)(first)
            return survivors + dist.Poisson(100 * s.q).rsample(second)

        return dist.Simulator(simulate)

    def truth(a, q, r):
        counts = np.arange(330)
        births = stats.poisson.pmf(states[None] - counts[:, None], 100 * q)
        moves = stats.binom.pmf(counts[None], states[:, None], a) @ births
        return exact.forward(moves[100], moves, stats.norm.pdf(ys[:, None], states, 20 * r))[0]

    model = variant(
        initial=lambda s, step: s.transition(200.0, step),
        transition=transition,
        observation=lambda s, x, step: dist.Normal(x, 20 * s.r),
    )
    found = checks.value_and_gradient(jaxpf.ParticleFilter(4000), model, ys)
    checks.assert_close(found, exact.with_gradient(truth, 0.5, 1, 1), 0.2)


def test_a_threshold_on_such_a_count_is_refused():
    def transition(s, x, step):
        return dist.Simulator(lambda key: x + (dist.Poisson(100 * s.q).rsample(key) > 110))

    with pytest.raises(ValueError, match="no consistent gradient"):
        jax.grad(jaxpf.ParticleFilter(10).log_likelihood)(
            variant(transition=transition), np.ones(2), key=KEY
        )
