"""A smoother warns when its paths have collapsed, and only then."""

import re

import jax.numpy as jnp
import numpy as np
import pytest

import jaxpf
from jaxpf import distributions as dist
from jaxpf.smoothing import BackwardSampling, FixedLag, Genealogy
from tests import checks
from tests.checks import KEY

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

Q, R, LENGTH = 0.1, 2.0, 500
PF = jaxpf.ParticleFilter(1000)


class Walk(jaxpf.StateSpaceModel):
    size: int

    def initial(self, step):
        return dist.Normal(jnp.zeros(self.size))

    def transition(self, x, step):
        return dist.Normal(x, Q)

    def observation(self, x, step):
        return dist.Normal(x, R)


class Simulated(Walk):
    def transition(self, x, step):
        return dist.Simulator(dist.Normal(x, Q).sample)


class Known(Walk):
    def initial(self, step):
        return dist.Delta(jnp.zeros(self.size))

    def transition(self, x, step):
        return dist.Delta(x + 0.01)


def data(size, length=LENGTH):
    rng = np.random.default_rng(0)
    return np.cumsum(rng.normal(0, Q, (length, size)), axis=0) + rng.normal(0, R, (length, size))


def exact_spread(length=LENGTH):
    """At time 0, by the backward information filter."""
    information = 1 / R**2
    for _ in range(length - 1):
        information = 1 / R**2 + 1 / (Q**2 + 1 / information)
    return (1 + information) ** -0.5


def spread(result):
    return np.sqrt(result.variance()[0].mean())


def remedies(model, pf, method):
    with pytest.warns(RuntimeWarning, match="paths have collapsed") as caught:
        result = jaxpf.smooth(model, data(6), pf, key=KEY, method=method)
    assert spread(result) < 0.75 * exact_spread()
    return set(
        re.findall("TwistedFilter|BackwardSampling|FixedLag|shorter", str(caught[0].message))
    )


def long(*values):
    return pytest.param(*values, marks=pytest.mark.long)


@pytest.mark.parametrize(
    "model, method, advice",
    [
        (Walk(6), None, {"BackwardSampling"}),
        long(Simulated(6), None, {"FixedLag"}),
        long(Walk(6), Genealogy(), {"BackwardSampling", "FixedLag"}),
        long(Walk(6), FixedLag(400), {"BackwardSampling", "shorter"}),
    ],
)
def test_collapsed_paths_are_reported_with_what_would_help(model, method, advice):
    assert remedies(model, PF, method) == advice | {"TwistedFilter"}


@pytest.mark.long
def test_the_first_remedy_works():
    pf = jaxpf.TwistedFilter(1000).adapt(Walk(6), data(6), key=KEY)
    found = checks.replicate(
        lambda key: pf.smooth(Walk(6), data(6), key=key).variance()[0].mean(), 8
    )
    checks.assert_close(found, exact_spread() ** 2, 0.004)
    pf.smooth(Walk(6), data(6), key=KEY)


def test_a_healthy_smoother_is_silent():
    result = jaxpf.smooth(Walk(1), data(1, 50), PF, key=KEY)
    error = exact_spread(50) / np.sqrt(result.distinct_ancestors[0])
    assert abs(spread(result) - exact_spread(50)) < 4 * error


@pytest.mark.long
def test_a_few_paths_are_no_collapse():
    jaxpf.smooth(Walk(1), data(1, 50), PF, key=KEY, method=BackwardSampling(3))


def test_a_known_state_is_no_collapse():
    pf = jaxpf.ParticleFilter(50, resampler=jaxpf.resampling.Multinomial(), ess_threshold=1.0)
    np.testing.assert_array_equal(
        jaxpf.smooth(Known(1), data(1), pf, key=KEY).distinct_ancestors, 50
    )
