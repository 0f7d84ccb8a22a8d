"""The weighted sample, whoever made it."""

import contextlib
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from jaxpf._jax import trees
from jaxpf._jax.derivatives import autodiff
from jaxpf._jax.random import prng
from jaxpf._model import frames, kernel_density
from jaxpf._model.mapping import mapped

NOTHING_KEPT = "This result kept no states, because `summary=` was given. Read `.summary`."


class WeightedSample(frames.Labelled):
    """Particles with normalised log-weights.

    `log_weights` has shape `[..., N]`, where the leading axes are usually time, and each leaf of
    `particles` has shape `[..., N, *shape]`. Summaries reduce the particle axis, component by
    component. They are NaN where no particle has any weight.
    """

    particles: PyTree
    log_weights: Float[Array, "*time particles"]

    def mean(self) -> PyTree:
        """Of each component, shaped like the state after any axis of time."""
        return _reduce(_mean, self.particles, self._checked_weights())

    def variance(self) -> PyTree:
        """Of each component, shaped like the mean."""
        return _reduce(_variance, self.particles, self._checked_weights())

    def quantile(self, q: ArrayLike | list[float] | tuple[float, ...]) -> PyTree:
        """The smallest particle with at least the fraction `q` of the weight at or below it.

        Several values of `q` give a new leading axis. The derivative is that of an average over
        nearby quantiles, since a single particle's says nothing.
        """
        levels = as_levels(q)
        flat = _reduce(_quantiles, self.particles, self._checked_weights(), levels.ravel())
        return jax.tree.map(
            lambda x: jnp.moveaxis(x, -1, 0).reshape(levels.shape + x.shape[:-1]), flat
        )

    def expectation(self, fn: Callable[[PyTree], PyTree]) -> PyTree:
        """The weighted mean of `fn`, which sees one particle.

        `fn` may jump, as `lambda x: x > 1` does. The derivative is then that of a slight blur.
        """
        return self.map(lambda x: jax.tree.map(trees.as_float, fn(x))).mean()

    def kernel_log_density(
        self, value: PyTree, bandwidth: PyTree, *, angles: PyTree = False
    ) -> Float[Array, "*time"]:
        """The log-density at `value`, with a normal kernel round each particle.

        Minus its mean at the true states is the usual supervised loss.

        Args:
            value: shaped like the mean. An entry that is NaN is left out.
            bandwidth: the kernel's standard deviation: one number, or shaped like one state.
            angles: in the same form, which entries are angles. They get a von Mises kernel, with a
                concentration of `bandwidth ** -2`, and need not be wrapped.
        """
        weights = self._checked_weights()
        return kernel_density.log_density(self.particles, weights, value, bandwidth, angles)

    def map(self, fn: Callable[[PyTree], PyTree]) -> "WeightedSample":
        """The sample of `fn(particle)`, with the same weights."""
        particles = mapped(fn, self.particles, self._checked_weights())
        times = frames.labels_of(self).times
        return frames.labelled(WeightedSample(particles, self.log_weights), frames.Labels(times))

    def effective_size(self) -> Float[Array, "*time"]:
        """The effective sample size, `1 / Σ w²`."""
        return effective_size(jnp.exp(self._checked_weights()))

    def draw(self, num_draws: int, *, key: PRNGKeyArray) -> PyTree:
        """Independent, equally weighted draws, with leaves `[..., num_draws, *shape]`.

        Every time uses the same uniforms, so a sample of whole paths gives whole paths.
        """
        message = "Equally weighted draws have no gradient. Use expectation() on the sample itself."
        weights = jnp.exp(autodiff.refuse_derivative(self._checked_weights(), message))
        levels = 1 - jax.random.uniform(prng.batchable(key), (num_draws,), weights.dtype)
        return _pick(self.particles, weights, levels)

    def to_frame(self, quantiles: Sequence[float] = (0.025, 0.5, 0.975)) -> Any:
        """A pandas table of the mean, `sd` and quantiles, with a row for each time.

        A state with several entries has a level of columns for their names. The index is that of
        the data or their timeline, unless the result has been through `jit` or `vmap`.
        """
        return frames.of_law(self, self._checked_weights().ndim - 1, quantiles)

    def _checked_weights(self) -> Array:
        if self.particles is None:
            raise ValueError(NOTHING_KEPT)
        return self.log_weights


def as_levels(q: Any) -> Array:
    if not trees.is_traced(q) and not np.all((np.asarray(q) >= 0) & (np.asarray(q) <= 1)):
        raise ValueError(f"A quantile's level must lie in [0, 1], but is {q}.")
    return jnp.asarray(q, float)


