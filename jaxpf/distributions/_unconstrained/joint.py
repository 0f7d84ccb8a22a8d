"""Independent priors, as one law on a flat, unconstrained vector."""

from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jaxpf.distributions._reading.factorised import total
from jaxpf.distributions._unconstrained.parts import Coordinates, Part
from jaxpf.distributions._unconstrained.scales import Shape, Values

Point = Float[Array, " d"]

# Enough for a constraint that holds a thousandth of the prior.
_MAX_CANDIDATES = 1000


class Joint:
    """Its parts have names, for messages. Values go in and out in their order.

    Under a vague prior, the posterior of a logarithm may be a peak beside a plain that is a
    thousand times wider, and no step would suit both. So a vague coordinate is compressed by
    `arcsinh` around `centre`, which is the start if there is one, and else 0.
    """

    def __init__(
        self, parts: Mapping[str, Part], shapes: Sequence[Shape], start: Sequence[Values] = ()
    ) -> None:
        self.names, self._parts = tuple(parts), tuple(parts.values())
        likes = [
            jax.eval_shape(part.coordinates, jax.ShapeDtypeStruct(shape, jnp.result_type(float)))
            for part, shape in zip(self._parts, shapes, strict=True)
        ]
        self._blanks = [jnp.full(like.shape, jnp.nan, float) for like in likes]
        blank, self._unravel = ravel_pytree(self._blanks)
        self.is_plain = self._each([part.is_plain for part in self._parts])
        self.is_vague = self._each([part.is_vague for part in self._parts])
        self.centre = _flat(self._coordinates(start)) if start else jnp.zeros_like(blank)

    def point_of(self, values: Sequence[Values]) -> Point:
        return self._point(self._coordinates(values))

    def values(self, point: Point) -> list[Values]:
        return [part.value(x) for part, x in self._pairs(point)]

    def log_density(self, point: Point) -> Float[Array, ""]:
        terms = [part.log_density(x).astype(float) for part, x in self._pairs(point)]
        return total(terms) + jnp.sum(jnp.log(jnp.cosh(self._offsets(point))))

    def draw(self, key: PRNGKeyArray) -> Point:
        """Of the priors, cut to their constraints. It holds NaN if no candidate met them."""
        keys = jax.random.split(key, len(self._parts))
        return self._point(list(map(_draw, self._parts, keys, self._blanks)))

    def inward(self, point: Point) -> tuple[Point, Bool[Array, " parts"]]:
        """With the values that are held at a limit moved inside it, and which those are."""
        pieces, is_held = zip(*(part.inward(x) for part, x in self._pairs(point)), strict=True)
        return jnp.where(self._each(is_held), self._point(pieces), point), jnp.stack(is_held)

    def is_lost(self, point: Point) -> Bool[Array, " parts"]:
        return jnp.stack([part.is_lost(x) & ~jnp.isnan(x).any() for part, x in self._pairs(point)])

    def _coordinates(self, values: Sequence[Values]) -> list[Coordinates]:
        return [part.coordinates(x) for part, x in zip(self._parts, values, strict=True)]

    def _point(self, pieces: Sequence[Coordinates]) -> Point:
        x = _flat(pieces)
        return jnp.where(self.is_vague, self.centre + jnp.arcsinh(self._offsets(x)), x)

    def _pairs(self, point: Point) -> list[tuple[Part, Coordinates]]:
        x = jnp.where(self.is_vague, self.centre + jnp.sinh(self._offsets(point)), point)
        return list(zip(self._parts, self._unravel(x), strict=True))

    def _offsets(self, point: Point) -> Point:
        return jnp.where(self.is_vague, point - self.centre, 0)

    def _each(self, flags: Sequence[Bool[ArrayLike, "..."]]) -> Bool[Array, " d"]:
        pairs = zip(flags, self._blanks, strict=True)
        return jnp.concatenate([jnp.broadcast_to(flag, x.shape).ravel() for flag, x in pairs])


def _draw(part: Part, key: PRNGKeyArray, blank: Coordinates) -> Coordinates:
    def is_due(carry: tuple[Int[Array, ""], Coordinates]) -> Bool[Array, ""]:
        return (carry[0] < _MAX_CANDIDATES) & jnp.isnan(carry[1]).any()

    def again(carry: tuple[Int[Array, ""], Coordinates]) -> tuple[Int[Array, ""], Coordinates]:
        count, x = carry
        new = lax.stop_gradient(part.candidate(jax.random.fold_in(key, count)))
        return count + 1, jnp.where(jnp.isnan(x), new.astype(float), x)

    return lax.while_loop(is_due, again, (jnp.int32(0), blank))[1]


def _flat(pieces: Sequence[Coordinates]) -> Point:
    return jnp.concatenate([x.ravel().astype(float) for x in pieces])
