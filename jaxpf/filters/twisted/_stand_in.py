"""Fits a linear Gaussian stand-in to one step of a pilot, where its particles have weight."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Bool, Float

from jaxpf._jax import trees
from jaxpf._jax.numerics.square_roots import product
from jaxpf._model.particles import LogWeights
from jaxpf.filters.twisted._twist import Frame, Knees, Look, Normals, Rows, warped

Weights = Float[Array, " n"]

# The weights are raised to the first of these powers that leaves a share of the particles in use.
_POWERS, _SHARE_IN_USE = np.array([1, 0.5, 0.25, 0.1, 0.03, 0.01, 1e-3, 1e-5, 0]), 0.25
_RIDGE = 1e-4
# A spread under this many roundings of its centre is none, and so is this share of a variance.
_ROUNDINGS, _THIN = 8, 1e-6
# Of the observation's log-density in more entries than this, only the squares are fitted.
_MOST_TO_PAIR = 20
# Over the error of that fit, this is how far it may rise above the best of the particles.
_TRUST, _TINY = 0.03, 1e-12
# In standard errors.
_CLEAR = 5


class Move(NamedTuple):
    """`new = slope @ features + response @ normals + offset`, and noise that cannot be steered."""

    slope: Float[Array, "entries features"]
    response: Float[Array, "entries normals"]
    offset: Float[Array, " entries"]
    residual: Float[Array, "entries entries"]


class StandIn(NamedTuple):
    """In the coordinates of `frame`, and for a parent in those of the step before."""

    frame: Frame
    move: Move
    """From the parent."""
    last_stretch: Move | None
    """From the prediction, if there is one."""
    usual: Float[Array, " normals"]
    observation: Look


class Sample(NamedTuple):
    """One step of a pilot."""

    before: Rows
    """The parents, in the coordinates of the last step."""
    normals: Normals
    predicted: Rows | None
    """NaN if this step has no prediction, though later ones do."""
    after: Rows
    log_densities: LogWeights
    """Of the observation."""
    weights: Weights


def fitted(
    sample: Sample,
    usual: Float[Array, " normals"],
    knees: Knees,
    *,
    is_read: np.ndarray,
    is_block: bool,
) -> StandIn:
    before, normals, predicted, after, log_densities, weights = sample
    frame = _frame_of(warped(after, knees), weights)
    after = frame.standard(warped(after, knees))
    move, stretch = _move(before, normals, after, weights), None
    if is_block:
        move = _without_doubtful(move, normals, weights)
    if predicted is not None:
        predicted = jnp.where(jnp.isnan(predicted), 0, frame.standard(warped(predicted, knees)))
        stretch = _last_stretch(move, predicted, normals, after, weights)
    return StandIn(
        frame, move, stretch, usual, _observation(after, is_read, log_densities, weights)
    )


def tempered(log_weights: Float[Array, "groups n"], is_alive: Bool[Array, "groups n"]) -> Weights:
    """Flattened until many particles count. Each group that has any gets an equal share."""
    log_weights = jnp.where(is_alive, log_weights, -jnp.inf)
    log_weights = jnp.where(is_alive, log_weights - log_weights.max(axis=1, keepdims=True), 0)
    powers = _POWERS.astype(log_weights.dtype)[:, None, None]
    weights = jnp.where(is_alive[None], jnp.exp(powers * log_weights[None]), 0)
    weights = (weights / jnp.maximum(weights.sum(axis=2, keepdims=True), 1)).reshape(
        len(powers), -1
    )
    sizes = weights.sum(axis=1) ** 2 / (weights**2).sum(axis=1)
    weights = weights[jnp.argmax(sizes >= _SHARE_IN_USE * is_alive.sum().astype(sizes.dtype))]
    return weights / jnp.maximum(weights.sum(), 1)


def _frame_of(rows: Rows, weights: Weights) -> Frame:
    # From one of the values, so that a constant entry has no spread at all.
    origin = rows[:, jnp.argmax(weights)]
    rows = jnp.where(weights[None] > 0, rows - origin[:, None], 0)
    mean = product(rows, weights)
    spread, centre = jnp.sqrt(product((rows - mean[:, None]) ** 2, weights)), origin + mean
    varies = spread > _ROUNDINGS * jnp.finfo(rows.dtype).eps * jnp.abs(centre) + 1e-18
    return Frame(centre, jnp.where(varies, 1 / spread, 0))


def _move(before: Rows, normals: Normals, after: Rows, weights: Weights) -> Move:
    coefficients, offset, residual = _regression(jnp.concatenate([before, normals]), after, weights)
    return Move(coefficients[:, : len(before)], coefficients[:, len(before) :], offset, residual)


def _without_doubtful(move: Move, normals: Normals, weights: Weights) -> Move:
    """With no response to a normal that moves no entry clearly, which is then not steered.

    It may be one that moves another block, whose weights would not allow for the steering.
    """
    explained = (move.response * _spread(normals, weights)[None]) ** 2
    by_chance = jnp.diagonal(move.residual)[:, None] * jnp.sum(weights**2)
    is_clear = jnp.any(explained > _CLEAR**2 * by_chance + _THIN, axis=0, keepdims=True)
    rest = jnp.where(is_clear, 0, move.response)
    residual = move.residual + product(rest, rest.T)
    return move._replace(response=move.response - rest, residual=residual)


def _last_stretch(
    move: Move, predicted: Rows, normals: Normals, after: Rows, weights: Weights
) -> Move:
    rest = after - predicted - product(move.response, normals)
    offset = product(rest, weights)
    rest -= offset[:, None]
    identity = jnp.eye(len(after), dtype=after.dtype)
    return Move(identity, move.response, offset, _moments(rest, rest, weights))


def _observation(
    rows: Rows, is_read: np.ndarray, log_densities: LogWeights, weights: Weights
) -> Look:
    """The concave quadratic that is nearest to the observation's log-density."""
    size, pick = int(is_read.sum()), jnp.asarray(np.eye(len(rows), dtype=rows.dtype)[is_read])
    if size > _MOST_TO_PAIR:
        whiten, (first, second) = pick, np.diag_indices(size)
    else:
        own, (first, second) = rows[is_read], np.triu_indices(size)
        values, vectors = jnp.linalg.eigh(_moments(own, own, weights))
        whiten = product(vectors.T * jnp.where(values > _THIN, values**-0.5, 0)[:, None], pick)
    white = product(whiten, rows)
    target = jnp.where(weights > 0, log_densities - log_densities[jnp.argmax(weights)], 0)
    features = jnp.concatenate([white, white[first] * white[second]])
    (found,), (level,), ((misfit,),) = _regression(features, target[None], weights)
    half = jnp.zeros((size, size), rows.dtype).at[first, second].set(-found[size:])
    values, vectors = jnp.linalg.eigh(half + half.T)
    back, slope = product(vectors.T, whiten), product(found[:size], vectors)
    values = jnp.maximum(values, 0)
    # A slope with little curvature would promise ever more, and draw the particles far past it.
    seen = jnp.maximum(jnp.max(jnp.where(weights > 0, target, -jnp.inf)) - level, 0)
    allowed = seen + _TRUST / (jnp.sqrt(misfit) + _TINY)
    promised = jnp.sum(slope**2 / (values + _TINY)) / 2 + _TINY
    brake = jnp.maximum(1 / allowed - 1 / promised, 0) / 2 * jnp.outer(slope, slope)
    return Look(product(back.T, jnp.diag(values) + brake, back), product(slope, back))


