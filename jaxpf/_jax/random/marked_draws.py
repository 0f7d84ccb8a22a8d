"""Collects the log-probabilities of the discrete draws that a simulator makes.

A discrete draw has no path derivative. Its share of the gradient is the derivative of its
log-probability, its score. `scored_draw` leaves that log-probability in the trace, unused, where it
costs nothing at run time. `with_score` replays the trace and adds them all up, inside loops and
branches too. An integer cannot be NaN, so the same replay reports draws with invalid parameters.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import JaxprEqn
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxpf._jax import trees
from jaxpf._jax.derivatives import autodiff
from jaxpf._jax.programs import declarations
from jaxpf._jax.programs.jaxprs import (
    CALLS,
    Program,
    bind,
    body_of,
    bound,
    contains,
    name_of,
    opened,
    read,
    scan_layout,
    scan_options,
)

T = TypeVar("T")
Score = Float[Array, ""]


DRAW = "jaxpf_scored_draw"


def scored_draw(
    sample: Callable[[PRNGKeyArray], Array], distribution: Any, key: PRNGKeyArray
) -> Array:
    """`sample(key)`, a draw from `distribution`, marked so that `with_score` finds it."""

    def jaxpf_scored_draw(key: PRNGKeyArray) -> tuple[Array, Array, Array]:
        value = autodiff.stop_gradient(sample(key))
        is_invalid = getattr(distribution, "is_invalid_draw", lambda _: False)(value)
        return value, distribution.log_prob(value), jnp.where(is_invalid, jnp.nan, 0.0)

    if declarations.reading.value:
        like = jax.eval_shape(sample, key)
        value = declarations.declare("held", jnp.zeros(like.shape, like.dtype))
        return declarations.declare("draw", value, (key, distribution.log_prob(value)))
    # Outside a trace nobody collects the score, and a fresh `jit` would compile at every draw.
    return jax.jit(jaxpf_scored_draw)(key)[0] if trees.is_staged() else sample(key)


def with_score(fn: Callable[[], T], *, scored: bool) -> tuple[T, Score]:
    """Returns `fn()`, and the summed log-probability of the marked draws in it.

    Without `scored` the sum is 0. Either way it is NaN if a draw had invalid parameters.
    """
    jaxpr, shapes = jax.make_jaxpr(fn, return_shape=True)()
    outputs, score = _replay(jaxpr, [], scored)
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs), score


def _replay(closed: Program, operands: list[Array], scored: bool) -> tuple[list[Array], Score]:
    jaxpr, values = opened(closed), bound(closed, operands)
    total = jnp.zeros((), float)
    for eqn in jaxpr.eqns:
        if contains(eqn, DRAW):
            outputs, score = _replay_equation(eqn, read(values, eqn.invars), scored)
            total = total + score
        else:
            outputs = bind(eqn, read(values, eqn.invars))
        values.update(zip(eqn.outvars, outputs, strict=True))
    return read(values, jaxpr.outvars), total


def _replay_equation(
    eqn: JaxprEqn, operands: list[Array], scored: bool
) -> tuple[list[Array], Score]:
    primitive = eqn.primitive.name
    if name_of(eqn) == DRAW:
        outputs = bind(eqn, operands)
        return outputs, jnp.sum(outputs[1 if scored else 2]).astype(float)
    if primitive in CALLS:
        return _replay(body_of(eqn), operands, scored)
    if primitive == "cond":
        branches = [
            lambda xs, b=branch: _replay(b, xs, scored) for branch in eqn.params["branches"]
        ]
        return lax.switch(operands[0], branches, operands[1:])
    if primitive == "scan":
        return _replay_scan(eqn, operands, scored)
    if primitive == "while":
        return _replay_while(eqn, operands, scored)
    if not scored:
        return bind(eqn, operands), jnp.zeros((), float)
    raise ValueError(
        f"The model makes a discrete draw inside `{primitive}`, where its score cannot be "
        "collected. Draw in plain code, or inside jit, vmap, scan, fori_loop, while_loop or cond."
    )


def _replay_scan(eqn: JaxprEqn, operands: list[Array], scored: bool) -> tuple[list[Array], Score]:
    num_consts, num_carried = scan_layout(eqn)
    consts, rest = operands[:num_consts], operands[num_consts:]

    def body(carry: tuple[list[Array], Score], xs: list[Array]) -> tuple[PyTree, list[Array]]:
        outputs, score = _replay(body_of(eqn), [*consts, *carry[0], *xs], scored)
        return (outputs[:num_carried], carry[1] + score), outputs[num_carried:]

    (carried, total), stacked = lax.scan(
        body, (rest[:num_carried], jnp.zeros((), float)), rest[num_carried:], **scan_options(eqn)
    )
    return [*carried, *stacked], total


def _replay_while(eqn: JaxprEqn, operands: list[Array], scored: bool) -> tuple[list[Array], Score]:
    test, loop = eqn.params["cond_jaxpr"], eqn.params["body_jaxpr"]
    if scored and any(contains(inner, DRAW) for inner in opened(test).eqns):
        raise ValueError(
            "The model makes a discrete draw in the test of a while_loop, where its score cannot "
            "be collected. Draw in the loop's body."
        )
    first = eqn.params["cond_nconsts"]
    second = first + eqn.params["body_nconsts"]

    def proceed(carry: tuple[list[Array], Score]) -> Array:
        return _replay(test, [*operands[:first], *carry[0]], scored)[0][0]

    def body(carry: tuple[list[Array], Score]) -> tuple[list[Array], Score]:
        outputs, score = _replay(loop, [*operands[first:second], *carry[0]], scored)
        return outputs, carry[1] + score

    return lax.while_loop(proceed, body, (operands[second:], jnp.zeros((), float)))
