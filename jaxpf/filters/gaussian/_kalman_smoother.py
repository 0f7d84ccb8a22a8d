"""The Kalman filters' smoothers.

They work on the standard normals behind each filtered state, where `x = mean + factor @ normals`.
So they invert no covariance of the state, which may be singular, and subtract no variances, which
may be vague.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jaxpf._jax import trees
from jaxpf._jax.derivatives import autodiff
from jaxpf._jax.numerics import small_matrices, square_roots
from jaxpf._jax.numerics.square_roots import Spread, product
from jaxpf._model import linear_gaussian
from jaxpf._model.gaussian_law import GaussianLaw
from jaxpf._model.linear_gaussian import Gaussian, flatten, unflattener
from jaxpf._model.series import last_observed
from jaxpf.filters.gaussian._belief import GaussianBelief, Linearisation


class KalmanSmoothingResult(GaussianLaw):
    """The law of each state given all the data, with the filter's outcome."""

    log_likelihood: Float[Array, ""]
    failed_at: Int[Array, ""]


class _Evidence(NamedTuple):
    """The slope of some data's log-likelihood in a filtered mean, and minus its curvature.

    Only derivatives need it, in the directions that would raise the rank of a factor.
    """

    score: Float[Array, " d"]
    information: Float[Array, "d d"]


class _Link(NamedTuple):
    """The normals before a step are `shift + slope @ (those after it) + noise`."""

    shift: Float[Array, " d"]
    slope: Float[Array, "d d"]
    noise: Spread
    factor: Float[Array, "d d"]
    """Of the state after the step."""
    cross: Float[Array, "d d"]
    """The covariance of the noise with what that factor leaves out. Zero in value."""
    evidence: _Evidence
    """Of the step's own observation."""
    carried: Float[Array, "d d"]
    """The slope of the new filtered mean in the old."""


def marginals(beliefs: GaussianBelief, steps: Linearisation, ys: PyTree) -> GaussianLaw:
    """Rauch, Tung and Striebel's answer."""
    size = beliefs.covariance.shape[-1]
    zeros, identity = jnp.zeros(size, float), jnp.eye(size, dtype=float)
    unseen = Gaussian(zeros, Spread.of_factor(identity)), _Evidence(zeros, 0 * identity)

    def body(later: tuple[Gaussian, _Evidence], row: PyTree) -> tuple[PyTree, GaussianLaw]:
        belief, step, y, is_padding = row
        earlier = _step_back(_link(step, y), *later)
        return trees.where(is_padding, unseen, earlier), _smoothed(belief, *later)

    is_padding = jnp.arange(trees.length(ys)) > last_observed(ys)
    rows = beliefs, steps, jax.vmap(flatten)(ys), is_padding
    return lax.scan(body, unseen, rows, reverse=True)[1]


def paths(
    beliefs: GaussianBelief, steps: Linearisation, ys: PyTree, key: PRNGKeyArray, size: int
) -> PyTree:
    """Independent whole paths, with leaves `[T, size, ...]`."""
    length, width, _ = beliefs.covariance.shape
    noise = jax.random.normal(key, (length + 1, width, size), float)

    def body(normals: Float[Array, "d paths"], row: PyTree) -> tuple[Array, Array]:
        belief, step, y, noise = row
        (mean, spread), link = belief.gaussian, _link(step, y)
        earlier = link.shift[:, None] + product(link.slope, normals)
        earlier += product(square_roots.narrowed(link.noise).factor, noise)
        # Padding with NaN inputs tells nothing about the states before it.
        earlier = jnp.where(jnp.isnan(earlier).any(), noise, earlier)
        return earlier, mean[:, None] + product(spread.factor, normals)

    rows = beliefs, steps, jax.vmap(flatten)(ys), noise[:-1]
    flat = lax.scan(body, noise[-1], rows, reverse=True)[1]
    return jax.vmap(jax.vmap(unflattener(trees.index(beliefs.mean, 0))))(flat.mT).state


def _link(step: Linearisation, y: Float[Array, " m"]) -> _Link:
    """Does the filter's update again, with the earlier normals as further variables."""
    residual, law = linear_gaussian.observed(step.observation, y)
    joint, size = linear_gaussian.jointly(step.predicted, law), len(step.predicted.mean)
    seen, new, old = slice(len(y)), slice(len(y), len(y) + size), slice(len(y) + size, None)
    factor = jnp.concatenate([joint.factor, jnp.eye(size, joint.factor.shape[1], dtype=float)])
    slopes, left = square_roots.eliminate(
        Spread(factor, jnp.pad(joint.rest, (0, size))), len(y), size
    )

    white = small_matrices.solve_lower(slopes[seen, seen], residual)
    solve = jax.vmap(small_matrices.solve_lower, (None, 1), 1)
    tilt = solve(slopes[seen, seen], product(law.slope, step.transition_slope))
    return _Link(
        shift=product(slopes[old, seen], white),
        slope=slopes[old, new],
        noise=left.block(old),
        factor=slopes[new, new],
        cross=left.covariance()[old, new],
        evidence=_Evidence(product(white, tilt), product(tilt.T, tilt)),
        carried=step.transition_slope - product(slopes[new, seen], tilt),
    )


def _step_back(link: _Link, normals: Gaussian, later: _Evidence) -> tuple[Gaussian, _Evidence]:
    mean = link.shift + product(link.slope, normals.mean)
    spread = normals.spread.through(link.slope).plus(link.noise)
    normals = _corrected(mean, spread, product(link.slope, link.factor.T), link.cross, later)
    evidence = _Evidence(
        link.evidence.score + product(later.score, link.carried),
        link.evidence.information + product(link.carried.T, later.information, link.carried),
    )
    return Gaussian(normals.mean, square_roots.narrowed(normals.spread)), evidence


def _smoothed(belief: GaussianBelief, normals: Gaussian, later: _Evidence) -> GaussianLaw:
    mean, (factor, rest) = belief.gaussian
    mean, spread = mean + product(factor, normals.mean), normals.spread.through(factor)
    spread = spread._replace(rest=spread.rest + rest)
    return belief.law_of_state(_corrected(mean, spread, product(factor, factor.T), rest, later))


def _corrected(
    mean: Float[Array, " d"],
    spread: Spread,
    counted: Float[Array, "d d"],
    left_out: Float[Array, "d d"],
    later: _Evidence,
) -> Gaussian:
    """A smoothed law, whose covariance with the filtered state had a part left out, of value 0."""
    mixed = product(counted + left_out / 2, later.information, left_out.T)
    mean += autodiff.derivative_of(product(left_out, later.score))
    rest = spread.rest - autodiff.derivative_of(mixed + mixed.T)
    return Gaussian(mean, spread._replace(rest=rest))
