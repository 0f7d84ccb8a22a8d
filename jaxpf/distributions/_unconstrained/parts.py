"""One unknown and its prior, in unconstrained coordinates."""

import abc
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as nd
from jax.scipy.special import gammaln
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray
from numpyro.distributions import biject_to, constraints

from jaxpf._jax import trees
from jaxpf.distributions._reading.density import prior_log_density
from jaxpf.distributions._reading.kinds import Distribution, core, is_library, is_whole, shape_of
from jaxpf.distributions._reading.masked import is_elementwise
from jaxpf.distributions._unconstrained import scales
from jaxpf.distributions._unconstrained.scales import Scale, Shape, Values

Coordinates = Float[Array, "*coordinates"]

_ORDERED = (type(constraints.ordered_vector), type(constraints.positive_ordered_vector))
_RISING = nd.transforms.OrderedTransform()
# Shares of the range of a float's logarithm: nearly all of it, and that in which squares fit too.
_WIDE, _NARROW = 0.95, 0.45
# A prior is vague if, this far out, the log-density of the logarithm is still above this.
_FAR, _LOG_DENSITY_OF_VAGUE = 84.0, -15.0
# The logarithm can always go this far from where it starts.
_ROOM = 20.0
# `inward` takes a value this share of the way from its limit to 1, on the log scale.
_PULL = 0.2
# Stands for a start at the very end of the prior, from where no chain could move.
_NEAR_END = 5.0
# A value is lost if it does not survive a step this much further out.
_STEP_OUT = 2.0


class Part(abc.ABC):
    """The prior is cut to a constraint, and its density is not normalised again."""

    is_plain = False
    """Whether the coordinates are the value, and so may have any scale."""
    is_vague: Bool[ArrayLike, "..."] = False
    """Which coordinates have mass beyond the range of float32."""

    @abc.abstractmethod
    def value(self, x: Coordinates) -> Values:
        """What the model sees. It may be held at a limit, where the true value would round."""

    @abc.abstractmethod
    def coordinates(self, value: Values) -> Coordinates: ...

    @abc.abstractmethod
    def log_density(self, x: Coordinates) -> Float[Array, ""]:
        """With the change of volume."""

    @abc.abstractmethod
    def candidate(self, key: PRNGKeyArray) -> Coordinates:
        """A draw of the uncut prior. Whatever must be drawn again to meet the constraint is NaN."""

    def inward(self, x: Coordinates) -> tuple[Coordinates, Bool[Array, ""]]:
        """Somewhat inside the limits, and whether `value` holds it at one of them."""
        return x, jnp.array(False)

    def is_lost(self, x: Coordinates) -> Bool[Array, ""]:
        """Whether it is so near an edge that rounding spoils the density."""
        return jnp.array(False)


def part_of(law: Distribution, constraint: Any, shape: Shape, start: Values | None = None) -> Part:
    return exact_part(law, constraint, shape, start) or ByValue(law, constraint, shape)


def exact_part(
    law: Distribution, constraint: Any, shape: Shape, start: Values | None = None
) -> Part | None:
    """A form that loses no mass, if one is known for this law under this constraint."""
    bare = _bare(constraint)
    is_dirichlet = is_library(law) and isinstance(core(law), nd.Dirichlet)
    holds_simplex = (constraints.simplex, constraints.positive, constraints.unit_interval)
    if is_dirichlet and (is_whole(bare) or isinstance(bare, tuple(map(type, holds_simplex)))):
        return Shares(core(law).concentration, shape, start)
    is_simple = is_whole(bare) or _has_bound(bare) or isinstance(bare, _ORDERED)
    if is_simple and (scale := scales.scale_of(law, shape)):
        return ByScale(law, scale, bare, shape, start)
    return None