def replacements(
    old: WeightedSample, particles: PyTree, log_weights: ArrayLike | None
) -> tuple[PyTree, Float[Array, " particles"]]:
    """A user's particles and log-weights, checked to be like those that they are to replace."""

    def cast(given: Any, like: Array) -> Array:
        # Only a cast that loses nothing: a count must not take a fraction.
        is_exact = eqx.is_inexact_array(like) or not eqx.is_inexact_array(jnp.asarray(given))
        return jnp.asarray(given).astype(like.dtype) if is_exact else jnp.asarray(given)

    def like(name: str, given: PyTree, own: PyTree) -> PyTree:
        with contextlib.suppress(ValueError):
            given = jax.tree.map(lambda x, new: cast(new, x), own, given)
        if trees.describe(given) != trees.describe(own):
            raise ValueError(
                f"`{name}` must be like those that they replace, {trees.describe(own)}, but are "
                f"{trees.describe(given)}."
            )
        return given

    log_weights = old.log_weights if log_weights is None else log_weights
    particles = like("particles", particles, old.particles)
    return particles, like("log_weights", log_weights, old.log_weights)


def effective_size(weights: Float[Array, "*time particles"]) -> Float[Array, "*time"]:
    """`(Σ w)² / Σ w²`, and 0 if there is no weight."""
    total, squares = jnp.sum(weights, axis=-1), jnp.sum(weights * weights, axis=-1)
    return total * total / jnp.where(total == 0, 1, squares)


def log_mean_exp(values: Float[Array, "runs *others"]) -> Float[Array, "*others"]:
    """Over the leading axis. Known values compile nothing."""
    if trees.namespace(values) is jnp:
        return jax.nn.logsumexp(values, axis=0) - math.log(len(values))
    with np.errstate(invalid="ignore"):
        return np.logaddexp.reduce(values, axis=0) - math.log(len(values))


def normalise(log_weights: Float[Array, "*time particles"]) -> Float[Array, "*time particles"]:
    """Makes the weights sum to 1, if any is positive. Large offsets cost no digits."""
    top = lax.stop_gradient(jnp.max(log_weights, axis=-1, keepdims=True))
    shifted = log_weights - jnp.where(top == -jnp.inf, 0, top)
    total = jnp.sum(jnp.exp(shifted), axis=-1, keepdims=True)
    return shifted - jnp.log(jnp.where(total == 0, 1, total))


@functools.partial(jax.jit, static_argnums=0)
def _reduce(
    fn: Callable[..., Array], particles: PyTree, log_weights: Array, *args: Array
) -> PyTree:
    """Calls `fn(values, weights, *args)` on each leaf, with the particle axis last in both."""
    weights, axis = jnp.exp(log_weights), log_weights.ndim - 1

    def leaf(x: Array) -> Array:
        x = trees.as_float(x)
        w = jnp.broadcast_to(trees.align(weights, x), x.shape).astype(x.dtype)
        return fn(jnp.moveaxis(x, axis, -1), jnp.moveaxis(w, axis, -1), *args)

    return jax.tree.map(leaf, particles)


@jax.jit
def _pick(particles: PyTree, weights: Array, levels: Array) -> PyTree:
    if weights.ndim > 1:
        return jax.vmap(_pick, (0, 0, None))(particles, weights, levels)
    upper = cumulative(weights)
    drawn = trees.index(particles, jnp.searchsorted(upper, levels * upper[-1]))
    return trees.nan_unless(upper[-1] > 0, drawn)


def _live(x: Array, w: Array) -> Array:
    # A particle without weight may hold anything, and 0 × inf is NaN.
    return jnp.where(w == 0, 0, x)


def _mean(x: Array, w: Array) -> Array:
    total = jnp.sum(w, axis=-1)
    mean = jnp.sum(w * _live(x, w), axis=-1) / jnp.where(total > 0, total, 1)
    return jnp.where(total > 0, mean, jnp.nan)


def _variance(x: Array, w: Array) -> Array:
    return _mean(jnp.square(_live(x, w) - _mean(x, w)[..., None]), w)


def cumulative(w: Array) -> Array:
    """A running sum that never falls, and rises only at a positive weight, despite rounding."""
    return lax.cummax(jnp.where(w > 0, jnp.cumsum(w, axis=-1), 0), axis=w.ndim - 1)


def _quantiles(x: Array, w: Array, levels: Array) -> Array:
    def at(x: Array, w: Array, level: Array) -> Array:
        upper = cumulative(w) / cumulative(w)[-1]
        position = jnp.sum((upper < jnp.minimum(level, upper[-1])) | (upper == 0))
        exact = lax.stop_gradient(x[jnp.minimum(position, len(x) - 1)])
        # The window shrinks as the sample grows, which makes the derivative consistent.
        width = jnp.minimum(0.5 * len(x) ** (-1 / 3), jnp.minimum(level, 1 - level) / 2)
        edges = jnp.concatenate([jnp.zeros(1, w.dtype), jnp.cumsum(w) / jnp.sum(w)])
        shares = jnp.diff(jnp.clip(edges, level - width, level + width))
        nearby = jnp.sum(shares * (_live(x, w) - exact)) / jnp.where(width > 0, 2 * width, 1)
        is_defined = (jnp.sum(w) > 0) & ~jnp.isnan(_live(x, w)).any()
        return jnp.where(is_defined, exact + autodiff.derivative_of(nearby), jnp.nan)

    def one(x: Array, w: Array) -> Array:
        x, w = trees.take((x, w), jnp.argsort(lax.stop_gradient(x)))
        return jax.vmap(lambda level: at(x, w, level))(levels.astype(x.dtype))

    return jnp.vectorize(one, signature="(n),(n)->(q)")(x, w)
