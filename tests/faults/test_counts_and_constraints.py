"""Counts that overflow, NumPyro's names, and a day with no report."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.distributions import constraints as numpyros
from scipy import special, stats

import jaxpf
from jaxpf import constraints, models
from jaxpf import distributions as dist
from tests import checks
from tests.checks import KEY

TOO_LARGE = {
    "Binomial": lambda: dist.Binomial(3e9, 0.9),
    "an integer total": lambda: dist.Binomial(np.int64(5e9), 0.9),
    "Poisson": lambda: dist.Poisson(3e9),
    "NegativeBinomial": lambda: dist.NegativeBinomial(3e9, 1e9),
    "EulerMultinomial": lambda: dist.EulerMultinomial(3e9, [2.0], 1.0),
}


@pytest.mark.parametrize("name", TOO_LARGE)
@pytest.mark.parametrize("transform", [lambda fn: fn, jax.jit])
def test_a_count_beyond_int32_raises(name, transform):
    with pytest.raises(OverflowError, match="jax_enable_x64"):
        transform(lambda key: TOO_LARGE[name]().sample(key))(KEY)


@pytest.mark.slow
def test_a_draw_that_overflows_by_chance_raises():
    with pytest.raises(OverflowError, match="jax_enable_x64"):
        dist.NegativeBinomial(2e9, 1.0).sample(KEY, (100,))


@pytest.mark.slow
@pytest.mark.parametrize("name", TOO_LARGE)
def test_the_remedy_works(name):
    with jax.enable_x64():
        law = TOO_LARGE[name]()
        assert jnp.all(jnp.abs(law.sample(KEY) - law.mean) < 5 * law.variance**0.5)


def test_numpyros_keywords_for_a_negative_binomial_are_explained():
    with pytest.raises(TypeError, match="NegativeBinomialProbs"):
        dist.NegativeBinomial(total_count=5, probs=0.3)
    with pytest.raises(TypeError, match="NegativeBinomialLogits"):
        dist.NegativeBinomial(5, logits=0.3)


def test_every_constraint_of_numpyros_is_there():
    for name, value in vars(numpyros).items():
        kind = value if isinstance(value, type) else type(value)
        if name.islower() and name[0] != "_" and issubclass(kind, numpyros.Constraint):
            assert getattr(constraints, name) is value


@pytest.mark.long
def test_fit_can_use_them():
    class Constant(jaxpf.StateSpaceModel):
        a: jax.Array = jaxpf.parameter(constraints.open_interval(-1, 1))
        b: jax.Array = jaxpf.parameter(constraints.less_than_eq(0))
        c: jax.Array = jaxpf.parameter(constraints.positive_ordered_vector)
        d: jax.Array = jaxpf.parameter(constraints.independent(constraints.positive, 1))

        def initial(self, step):
            return dist.Normal()

        def transition(self, x, step):
            return dist.Normal()

        def observation(self, x, step):
            return dist.Normal(jnp.hstack([self.a, self.b, self.c, self.d]), 0.1)

    y = [0.6, -2.0, 1.0, 3.0, 2.0]
    fitted = jaxpf.fit(Constant(0, -1, [0.5, 2], [1]), [y] * 3, jaxpf.KalmanFilter())
    np.testing.assert_allclose(checks.flat(fitted.model), y, atol=0.01)


CASES = np.array([30, 2, np.nan, 9, 14])


def renewal_on_a_grid(sigma, sources):
    """`sources(t)` is the history that drives day `t`. An unknown count has one for each value."""
    edges = np.log(10) + 0.02 * np.arange(-400, 120)
    x = (edges[1:] + edges[:-1]) / 2
    moves = stats.norm.pdf(x, x[:, None], sigma) * 0.02
    belief = np.diff(stats.uniform.cdf(np.exp(edges), 0, 10))
    for t in range(1, len(CASES)):
        days = sources(t)
        force = days[..., :t] @ stats.gamma.pdf(np.arange(t, 0, -1), 2.36, scale=2.74)
        masses = stats.poisson.pmf(days[..., t, None], force[..., None] * np.exp(x))
        belief = belief @ moves * np.where(np.isnan(masses), 1, masses)
    return special.logsumexp(np.log(belief.sum(-1)))


@pytest.mark.slow
def test_a_renewal_model_bridges_a_missing_day():
    def sources(t):
        return np.where(np.isnan(CASES), {2: np.nan, 3: 2, 4: 5.5}.get(t, 0), CASES)

    pf, model = jaxpf.ParticleFilter(2000), models.Renewal(0.2)
    found = checks.replicate(lambda key: pf.log_likelihood(model, CASES, key=key), 32)
    checks.assert_close(found, renewal_on_a_grid(0.2, sources), 0.01)


@pytest.mark.slow
def test_a_renewal_model_sums_over_a_missing_day():
    def exact(sigma):
        every = np.where(np.isnan(CASES), np.arange(80)[:, None], CASES)
        return renewal_on_a_grid(sigma, lambda t: every)

    model = models.RenewalWithGaps(0.2, observation_memory=6)
    found = checks.value_and_gradient(jaxpf.ParticleFilter(5000), model, CASES, 32)[:, :2]
    checks.assert_close(found, [exact(0.2), (exact(0.201) - exact(0.199)) / 0.002], [0.01, 0.1])