class ByValue(Part):
    """Any law, through its own density and draws. They fail where the value rounds to an edge."""

    def __init__(self, law: Distribution, constraint: Any, shape: Shape) -> None:
        self._law, self._constraint, self._shape = law, _bare(constraint), shape
        self._transform, self.is_plain = biject_to(constraint), is_whole(constraint)

    def value(self, x: Coordinates) -> Values:
        return jnp.asarray(self._transform(x))

    def coordinates(self, value: Values) -> Coordinates:
        return jnp.asarray(self._transform.inv(value))

    def log_density(self, x: Coordinates) -> Float[Array, ""]:
        volume = jnp.sum(self._transform.log_abs_det_jacobian(x, value := self.value(x)))
        return prior_log_density(self._law, value) + volume.astype(float)

    def candidate(self, key: PRNGKeyArray) -> Coordinates:
        count = math.prod(self._shape) if shape_of(self._law).shape == () else 1
        value = jax.vmap(self._law.sample)(jax.random.split(key, count))
        value = _sorted(value.reshape(self._shape).astype(float), self._law, self._constraint)
        x = self.coordinates(value)
        # A draw that has rounded onto the edge of its constraint came from inside it.
        is_on_edge = jnp.isinf(x)
        x = jnp.where(is_on_edge, jnp.sign(x) * math.floor(-math.log(jnp.finfo(x.dtype).tiny)), x)
        if self._constraint.event_dim:
            x = trees.nan_unless(jnp.all(self._constraint(value)) | is_on_edge.any(), x)
        return _redrawn_together(x, self._law, self._constraint)

    def is_lost(self, x: Coordinates) -> Bool[Array, ""]:
        if not (_has_bound(self._constraint) or self._constraint is constraints.simplex):
            return jnp.array(False)
        further = x + _STEP_OUT * jnp.sign(x)
        value = self.value(further)
        # The selection also keeps XLA from cancelling a logarithm against an exponential.
        errors = jnp.abs(self.coordinates(trees.nan_unless(jnp.isfinite(value), value)) - further)
        return ~jnp.all(errors < _STEP_OUT / 2)