def _regression(given: Rows, target: Rows, weights: Weights) -> tuple[Array, Array, Array]:
    """The coefficients, the intercepts, and the covariance of what they leave on new particles."""
    frame, centre = _frame_of(given, weights), product(target, weights)
    given, target = frame.standard(given), target - centre[:, None]
    gram = _moments(given, given, weights)
    factor = jnp.linalg.cholesky(gram + _RIDGE * np.eye(len(gram), dtype=gram.dtype)), True
    found = cho_solve(factor, _moments(given, target, weights))
    # Takes out the ridge's bias, but in the directions that need it.
    found = (found + _RIDGE * cho_solve(factor, found)).T
    rest = target - product(found, given)
    used = jnp.minimum(jnp.trace(gram) * jnp.sum(weights**2), 0.5)
    found *= frame.gauge[None]
    residual = _moments(rest, rest, weights) * (1 + used) / (1 - used)
    return jax.tree.map(jnp.nan_to_num, (found, centre - product(found, frame.centre), residual))


def _spread(rows: Rows, weights: Weights) -> Float[Array, " entries"]:
    return jnp.sqrt(product((rows - product(rows, weights)[:, None]) ** 2, weights))


def _moments(left: Rows, right: Rows, weights: Weights) -> Float[Array, "left right"]:
    left, right = map(trees.before_sum, (left * weights[None], right))
    return jnp.einsum("in,jn->ij", left, right, precision="highest")
