"""Small models around one law, whose likelihood is an integral over a standard normal."""

from collections.abc import Callable

import equinox as eqx
import jax
import numpy as np
from scipy import special, stats

import jaxpf
from jaxpf import distributions as dist
from tests import checks

THETA = 0.4
GRID = np.linspace(-9, 9, 7201)


class Around(jaxpf.StateSpaceModel):
    """Each law is a function of the state and the parameter."""

    observe: Callable = eqx.field(static=True)
    move: Callable = eqx.field(static=True, default=lambda x, theta: dist.Normal(x))
    theta: jax.Array = jaxpf.parameter(default=THETA)

    def initial(self, step):
        return dist.Normal()

    def transition(self, x, step):
        return self.move(x, self.theta)

    def observation(self, x, step):
        return self.observe(x, self.theta)


def integral(log_likelihood):
    """The log of its mean over a standard normal state, and the slope of that in the parameter."""

    def at(theta):
        terms = log_likelihood(GRID, theta) + stats.norm.logpdf(GRID)
        return special.logsumexp(terms) + np.log(GRID[1] - GRID[0])

    return np.array([at(THETA), (at(THETA + 1e-4) - at(THETA - 1e-4)) / 2e-4])


def assert_right(model, ys, log_likelihood, max_standard_error=0.02, **options):
    found = checks.value_and_gradient(jaxpf.ParticleFilter(1000, **options), model, ys, 32)
    checks.assert_close(found, integral(log_likelihood), max_standard_error)