class ByScale(Part):
    """A law that is known on the log or logit scale, so that no mass is lost however far out.

    The coordinates are the logarithm or the logit within both the law's ends and the constraint's,
    or for an ordered vector the largest of those, and the logarithms of the gaps below it. Counting
    from the top keeps an entry that is nearly 0 from moving the others.
    """

    def __init__(
        self, law: Distribution, scale: Scale, constraint: Any, shape: Shape, start: Values | None
    ) -> None:
        def filled(x: Any) -> Values:
            return jnp.broadcast_to(jnp.asarray(x).astype(float), shape)

        self._law, self._scale, self._constraint = law, scale, constraint
        self._is_ordered = isinstance(constraint, _ORDERED)
        self._is_bounded = scale.ends is not None or hasattr(constraint, "upper_bound")
        floor, ceiling = map(filled, scale.ends or (0.0, jnp.inf))
        is_positive = constraint is constraints.positive_ordered_vector
        least = 0.0 if is_positive else getattr(constraint, "lower_bound", -jnp.inf)
        self._low = jnp.maximum(floor, filled(least))
        self._high = jnp.minimum(ceiling, filled(getattr(constraint, "upper_bound", jnp.inf)))
        self._width = self._high - self._low if self._is_bounded else filled(1.0)
        self._log_span = jnp.log(ceiling - floor) if scale.ends else filled(0.0)
        # What the constraint cuts off at each end, and so mostly -inf.
        gaps = self._low - floor, ceiling - self._high if scale.ends else filled(0.0)
        self._log_cuts = tuple(jnp.log(jax.lax.stop_gradient(gap)) for gap in gaps)
        # Below, and above.
        self._has_far_mass = [
            scale.log_density(filled(far)) > _LOG_DENSITY_OF_VAGUE * self._low.size
            for far in (-_FAR, _FAR)
        ]
        self._least, self._most = self._limits(start)
        self.is_vague = jnp.logical_or(*self._has_far_mass)
        if self._is_ordered:
            self.is_vague &= jnp.arange(shape[-1]) == 0

    def value(self, x: Coordinates) -> Values:
        u = jnp.clip(self._unordered(x), self._least, self._most)
        if not self._is_bounded:
            return self._low + jnp.exp(u)
        # From the nearer end, which keeps the digits.
        gap = self._width * jax.nn.sigmoid(jnp.where(u < 0, u, -u))
        return jnp.where(u < 0, self._low + gap, self._high - gap)

    def coordinates(self, value: Values) -> Coordinates:
        u = jnp.nan_to_num(self._logit(value), nan=jnp.nan, posinf=_NEAR_END, neginf=-_NEAR_END)
        return self._ordered(u)

    def log_density(self, x: Coordinates) -> Float[Array, ""]:
        u = self._unordered(x)
        volume = jnp.sum(x[..., 1:]) if self._is_ordered else 0.0
        above, below = u, jnp.zeros_like(u)
        if self._is_bounded:
            above, below = (jnp.log(self._width) + jax.nn.log_sigmoid(z) for z in (u, -u))
        # Without a cut, each distance to the law's end is that to the constraint's, to the bit.
        to_floor = jnp.logaddexp(self._log_cuts[0], above)
        to_ceiling = jnp.logaddexp(self._log_cuts[1], below) if self._scale.ends else 0.0
        slopes = (above - to_floor) + (below - to_ceiling) + self._log_span - jnp.log(self._width)
        return self._scale.log_density(to_floor - to_ceiling) + jnp.sum(slopes) + volume

    def candidate(self, key: PRNGKeyArray) -> Coordinates:
        drawn = _sorted(self._scale.draw(key).astype(float), self._law, self._constraint)
        if self._scale.ends:
            ends = (self._log_span + jax.nn.log_sigmoid(z) for z in (drawn, -drawn))
            u = jnp.subtract(*map(_log_difference, ends, self._log_cuts))
        else:
            u = _log_difference(drawn, self._log_cuts[0])
            u -= _log_difference(jnp.log(self._high), drawn) if self._is_bounded else 0.0
        x = self._ordered(u)
        return _redrawn_together(trees.nan_unless(jnp.isfinite(x), x), self._law, self._constraint)

    def inward(self, x: Coordinates) -> tuple[Coordinates, Bool[Array, ""]]:
        u, least, most = self._unordered(x), self._least, self._most
        inside = jnp.clip(u, least + _PULL * jnp.abs(least), most - _PULL * jnp.abs(most))
        return self._ordered(inside), jnp.any((u < least) | (u > most))

    def _limits(self, start: Values | None) -> tuple[Values, Values]:
        """Of the logarithm or the logit. Between them the value is distinct from its ends."""
        info = jnp.finfo(float if start is None else start.dtype)
        wide, narrow = (share * math.log(info.max) for share in (_WIDE, _NARROW))
        centre = 0.0 if start is None else jnp.nan_to_num(self._logit(start), posinf=0, neginf=0)
        size = self._low.shape[-1] if self._is_ordered else 1
        # Values of an ordered vector that are held must still differ.
        ranks = jnp.arange(size, dtype=float) if self._is_ordered else 0.0

        def reach(sign: float, end: Values | None) -> Values:
            # Where nearly all values are held, the model's arithmetic had better not overflow.
            is_vague = self._has_far_mass[sign > 0]
            limit = jnp.where(is_vague, jnp.clip(sign * centre + _ROOM, narrow, wide), wide)
            if end is None:
                return jnp.broadcast_to(limit, self._low.shape)
            spacing = jnp.maximum(jnp.abs(end) * float(info.eps), math.exp(-wide))
            return jnp.minimum(limit, jnp.log(self._width) - jnp.log(spacing))

        least, most = -reach(-1, self._low), reach(1, self._high if self._is_bounded else None)
        ranks = jnp.broadcast_to(ranks, least.shape)
        return jax.lax.stop_gradient((least + ranks, most - (size - 1 - ranks)))

    def _logit(self, value: Values) -> Values:
        value = value.astype(float)
        above = jnp.log(value - self._low)
        return above - jnp.log(self._high - value) if self._is_bounded else above

    def _ordered(self, u: Values) -> Coordinates:
        return jnp.asarray(_RISING.inv(-u[..., ::-1])) if self._is_ordered else u

    def _unordered(self, x: Coordinates) -> Values:
        return -jnp.asarray(_RISING(x))[..., ::-1] if self._is_ordered else x


