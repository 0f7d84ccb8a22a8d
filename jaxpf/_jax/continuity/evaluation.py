"""Evaluates a node for a batch of probes, which is the leading axis of every array.

The common primitives run in NumPy, which compiles nothing, and in float64, which keeps rounding
from looking like a jump. JAX runs the others.
"""

import functools
import math
import weakref
from collections.abc import Callable
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from scipy import special

from jaxpf._jax.continuity.graph import Node, Var, all_nodes
from jaxpf._jax.programs.jaxprs import bind

# A longer loop, or a larger array, would cost more to probe than to compile.
_MOST_NODES_IN_LOOP, _MOST_TURNS, _MOST_ENTRIES = 60, 64, 2**17

_AS_IN_NUMPY = """
    add abs sign floor ceil sqrt cbrt square exp exp2 expm1 log log2 log1p pow
    sin cos tan sinh cosh tanh asin acos atan atan2 asinh acosh atanh
"""
ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in _AS_IN_NUMPY.split()},
    **{"sub": np.subtract, "mul": np.multiply, "neg": np.negative, "rem": np.fmod},
    **{"max": np.maximum, "min": np.minimum, "eq": np.equal, "ne": np.not_equal},
    **{"lt": np.less, "le": np.less_equal, "gt": np.greater, "ge": np.greater_equal},
    **{"lt_to": np.less, "le_to": np.less_equal, "shift_right_arithmetic": np.right_shift},
    **{"and": np.bitwise_and, "or": np.bitwise_or, "xor": np.bitwise_xor, "not": np.invert},
    **{"erf": special.erf, "erfc": special.erfc, "erf_inv": special.erfinv},
    **{"logistic": special.expit, "lgamma": special.gammaln, "is_finite": np.isfinite},
    "add_any": np.add,
    "div": lambda a, b: a / b if a.dtype.kind in "fc" else np.trunc(a / b),
    "rsqrt": lambda x: x**-0.5,
    "one_minus_square": lambda x: (1 - x) * (1 + x),
    "round": np.rint,
    "clamp": lambda low, x, high: np.minimum(np.maximum(x, low), high),
    "select_n": lambda i, *cases: np.choose(i.astype(int), cases, mode="clip"),
    **dict.fromkeys(["convert_element_type", "stop_gradient", "nextafter"], lambda x, *_: x),
}
_REDUCTIONS = {
    **{"reduce_sum": np.sum, "reduce_prod": np.prod, "reduce_max": np.max, "reduce_min": np.min},
    **{"reduce_and": np.all, "reduce_or": np.any},
}
_CAN_EVALUATE: weakref.WeakKeyDictionary[Node, bool] = weakref.WeakKeyDictionary()


def can_evaluate(node: Node) -> bool:
    if node not in _CAN_EVALUATE:
        _CAN_EVALUATE[node] = _can_evaluate(node)
    return _CAN_EVALUATE[node]


def _can_evaluate(node: Node) -> bool:
    if node.declared is not None:
        return node.declared in ("smooth", "density")
    inner = list(all_nodes([node]))
    if len(inner) > _MOST_NODES_IN_LOOP or node.params.get("length", 0) > _MOST_TURNS:
        return False
    is_stacked = any(n.loop and len(n.loop.outputs) > len(n.loop.carried) for n in inner)
    return all(map(_is_plain, inner)) and not is_stacked and not any(n.declared for n in inner)


def is_exact(node: Node) -> bool:
    return node.name in ELEMENTWISE or node.name in _STRUCTURAL or node.declared is not None


def widened(x: Any, var: Var) -> np.ndarray:
    is_real = var.is_float and not jnp.issubdtype(var.dtype, jnp.complexfloating)
    return np.asarray(x).astype(np.float64 if is_real else var.dtype, copy=False)


def evaluate(node: Node, operands: list[np.ndarray], size: int) -> list[np.ndarray]:
    """An array that is the same for all `size` probes has a leading axis of length 1."""
    result = node.results[0]
    if node.declared is not None:
        return operands[:1]
    if node.name in ELEMENTWISE:
        rank = len(result.shape) + 1
        aligned = [x.reshape(x.shape + (1,) * (rank - x.ndim)) for x in operands]
        found = ELEMENTWISE[node.name](*aligned)
        return [widened(np.broadcast_to(found, (len(found), *result.shape)), result)]
    if node.name in _STRUCTURAL:
        return [widened(_STRUCTURAL[node.name](node, *operands), result)]
    if node.loop is not None:
        return _scan(node, operands, size)
    if node.name == "iota":
        counting = np.indices(result.shape)[node.params["dimension"]]
        return [widened(counting[None], result)]
    return list(map(widened, _in_jax(node, operands, size), node.results))


def _is_plain(node: Node) -> bool:
    is_opaque = node.name == "while" or "callback" in node.name or "unvmap" in node.name
    is_opaque |= not node.operands and node.name != "iota"
    return not (is_opaque or (node.eqn is not None and node.eqn.effects)) and all(
        not jnp.issubdtype(v.dtype, jax.dtypes.extended) and 0 < math.prod(v.shape) <= _MOST_ENTRIES
        for v in node.operands + node.results
    )


