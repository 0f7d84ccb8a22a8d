"""Three models, with their evidences and posteriors by quadrature over exact likelihoods."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

import jaxpf
from jaxpf import constraints
from jaxpf import distributions as dist
from tests import exact
from tests.models import M

INPUTS = np.cos(np.arange(20.0))
YS = np.array(
    [
        [0.4, 2.1, 1.7, -1.9, np.nan, -0.8, 2.9, 4.4, 2.0, -0.3],
        [-2.8, -1.1, np.nan, 3.6, 2.2, 0.1, -3.0, -2.4, 0.9, 2.5],
    ]
).ravel()
TIMES = np.array([0, 5, 12, 19])


class Fragile(M):
    """Its likelihood is NaN where `a` is above 1."""

    def transition(self, x, step):
        return dist.Normal(self.a * x + step.input + 0 * jnp.sqrt(1 - self.a), self.q)


def midpoints(low, high, size):
    return low + (high - low) * (np.arange(size) + 0.5) / size


def by_quadrature(log_likelihoods, log_masses, *values):
    """The log-evidence and the posterior means, for each row of log-likelihoods on a grid."""
    joint = log_likelihoods + log_masses - special.logsumexp(log_masses)
    means = special.softmax(joint, axis=-1) @ np.transpose(values)
    return np.column_stack([special.logsumexp(joint, axis=-1), means])


def linear_answers(ys=YS):
    """At `TIMES`, for a, log q and a², by the scalar Kalman recursion."""
    a, q = map(np.ravel, np.meshgrid(midpoints(-1, 1, 60), np.exp(midpoints(-9, 12, 500))))
    mean, variance, increments = 0 * a, 1 + 0 * a, []
    for t, y in enumerate(ys):
        if t:
            mean, variance = a * mean + INPUTS[t], a**2 * variance + q**2
        increments.append(np.nan_to_num(stats.norm.logpdf(y, mean, np.sqrt(variance + 1))))
        gain = 0 if np.isnan(y) else variance / (variance + 1)
        mean, variance = mean + gain * np.nan_to_num(y - mean), (1 - gain) * variance
    log_masses = stats.halfcauchy.logpdf(q) + np.log(q)
    return by_quadrature(np.cumsum(increments, axis=0)[TIMES], log_masses, a, np.log(q), a**2)


class Switching(jaxpf.StateSpaceModel):
    """Counts out of 6, whose chance is 0.2 or 0.7."""

    stay: jax.Array = jaxpf.parameter(constraints.unit_interval, default=0.5)

    def initial(self, step):
        return dist.Bernoulli(0.5)

    def transition(self, x, step):
        return dist.Bernoulli(jnp.where(x == 1, self.stay, 1 - self.stay))

    def observation(self, x, step):
        return dist.Binomial(6, jnp.where(x == 1, 0.7, 0.2))


COUNTS = np.array([1, 0, 2, 1, 1, 0, 5, 4, 6, 4, 3, 5, 4, 4, 1, 2, 0, 1, 1, 3, 1, 0, 5, 5, 4])


def switching_answers():
    """The log-evidence, and the means of `stay` and its square, under a Beta(1, 2) prior."""
    stays, likelihoods = midpoints(0, 1, 400), stats.binom.pmf(COUNTS[:, None], 6, [0.2, 0.7])
    chains = [np.array([[p, 1 - p], [1 - p, p]]) for p in stays]
    values = np.array([[exact.forward(np.full(2, 0.5), c, likelihoods)[0] for c in chains]])
    return by_quadrature(values, stats.beta.logpdf(stays, 1, 2), stays, stays**2)[0]


def force_of_infection(cases):
    return np.convolve(cases, stats.gamma.pdf(np.arange(100), 2.36, scale=2.74))[: len(cases)]


def renewal_log_likelihood(cases, sigma):
    """By the forward recursion on a grid of log R."""
    grid = midpoints(-8, np.log(10) + 2, 600)
    grid += np.log(10) - grid[np.argmin(np.abs(grid - np.log(10)))] + (grid[1] - grid[0]) / 2
    likelihoods = stats.poisson.pmf(
        cases[:, None], force_of_infection(cases)[:, None] * np.exp(grid)
    )
    likelihoods[0] = 1
    initial = np.exp(grid) * (grid < np.log(10))
    kernel = stats.norm.pdf(grid[:, None], grid, sigma) * (grid[1] - grid[0])
    return exact.forward(initial / initial.sum(), kernel, likelihoods)[0]


def renewal_answers(cases):
    """The log-evidence, σ's mean, and its chance of being under 0.163 and under 0.349."""
    sigmas = midpoints(0.06, 0.7, 32)
    values = np.array([[renewal_log_likelihood(cases, sigma) for sigma in sigmas]])
    log_evidence, mean = by_quadrature(values, 0 * sigmas, sigmas)[0] + [np.log(0.64), 0]
    assert abs(mean - 0.2415) < 1e-3
    return [log_evidence, 0.2415, 0.025, 0.975]
