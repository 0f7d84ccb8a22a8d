"""Runs the plain filter for a value, and one with derivative rules only under differentiation.

Both give the same values. A failed run has a zero gradient, so it cannot spoil a batch.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Literal, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jaxpf import _errors
from jaxpf._differentiation import storing
from jaxpf._differentiation.backward_pass import sparing
from jaxpf._jax import trees
from jaxpf._jax.derivatives import autodiff
from jaxpf._jax.programs import declarations, jaxprs
from jaxpf._jax.speed import batching
from jaxpf._jax.vectorise.residuals import for_any_sharer

T = TypeVar("T")
Mode = Literal["value", "forward", "reverse", "stored"]
FailedAt = Int[Array, ""]

# Forward mode carries one tangent for each parameter, and needs no memory of earlier steps.
_MAX_FORWARD = 6
_RULE_LOST = (
    "JAX dropped this filter's derivative rule, which happens when it runs inside a scan that was "
    "first differentiated in something else. Use vmap in place of that scan."
)


def differentiable(
    fn: Callable[..., tuple[T, FailedAt]],
    args: tuple[PyTree, ...],
    *,
    is_scalar: bool,
    chunk: int | None,
    may_store: Callable[..., bool] = lambda *_: False,
) -> tuple[T, FailedAt]:
    """`fn("value", *args)`, with the derivatives of `fn("forward", ...)` or `fn("reverse", ...)`.

    Args:
        fn: returns its output and the step at which it failed.
        args: any pytrees.
        is_scalar: whether the output is one number, whose gradient is then taken in the cheaper
            mode, whichever mode the caller uses.
        chunk: how many members of a `vmap` to run at a time on a CPU, or `None` for all.
        may_store: whether `fn` knows the mode "stored", which a small run with a network gets.
    """
    arrays, static = eqx.partition(args, eqx.is_array)
    if declarations.reading.value:
        # A filter inside other code that is being read makes its own checks.
        with declarations.reading(None):
            out = differentiable(fn, args, is_scalar=is_scalar, chunk=chunk, may_store=may_store)
        return declarations.declare("smooth", out, arrays)

    # JAX may trace a rule long after the verb that chose this has returned.
    precision = jax.default_matmul_precision.value

    def call(mode: Mode, arrays: PyTree) -> tuple[T, FailedAt]:
        settings = storing.settings() if mode == "stored" else contextlib.nullcontext()
        with jax.default_matmul_precision(precision), settings:
            return fn(mode, *eqx.combine(arrays, static))

    @jax.default_matmul_precision(precision)
    @jax.debug_key_reuse(False)
    def gradient_of(moving: PyTree, fixed: PyTree) -> PyTree:
        return _gradient(call, moving, fixed)

    def batched(fn: Callable[..., PyTree], *args: PyTree) -> PyTree:
        return batching.in_chunks(fn, chunk, *args) if chunk else fn(*args)

    plain = batching.stage(
        lambda arrays: call("value", autodiff.refuse_derivative(arrays, _RULE_LOST)), arrays
    )
    if plain is None:
        # The model closes over a traced value, which a custom rule would not see.
        return call("reverse", arrays)
    is_worth_storing = storing.judge(plain.program)

    @jax.custom_jvp
    def evaluate(arrays: PyTree) -> tuple[T, FailedAt]:
        return batching.tied(batched(plain, arrays), arrays)

    @jax.default_matmul_precision(precision)
    @jax.debug_key_reuse(False)
    def rule(primals: PyTree, tangents: PyTree) -> PyTree:
        moving, fixed, directions = batching.split_tangents(primals[0], tangents[0])
        is_stored = is_worth_storing(moving) and may_store(*eqx.combine(primals[0], static))
        if is_stored or not is_scalar:
            mode = "stored" if is_stored else "reverse"
            return batching.tied(_push_forward(call, mode, moving, fixed, directions), primals)
        out, gradient = batched(functools.partial(sparing, gradient_of), moving, fixed)
        products = jax.tree.map(lambda g, d: jnp.sum(g * d).astype(float), gradient, directions)
        slope = sum(jax.tree.leaves(products), jnp.zeros((), float))
        return batching.tied((out, (slope, np.zeros((), jax.dtypes.float0))), primals)

    evaluate.defjvp(rule, symbolic_zeros=True)
    return evaluate(arrays)


def _gradient(
    call: Callable[[Mode, PyTree], PyTree], moving: PyTree, fixed: PyTree
) -> tuple[tuple[Float[Array, ""], FailedAt], PyTree]:
    size = sum(leaf.size for leaf in jax.tree.leaves(moving))

    def take(mode: Mode) -> PyTree:
        def value(moving: PyTree) -> tuple[Float[Array, ""], PyTree]:
            out = call(mode, eqx.combine(moving, fixed))
            return out[0], out

        return (jax.jacfwd if mode == "forward" else jax.grad)(value, has_aux=True)(moving)

    is_few = 0 < size <= _MAX_FORWARD
    try:
        gradient, out = take("forward" if is_few else "reverse")
    except _errors.Refusal:
        raise
    except (TypeError, ValueError) as error:
        # An ODE solver's `custom_vjp` has only reverse mode, and a `while_loop` only forward.
        try:
            gradient, out = take("reverse" if is_few else "forward")
        except (TypeError, ValueError):
            raise error from None
    return out, jax.tree.map(
        lambda g, x: _zero_unless(out[1] < 0, g).astype(x.dtype), gradient, moving
    )


def _without_branches(fn: Callable[[PyTree], T], arrays: PyTree) -> T:
    """`fn(arrays)`, as a batch of one, which turns each `cond` on the data into a select.

    A caller's `vmap` would do that to the derivative instead, and JAX cannot then transpose it.
    """
    weights, rest = eqx.partition(arrays, trees.has_weights)
    batched = jax.vmap(lambda own: fn(eqx.combine(own, weights)))
    return trees.index(batched(trees.index(rest, None)), 0)


def _push_forward(
    call: Callable[[Mode, PyTree], PyTree],
    mode: Mode,
    moving: PyTree,
    fixed: PyTree,
    directions: PyTree,
) -> PyTree:
    def run(moving: PyTree) -> PyTree:
        return _without_branches(functools.partial(call, mode), eqx.combine(moving, fixed))

    with jaxprs.tracing():
        out, linear = jax.linearize(run, moving)
    # Masked at both ends: reverse mode runs this backwards.
    survived = functools.partial(_zero_unless, out[1] < 0)

    def masked(x: Array, direction: Array) -> Array:
        is_shared = mode == "stored" and trees.has_weights(x)
        return _zero_unless(for_any_sharer(out[1] < 0, x) if is_shared else out[1] < 0, direction)

    return out, jax.tree.map(survived, linear(jax.tree.map(masked, moving, directions)))


def _zero_unless(mask: Array, tangent: Array) -> Array:
    is_float = eqx.is_inexact_array(tangent)
    return trees.where(mask, tangent, jnp.zeros_like(tangent)) if is_float else tangent
