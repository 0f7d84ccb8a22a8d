import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import jaxpf
from jaxpf import constraints
from jaxpf import distributions as dist
from tests import checks, exact
from tests.checks import KEY
from tests.models import variant

YS = np.array([0.3, 2.0, np.nan, -1.5, 0.4])


class Switching(jaxpf.StateSpaceModel):
    stay: jax.Array = jaxpf.parameter(constraints.unit_interval, default=0.8)
    a: jax.Array = jaxpf.parameter(default=0.9)
    r: jax.Array = jaxpf.parameter(constraints.positive, default=0.5)

    def initial(self, step):
        return {"regime": dist.Bernoulli(0.5), "level": dist.Normal(0.0, 1.0)}

    def transition(self, x, step):
        is_wild = x["regime"] == 1
        return {
            "regime": dist.Bernoulli(jnp.where(is_wild, self.stay, 1 - self.stay)),
            "level": dist.Normal(self.a * x["level"], jnp.where(is_wild, 1.5, 0.3)),
        }

    def observation(self, x, step):
        return dist.Normal(x["level"], jnp.where(x["regime"] == 1, 2 * self.r, self.r))


def enumerated(stay=0.8, a=0.9, r=0.5):
    """The log-likelihood, and the mean and variance of the last level."""
    terms, means, variances = [], [], []
    for path in map(np.array, itertools.product([0, 1], repeat=len(YS))):
        q, noise = [0.0, *np.where(path[:-1], 1.5, 0.3) ** 2], list((r * (1 + path)) ** 2)
        run = exact.smoothed(YS, a, q, 1.0, noise, 1.0)
        terms.append(np.log(0.5 * np.prod(np.where(np.diff(path), 1 - stay, stay))) + run[0])
        means.append(run.means[-1, 0])
        variances.append(run.variances[-1, 0])
    weights = special.softmax(terms)
    mean = weights @ means
    return special.logsumexp(terms), mean, weights @ (variances + (means - mean) ** 2)


@pytest.mark.slow
def test_it_matches_enumeration_with_less_variance():
    truth = exact.with_gradient(lambda *p: enumerated(*p)[0], 0.8, 0.9, 0.5)
    collapsed, plain = (
        checks.value_and_gradient(pf, Switching(), YS, 128)
        for pf in (jaxpf.RaoBlackwellisedFilter(2000, linear="level"), jaxpf.ParticleFilter(2000))
    )
    checks.assert_close(collapsed, truth, 0.02)
    checks.assert_close(plain, truth, 0.03)
    assert np.var(collapsed[:, 0]) < np.var(plain[:, 0]) / 2


@pytest.mark.long
def test_its_result_is_a_weighted_sample_of_the_whole_state():
    pf = jaxpf.RaoBlackwellisedFilter(2000, linear="level")

    def summaries(key):
        result = pf.run(Switching(), YS, key=key)
        drawn = result.map(lambda x: x["level"])
        ahead = jaxpf.forecast(Switching(), result.state, pf, key=key, horizon=1).observations
        found = result.mean()["level"], result.variance()["level"], drawn.mean(), drawn.variance()
        return jnp.stack([x[-1] for x in (*found, ahead.mean())])

    _, mean, variance = enumerated()
    checks.assert_close(
        checks.replicate(summaries, 128), [mean, variance] * 2 + [0.9 * mean], 0.006
    )


def test_it_refuses_a_model_that_is_not_conditionally_linear():
    def feedback(self, x, step):
        return {"regime": dist.Bernoulli(logits=x["level"]), "level": dist.Normal(x["level"])}

    pf = jaxpf.RaoBlackwellisedFilter(10, linear="level")
    curved = variant(Switching, observation=lambda s, x, step: dist.Normal(x["level"] ** 2))
    with pytest.raises(ValueError, match="depends on a linear one"):
        pf.log_likelihood(variant(Switching, transition=feedback), YS, key=KEY)
    with pytest.raises(ValueError, match=r"not linear.*ParticleFilter"):
        pf.log_likelihood(curved, YS, key=KEY)
    with pytest.raises(ValueError, match="must name some but not all"):
        jaxpf.RaoBlackwellisedFilter(10, linear="x").log_likelihood(Switching(), YS, key=KEY)
