"""Collects the log-probabilities of the discrete draws that a simulator makes.

A discrete draw has no path derivative. Its share of the gradient is the derivative of its
log-probability, its score. `scored_draw` leaves that log-probability in the trace, as the operand
of a primitive that never reads it. `with_score` replays the trace and adds them all up, inside
loops and branches too. An integer cannot be NaN, so the same replay reports invalid parameters.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn, Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Float, PRNGKeyArray

from jaxpf._jax import trees
from jaxpf._jax.derivatives import autodiff
from jaxpf._jax.programs import declarations, jaxprs
from jaxpf._jax.programs.walk import Loop, Replay

T = TypeVar("T")
Score = Float[Array, "..."]
Sum = Callable[[Array], Score]
"""Adds up terms: all together, or for each block of units."""


def scored_draw(
    sample: Callable[[PRNGKeyArray], Array], distribution: Any, key: PRNGKeyArray
) -> Array:
    """`sample(key)`, a draw from `distribution`, marked so that `with_score` finds it."""
    if declarations.reading.value is not None:
        like = jax.eval_shape(sample, key)
        blank = declarations.declare("held", jnp.zeros(like.shape, like.dtype))
        if declarations.reading.value == "nan":
            return declarations.opaque(blank, distribution)
        return declarations.declare("draw", blank, (key, distribution.log_prob(blank)))
    if not trees.is_staged():
        return sample(key)
    value = autodiff.stop_gradient(sample(key))
    is_invalid = getattr(distribution, "is_invalid_draw", lambda _: False)(value)
    score, fault = (
        jnp.asarray(distribution.log_prob(value)),
        jnp.where(is_invalid, jnp.nan, 0.0).sum(),
    )
    return _MARK.bind(value, score, fault, rank=score.ndim)


def with_score(
    fn: Callable[[], T], *, scored: bool, keeps_marks: bool = False, summed: Sum = jnp.sum
) -> tuple[T, Score]:
    """Returns `fn()`, and the summed log-probability of the marked draws in it.

    Args:
        scored: if not, the sum is 0. Either way it is NaN if a draw had invalid parameters.
        keeps_marks: for a caller that may itself be inside a simulator.
    """
    program, shapes = jax.make_jaxpr(fn, return_shape=True)()
    scores = _Scores(scored, keeps_marks, summed)
    outputs = scores.program(program, [])
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs), scores.tally


class _Scores(Replay[Array]):
    def __init__(self, scored: bool, keeps_marks: bool, summed: Sum) -> None:
        self.scored, self.keeps_marks, self.summed = scored, keeps_marks, summed
        self.tally = summed(jnp.zeros((), float))

    def equation(self, eqn: JaxprEqn, operands: list[Array]) -> Sequence[Array]:
        if not jaxprs.contains(eqn, _MARK.name):
            return jaxprs.bind(eqn, operands)
        return super().equation(eqn, operands)

    def primitive(self, eqn: JaxprEqn, operands: list[Array]) -> Sequence[Array]:
        if eqn.primitive is _MARK:
            value, score, fault = map(jnp.asarray, operands)
            terms, rank = (score, eqn.params["rank"]) if self.scored else (fault, 0)
            self.tally += self.summed(self._counted(terms, rank)).astype(float)
            return jaxprs.bind(eqn, operands) if self.keeps_marks else [value]
        if self.scored:
            raise ValueError(
                f"The model makes a discrete draw inside `{eqn.primitive.name}`, where its score "
                "cannot be collected. Draw in plain code, or inside jit, vmap, scan, fori_loop, "
                "while_loop or cond."
            )
        return jaxprs.bind(eqn, operands)

    def loop(self, eqn: JaxprEqn, loop: Loop[Array]) -> Sequence[Array]:
        if self.scored and loop.test and _MARK.name in jaxprs.primitives_in(loop.test):
            raise ValueError(
                "The model makes a discrete draw in the test of a while_loop, where its score "
                "cannot be collected. Draw in the loop's body."
            )
        return super().loop(eqn, loop)

    def _counted(self, terms: Float[Array, "*members"], own: int) -> Float[Array, "*members"]:
        """Without the members that have left a batched loop. The last `own` axes are the draw's."""
        for going in self.going:
            rank, spare = going.ndim, terms.ndim - going.ndim
            places = [i for i in range(spare - own + 1) if terms.shape[i : i + rank] == going.shape]
            if len(places) == 1:
                mask = going.reshape((1,) * places[0] + going.shape + (1,) * (spare - places[0]))
                terms = jnp.where(mask, terms, 0)
            elif places and self.scored:
                raise ValueError(
                    "The model makes discrete draws in a while_loop, under two vmaps of the same "
                    "size, and their scores cannot be told apart. Make one a lax.map."
                )
        return terms


def _jvp(primals: Sequence[Array], tangents: Sequence[Any], *, rank: int) -> tuple[Array, Any]:
    out = _MARK.bind(*primals, rank=rank)
    return out, ad.Zero(jax.typeof(out).to_tangent_aval())


def _batch(
    _: Any, operands: Sequence[Array], axes: Sequence[Any], *, rank: int
) -> tuple[Array, int | None]:
    (value, *terms), (axis, *others) = operands, axes
    leading = (
        x if a is None else jnp.moveaxis(x, a, 0) for x, a in zip(terms, others, strict=True)
    )
    return _MARK.bind(value, *leading, rank=rank), axis


def _draw(value: T, *_: Any, rank: int) -> T:
    return value


# Returns the draw. Its score and its fault have an axis for each `vmap` that has batched them.
_MARK = Primitive("jaxpf_draw")
_MARK.def_impl(_draw)
_MARK.def_abstract_eval(_draw)
mlir.register_lowering(_MARK, mlir.lower_fun(_draw, multiple_results=False))
ad.primitive_jvps[_MARK] = _jvp
batching.fancy_primitive_batchers[_MARK] = _batch