class Shares(Part):
    """A Dirichlet law, in the logits of the shares that are broken off a stick one by one."""

    def __init__(self, concentration: Values, shape: Shape, start: Values | None) -> None:
        self._concentration = jnp.broadcast_to(jnp.asarray(concentration).astype(float), shape)
        self._least = -_WIDE * math.log(jnp.finfo(float if start is None else start.dtype).max)
        a = self._concentration
        rest = jax.lax.cumsum(a[..., 1:], a.ndim - 1, reverse=True)
        self.is_vague = jnp.minimum(a[..., :-1], rest) * -_FAR > _LOG_DENSITY_OF_VAGUE

    def value(self, x: Coordinates) -> Values:
        shares = jax.nn.softmax(jnp.maximum(self._logs(x), self._least))
        return jnp.minimum(shares, 1 - float(jnp.finfo(shares.dtype).eps))

    def coordinates(self, value: Values) -> Coordinates:
        return self._logits(jnp.maximum(jnp.log(value.astype(float)), self._least))

    def log_density(self, x: Coordinates) -> Float[Array, ""]:
        # The change of volume is the product of the shares.
        a = self._concentration
        return jnp.sum(a * self._logs(x) - gammaln(a)) + jnp.sum(gammaln(a.sum(axis=-1)))

    def candidate(self, key: PRNGKeyArray) -> Coordinates:
        return self._logits(scales.log_gammas(key, self._concentration, self._concentration.shape))

    def inward(self, x: Coordinates) -> tuple[Coordinates, Bool[Array, ""]]:
        logs = self._logs(x)
        inside = self._logits(jnp.maximum(logs, (1 - _PULL) * self._least))
        return inside, jnp.any(logs < self._least)

    def _logs(self, x: Coordinates) -> Values:
        zero = jnp.zeros_like(x, shape=(*x.shape[:-1], 1))
        left = jnp.concatenate([zero, jnp.cumsum(jax.nn.log_sigmoid(-x), axis=-1)], axis=-1)
        return left + jnp.concatenate([jax.nn.log_sigmoid(x), zero], axis=-1)

    def _logits(self, logs: Values) -> Coordinates:
        return logs[..., :-1] - jax.lax.cumlogsumexp(logs[..., 1:], logs.ndim - 1, reverse=True)


def _bare(constraint: Any) -> Any:
    while isinstance(constraint, constraints.independent):
        constraint = constraint.base_constraint
    return constraint


def _has_bound(constraint: Any) -> bool:
    return hasattr(constraint, "lower_bound") or hasattr(constraint, "upper_bound")


def _sorted(values: Values, law: Distribution, constraint: Any) -> Values:
    """Independent draws of one law, once sorted, follow that law cut to ordered vectors."""
    if not isinstance(constraint, _ORDERED) or not _is_independent(law):
        return values
    leaves = map(jnp.atleast_1d, jax.tree.leaves(core(law)) if shape_of(law).shape else ())
    are_alike = jnp.all(jnp.array([jnp.all(x == x[..., :1]) for x in leaves], bool))
    return jnp.where(are_alike, jnp.sort(values), values)


def _redrawn_together(x: Coordinates, law: Distribution, constraint: Any) -> Coordinates:
    """Entries can be drawn again one by one only if neither law nor constraint ties them."""
    is_separate = _is_independent(law) and not constraint.event_dim
    return x if is_separate else trees.nan_unless(~jnp.isnan(x).any(), x)


def _is_independent(law: Distribution) -> bool:
    return shape_of(law).shape == () or (is_library(law) and is_elementwise(core(law)))


def _log_difference(first: Values, second: Values) -> Values:
    """`log(exp(first) - exp(second))`, which is NaN if the second is the larger."""
    return first + jnp.log(-jnp.expm1(second - first))
