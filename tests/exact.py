"""Exact answers, in NumPy and SciPy alone."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, special, stats


class Gaussian(NamedTuple):
    log_likelihood: float
    means: np.ndarray
    variances: np.ndarray


def smoothed(ys, a, q, h, r, p0, m0=0.0):
    """Conditions the joint normal law of all states on all observations, with no recursion.

    `q`, `r` and `p0` are covariances. `a`, `q`, `h` and `r` may be lists, with one for each time.
    """
    ys = np.asarray(ys, float).reshape(len(ys), -1)
    a, q, h, r = (
        [np.atleast_2d(m) for m in (x if isinstance(x, list) else [x] * len(ys))]
        for x in (a, q, h, r)
    )
    size = len(a[0])
    differences = np.eye(len(ys) * size)
    for t in range(1, len(ys)):
        differences[t * size : (t + 1) * size, (t - 1) * size : t * size] = -a[t]
    sums = np.linalg.inv(differences)
    mean = sums[:, :size] @ np.broadcast_to(m0, size)
    covariance = sums @ linalg.block_diag(np.atleast_2d(p0), *q[1:]) @ sums.T
    seen = ~np.isnan(ys.ravel())
    output, noise = linalg.block_diag(*h)[seen], linalg.block_diag(*r)[np.ix_(seen, seen)]
    marginal, residual = output @ covariance @ output.T + noise, ys.ravel()[seen] - output @ mean
    gain = np.linalg.solve(marginal, output @ covariance).T
    return Gaussian(
        stats.multivariate_normal(cov=marginal).logpdf(residual),
        (mean + gain @ residual).reshape(len(ys), size),
        np.diag(covariance - gain @ output @ covariance).reshape(len(ys), size),
    )


def filtered(ys, *matrices):
    runs = [smoothed(ys[: t + 1], *matrices) for t in range(len(ys))]
    means, variances = (np.array([run[i][-1] for run in runs]) for i in (1, 2))
    return Gaussian(runs[-1].log_likelihood, means, variances)


def autoregression(ys, a, q, r):
    return smoothed(ys, a, q**2, 1.0, r**2, 1.0)


def forward(initial, transition, likelihoods):
    """The log-likelihood of a hidden Markov chain, and its filtered and smoothed laws."""
    laws, total = [], 0.0
    for likelihood in likelihoods:
        law = (laws[-1] @ transition if laws else initial) * likelihood
        total += np.log(law.sum())
        laws.append(law / law.sum())
    later, smooth = np.ones_like(laws[0]), [laws[-1]]
    for law, likelihood in zip(laws[-2::-1], likelihoods[:0:-1], strict=True):
        later = transition @ (later * likelihood)
        later /= later.sum()
        smooth.append(law * later / (law @ later))
    return total, np.array(laws), np.array(smooth[::-1])


def mixture(log_weights, log_likelihoods):
    return special.logsumexp(np.add(log_weights, log_likelihoods))


def with_gradient(fn, *point, step=1e-5):
    """`fn(*point)`, followed by its central differences."""
    shifts = step * np.eye(len(point))
    return np.array([fn(*point), *((fn(*point + d) - fn(*point - d)) / (2 * step) for d in shifts)])
