"""The Kalman filters' smoothers. Neither inverts a state covariance, which may be singular."""

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jaxpf._jax import trees
from jaxpf._model import data, linear_gaussian
from jaxpf._model.gaussian_law import GaussianLaw
from jaxpf._model.linear_gaussian import Moments, flatten, product, square_root, unflattener
from jaxpf.filters.gaussian._kalman import GaussianBelief, Linearisation


class KalmanSmoothingResult(GaussianLaw):
    """The law of each state given all the data, with the filter's outcome."""

    log_likelihood: Float[Array, ""]
    failed_at: Int[Array, ""]


def marginals(beliefs: GaussianBelief, steps: Linearisation, ys: PyTree) -> GaussianLaw:
    """Rauch, Tung and Striebel's answer, by the recursion of Bryson and Frazier."""

    def body(later: tuple[Array, Array], row: PyTree) -> tuple[tuple[Array, Array], GaussianLaw]:
        # The slope and curvature of the later data's log-likelihood, in the filtered mean.
        (score, information), (belief, step, y, is_padding) = later, row
        mean, covariance = belief.moments
        shrunk = covariance - product(covariance, information, covariance)
        smoothed = belief.with_moments(Moments(mean + product(covariance, score), shrunk))

        own_score, own_information = linear_gaussian.evidence(step.predicted, step.observation, y)
        keep = jnp.eye(len(mean), dtype=float) - product(step.predicted.covariance, own_information)
        score = own_score + product(keep.T, score)
        information = own_information + product(keep.T, information, keep)
        slope = step.transition_slope
        earlier = product(slope.T, score), product(slope.T, information, slope)
        return trees.where(is_padding, later, earlier), smoothed.filtered()

    size = beliefs.covariance.shape[-1]
    nothing = jnp.zeros(size, float), jnp.zeros((size, size), float)
    is_padding = jnp.arange(trees.length(ys)) > data.last_observed(ys)
    rows = beliefs, steps, jax.vmap(flatten)(ys), is_padding
    return lax.scan(body, nothing, rows, reverse=True)[1]


def paths(beliefs: GaussianBelief, steps: Linearisation, key: PRNGKeyArray, size: int) -> PyTree:
    """Independent whole paths, with leaves `[T, size, ...]`."""
    length, width, _ = beliefs.covariance.shape
    noise = jax.random.normal(key, (length, width, size), float)

    def body(later: Float[Array, "d paths"], row: PyTree) -> tuple[Array, Array]:
        belief, step, noise = row
        mean, covariance = belief.moments
        cross = product(step.transition_slope, covariance)
        joint = jnp.block([[step.predicted.covariance, cross], [cross.T, covariance]])
        factor = square_root(joint)
        head = factor[:width, :width]
        head += jnp.diag(trees.as_float(jnp.diagonal(head) == 0))
        known = solve_triangular(head, later - step.predicted.mean[:, None], lower=True)
        drawn = mean[:, None] + product(factor[width:], jnp.concatenate([known, noise]))
        # Padding with NaN inputs tells nothing about the states before it.
        alone = mean[:, None] + product(square_root(covariance), noise)
        drawn = jnp.where(jnp.isnan(later).any(), alone, drawn)
        return drawn, drawn

    final = trees.index(beliefs, -1)
    last = final.moments.mean[:, None] + product(square_root(final.covariance), noise[-1])
    rows = trees.index(beliefs, slice(-1)), trees.index(steps, slice(1, None)), noise[:-1]
    flat = trees.append(lax.scan(body, last, rows, reverse=True)[1], last)
    return jax.vmap(jax.vmap(unflattener(final.mean)))(flat.mT).state
