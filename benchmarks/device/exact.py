"""Log-likelihoods of a batch of series, in NumPy and float64, which no device can round."""

import numpy as np
from scipy import stats


def volatility(ys, mu, rho, sigma):
    """By quadrature."""
    spread = sigma / np.sqrt(1 - rho**2)
    grid, width = np.linspace(mu - 7 * spread, mu + 7 * spread, 200, retstep=True)
    moves = width * stats.norm.pdf(grid, mu + rho * (grid[:, None] - mu), sigma)
    law, total = width * stats.norm.pdf(grid, mu, spread), 0
    for y in ys.T:
        law = law * stats.norm.pdf(y[:, None], 0, np.exp(grid / 2))
        total += np.log(law.sum(axis=1))
        law = (law / law.sum(axis=1, keepdims=True)) @ moves
    return total


def linear(ys, matrix, q, r):
    """By Kalman's recursion."""
    eye = np.eye(len(matrix))
    means, covariance, total = np.zeros_like(ys[:, 0]), q**2 * eye, 0
    for y in ys.swapaxes(0, 1):
        predicted = covariance + r**2 * eye
        total += stats.multivariate_normal(cov=predicted).logpdf(y - means)
        gain = np.linalg.solve(predicted, covariance)
        means = (means + (y - means) @ gain) @ matrix.T
        covariance = matrix @ (covariance - covariance @ gain) @ matrix.T + q**2 * eye
    return total


def gradient(log_likelihood, parameters, step):
    """By central differences, with a column for each parameter in the order of their names."""

    def moved(name, by):
        return log_likelihood(parameters | {name: parameters[name] + by})

    return np.stack(
        [(moved(n, step) - moved(n, -step)) / (2 * step) for n in sorted(parameters)], 1
    )