def _broadcast(node: Node, x: np.ndarray) -> np.ndarray:
    shape = node.results[0].shape
    lengths = dict(zip(node.params["broadcast_dimensions"], x.shape[1:], strict=True))
    x = x.reshape(len(x), *(lengths.get(axis, 1) for axis in range(len(shape))))
    return np.broadcast_to(x, (len(x), *shape))


def _slice(node: Node, x: np.ndarray) -> np.ndarray:
    p = node.params
    strides = p["strides"] or [1] * (x.ndim - 1)
    return x[:, *map(slice, p["start_indices"], p["limit_indices"], strides)]


def _reshape(node: Node, x: np.ndarray) -> np.ndarray:
    if node.name == "reshape" and node.params["dimensions"] is not None:
        x = x.transpose(0, *np.add(node.params["dimensions"], 1))
    return x.reshape(len(x), *node.results[0].shape)


def _join(node: Node, *xs: np.ndarray) -> np.ndarray:
    xs = tuple(np.broadcast_to(x, (max(map(len, xs)), *x.shape[1:])) for x in xs)
    if node.name == "stack":
        return np.stack(xs, node.params["axis"] + 1)
    return np.concatenate(xs, node.params["dimension"] + 1)


def _dynamic_slice(node: Node, x: np.ndarray, *starts: np.ndarray) -> np.ndarray:
    for axis, (start, length) in enumerate(zip(starts, node.params["slice_sizes"], strict=True), 1):
        picks = np.clip(start.astype(int), 0, x.shape[axis] - length)[:, None] + np.arange(length)
        x = np.take_along_axis(x, np.expand_dims(picks, [*{*range(1, x.ndim)} - {axis}]), axis)
    return x


def _product(node: Node, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    summed, shared = node.params["dimension_numbers"]
    left, right = list(range(a.ndim - 1)), list(range(a.ndim - 1, a.ndim + b.ndim - 2))
    for i, j in [*zip(*summed, strict=True), *zip(*shared, strict=True)]:
        right[j] = left[i]
    kept = [*shared[0], *(i for i in left + right if (i in left) != (i in right))]
    operands: list[Any] = [a, [..., *left], b, [..., *right], [..., *kept]]
    return np.einsum(*operands)


def _scan(node: Node, operands: list[np.ndarray], size: int) -> list[np.ndarray]:
    assert node.loop is not None
    loop, values = node.loop, dict(zip(node.operands, operands, strict=True))
    entering = [values[operand] for _, operand in node.entering()]
    carry, rows = entering[: len(loop.carried)], entering[len(loop.carried) :]

    def read(v: Var) -> np.ndarray:
        if v not in values:
            values.update(_outside(v, read, size))
        return values[v]

    for turn in range(node.params["length"])[:: -1 if node.params["reverse"] else 1]:
        values.update(
            zip(loop.carried + loop.sliced, carry + [x[:, turn] for x in rows], strict=True)
        )
        for inner in loop.nodes:
            values.update(
                zip(inner.results, evaluate(inner, [*map(read, inner.operands)], size), strict=True)
            )
        carry = list(map(read, loop.outputs))
    return carry


def _outside(v: Var, read: Callable[[Var], np.ndarray], size: int) -> dict[Var, np.ndarray]:
    """A literal, or a value of a loop's constants that the body shares with the code before it."""
    if v.node is None:
        return {v: widened(v.literal, v)[None]}
    return dict(
        zip(v.node.results, evaluate(v.node, [*map(read, v.node.operands)], size), strict=True)
    )


_STRUCTURAL: dict[str, Callable[..., np.ndarray]] = {
    **{"broadcast_in_dim": _broadcast, "slice": _slice, "reshape": _reshape, "squeeze": _reshape},
    **{"concatenate": _join, "stack": _join},
    **{"dynamic_slice": _dynamic_slice, "dot_general": _product},
    **dict.fromkeys(
        _REDUCTIONS,
        lambda n, x: _REDUCTIONS[n.name](x, tuple(axis + 1 for axis in n.params["axes"])),
    ),
    "transpose": lambda n, x: x.transpose(0, *np.add(n.params["permutation"], 1)),
    "integer_pow": lambda n, x: x ** n.params["y"],
}


def _in_jax(node: Node, operands: list[np.ndarray], size: int) -> list[Any]:
    arrays = [
        np.broadcast_to(x, (size, *v.shape)).astype(v.dtype)
        for x, v in zip(operands, node.operands, strict=True)
    ]
    with jax.core.eval_context(), jax.debug_nans(False), jax.debug_infs(False):
        return _compiled(_Equation(node))(*arrays)


class _Equation:
    """Equal if the primitive and its parameters are, so that each is compiled once."""

    def __init__(self, node: Node) -> None:
        assert node.eqn is not None
        self.eqn = node.eqn
        self.identity = node.name, repr(node.params)

    def __hash__(self) -> int:
        return hash(self.identity)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, _Equation)
            and self.identity == other.identity
            and (self.eqn.params == other.eqn.params)
        )


@functools.lru_cache(256)
def _compiled(equation: _Equation) -> Callable[..., list[Any]]:
    batched = jax.vmap(lambda *xs: bind(equation.eqn, list(xs)))
    return jax.jit(batched, compiler_options={"xla_backend_optimization_level": 0})
