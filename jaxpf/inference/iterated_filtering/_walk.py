"""Turns a user's scales into the steps of the parameters' walk."""

from collections.abc import Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from jaxpf._jax import trees
from jaxpf._jax.programs import jaxprs
from jaxpf._jax.random import prng
from jaxpf._model import conditionals, parameters
from jaxpf._model.parameters import Declaration
from jaxpf._model.series import Series, last_observed
from jaxpf._model.state_space import StateSpaceModel
from jaxpf._model.tick import Tick
from jaxpf.inference._shared.likelihood import Likelihood
from jaxpf.inference._shared.unconstrained_space import Point, Space
from jaxpf.inference.iterated_filtering._swarm import Walk

Scales = Mapping[str, ArrayLike]


class Layout(eqx.Module):
    """When each coordinate moves.

    A coordinate's scale is its step at each time. One that only the start reads takes the whole of
    a series' walk at time 0, where the data can judge it.
    """

    is_initial: Bool[Array, " parameters"]
    is_shared: Bool[Array, " parameters"]
    initial_scale: Point
    """The step at time 0, where the user has given it, and elsewhere NaN."""
    lengths: Float[Array, " datasets"]

    @staticmethod
    @eqx.filter_jit
    def of(likelihood: Likelihood, space: Space, initial_scale: Scales) -> "Layout":
        read = read_after_start(*likelihood.dataset(space.model))
        last_seen = likelihood.each(lambda _, series: last_observed(series.ys), space.model)
        given = _by_name(space, initial_scale, "initial_scale")
        return Layout(
            is_initial=space.each(lambda d: d.name not in read) | ~jnp.isnan(given),
            is_shared=space.each(lambda d: d.name not in likelihood.panel.names),
            initial_scale=given,
            lengths=jnp.maximum(jnp.atleast_1d(last_seen) + 1, 1).astype(given.dtype),
        )

    def reach(self) -> Point:
        """How far a coordinate of scale 1 strays in one pass."""
        xp = trees.namespace(self)
        return xp.sqrt(xp.where(self.is_shared, self.lengths.sum(), self.lengths.mean()))

    def walk(self, scale: Point, share: Float[ArrayLike, ""]) -> Walk:
        xp = trees.namespace((self, scale, share))
        first = xp.where(self.is_initial, scale * xp.sqrt(self.lengths.mean()), scale)
        return Walk(
            first=share * xp.where(xp.isnan(self.initial_scale), first, self.initial_scale),
            later=share * xp.where(self.is_initial, 0, scale),
            share=share,
        )


def check_scale(value: ArrayLike, argument: str) -> None:
    """A zero may hold some of an array's components."""
    if trees.is_traced(value):
        return
    size = np.asarray(value)
    if size.dtype.kind not in "fiu" or not (
        np.isfinite(size).all() and (size >= 0).all() and size.any()
    ):
        raise ValueError(f"`{argument}` must be positive, not {value!r}.")


@eqx.filter_jit
def largest(space: Space, layout: Layout, scale: ArrayLike | Scales) -> tuple[Point, Point]:
    """The start, and the scale of each coordinate whose first step the user has not given."""
    start = space.start()
    if isinstance(scale, Mapping):
        scales = jnp.nan_to_num(_by_name(space, scale, "scale"))
    else:
        scales = jnp.asarray(scale, start.dtype) * space.scale(start)
    return start, jnp.where(jnp.isnan(layout.initial_scale), scales, 0)


def _by_name(space: Space, scales: Scales, argument: str) -> Point:
    """The scale of each coordinate, or NaN if it is not named."""

    def fill(d: Declaration, leaf: Array) -> Array:
        given = next((size for name, size in scales.items() if d.is_named(name)), np.nan)
        try:
            return jnp.broadcast_to(jnp.asarray(given, leaf.dtype), leaf.shape)
        except ValueError:
            raise ValueError(
                f"`{argument}` gives {d.name!r} the shape {np.shape(given)}, but in the "
                f"unconstrained space it has the shape {leaf.shape}. Give that, or one number."
            ) from None

    return ravel_pytree(parameters.map_declared(fill, space.tree()))[0]


def read_after_start(model: StateSpaceModel, series: Series) -> set[str]:
    """The parameters that `transition` or `observation` may read."""
    floats, rest = eqx.partition(model, eqx.is_inexact_array)

    def one_step(floats: PyTree) -> PyTree:
        own, tick = eqx.combine(floats, rest), Tick.first(model, series)
        particle = conditionals.example_particle(model, tick.step)
        moved = conditionals.prior(own, particle.as_parent(), tick.step).draw(prng.any_key())
        law = conditionals.observation(own, particle, tick.step)
        return moved, law.observed_log_density(tick.y, marginalise=False)

    pairs = zip(
        parameters.declared(model), jax.tree.leaves(jaxprs.is_read(one_step, floats)), strict=True
    )
    return {d.name for (d, _), is_read in pairs if is_read}
