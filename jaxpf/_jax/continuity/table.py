"""What is known of each primitive. One that is not listed here may do anything."""

import enum
from collections.abc import Callable

import numpy as np

from jaxpf._jax.continuity.graph import Node, Var
from jaxpf._jax.derivatives import primitives


class Kind(enum.Enum):
    SMOOTH = enum.auto()
    KINK = enum.auto()
    JUMP = enum.auto()
    EQUALITY = enum.auto()  # A jump only for a value that has been clipped onto the other.
    UNKNOWN = enum.auto()


_SMOOTH = """
    add add_any sub mul div neg fma fmuladd pow integer_pow square one_minus_square polynomial
    sqrt rsqrt cbrt exp exp2 expm1 exp2m1 log log2 log1p log2p1 logistic
    sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh sinpi cospi tanpi asinpi acospi
    atanpi erf erfc erf_inv lgamma digamma polygamma zeta igamma igammac igamma_grad_a
    regularized_incomplete_beta bessel_i0e bessel_i1e random_gamma random_gamma_grad
    complex real imag conj fft nextafter reduce_precision
    broadcast_in_dim broadcast_to reshape squeeze transpose rev concatenate stack unstack split tile
    slice pad dynamic_slice dynamic_update_slice gather scatter scatter-add scatter-sub scatter-mul
    select_n maybe_set zeros_like
    reduce_sum reduce_prod cumsum cumprod cumlogsumexp reduce_window_sum
    dot_general ragged_dot_general conv_general_dilated symmetric_product
    cholesky cholesky_update triangular_solve tridiagonal_solve custom_linear_solve linear_solve
    linear_call lu qr geqrf geqp3 householder_product ormqr eig eigh svd schur hessenberg
    tridiagonal psum psum_invariant all_gather all_to_all ppermute stop_gradient
    custom_jvp_call
"""
_KINKS = """
    abs max min clamp reduce_max reduce_min cummax cummin reduce_window_max reduce_window_min
    scatter-max scatter-min select_and_gather_add select_and_scatter_add pmax pmin
"""
_JUMPS = {
    "a comparison": "lt le gt ge lt_to le_to",
    "a rounding": "floor ceil round",
    "a remainder": "rem",
    "a sign": "sign bitcast_convert_type",
    "a choice of the largest or smallest": "argmax argmin top_k approx_top_k",
    "a sort": "sort",
    "an angle's branch cut": "atan2 atan2pi",
    "a discrete draw": "random_poisson",
    "a cast": "convert_element_type",
}
_OPERATIONS = {name: operation for operation, names in _JUMPS.items() for name in names.split()}
_KINDS = (
    dict.fromkeys(_SMOOTH.split(), Kind.SMOOTH)
    | dict.fromkeys(_KINKS.split(), Kind.KINK)
    | dict.fromkeys(_OPERATIONS, Kind.JUMP)
    | dict.fromkeys(["eq", "ne", "eq_to"], Kind.EQUALITY)
)
ORDERINGS = ("lt", "le", "gt", "ge", "eq", "ne", "max", "min")


def kind_of(node: Node) -> Kind:
    if node.declared is not None:
        return Kind.JUMP if node.declared == "edge" else Kind.SMOOTH
    if not any(v.is_float for v in node.operands) or _tests_finiteness(node) or _stays_put(node):
        return Kind.SMOOTH
    if node.name == "convert_element_type" and node.results[0].is_float:
        return Kind.SMOOTH
    if node.name == "sort" and len(node.operands) == 1:
        return Kind.KINK
    if node.name == "div" and _has_bounded_pole(node):
        return Kind.JUMP
    if node.eqn is not None and node.eqn.primitive in primitives.DEFINED:
        return Kind.SMOOTH
    # Code that cannot be read is taken at the word of the derivative rule around it.
    return _KINDS.get(node.name, Kind.SMOOTH if node.scope.has_rule else Kind.UNKNOWN)


def operation(node: Node) -> str:
    """What a message calls it."""
    if node.declared == "edge":
        return "the edge of a support"
    if node.name == "div":
        return "a division by a value that may change sign"
    if kind_of(node) is Kind.EQUALITY:
        return "a test of equality with a clipped value"
    if kind_of(node) is Kind.UNKNOWN:
        return f"the primitive `{node.name}`, which is not known to be continuous"
    return _OPERATIONS.get(node.name, f"`{node.name}`")


def jumping_results(node: Node) -> list[Var]:
    """The sorted values themselves only have kinks."""
    return node.results[1:] if node.name in ("sort", "top_k", "approx_top_k") else node.results


def is_staircase(node: Node) -> bool:
    """Whether the node's jumping results take only isolated values."""
    if kind_of(node) is Kind.UNKNOWN or node.name == "sort":
        return not any(v.is_float for v in jumping_results(node))
    return node.name not in ("rem", "atan2", "atan2pi", "div")


def piece(node: Node, value: Callable[[Var], np.ndarray]) -> np.ndarray | None:
    """Numbers that change just where the node passes from one smooth piece to another."""
    if node.name in ORDERINGS:
        return np.sign(np.subtract(*_aligned(node, value)))
    if node.name == "abs":
        return np.sign(np.real(value(node.operands[0])))
    if node.name == "bitcast_convert_type":
        is_sign = all(u.name == "shift_right_arithmetic" for u in node.results[0].users)
        return np.signbit(value(node.operands[0])) if is_sign else None
    if node.name == "div":
        return np.signbit(_aligned(node, value)[1])
    if node.name == "rem":
        return np.trunc(np.divide(*_aligned(node, value)))
    if node.name in ("atan2", "atan2pi"):
        y, x = _aligned(node, value)
        return np.where(x < 0, np.signbit(y), np.nan)
    if node.name == "clamp":
        low, x, high = _aligned(node, value)
        return np.sign(x - low) + np.sign(x - high)
    if node.name in ("reduce_max", "reduce_min"):
        axes = tuple(axis + 1 for axis in node.params["axes"])
        return value(node.operands[0]) == np.expand_dims(value(node.results[0]), axes)
    stepped = [v for v in jumping_results(node) if not v.is_float] or node.results
    is_known = node.loop is not None or kind_of(node) is Kind.JUMP
    return value(stepped[-1]) if is_known and len(stepped) == 1 else _joined(stepped, value)


def _joined(results: list[Var], value: Callable[[Var], np.ndarray]) -> np.ndarray | None:
    rows = [value(v).reshape(len(value(v)), -1) for v in results if not v.is_float]
    size = max(map(len, rows), default=0)
    return np.hstack([np.broadcast_to(x, (size, x.shape[1])) for x in rows]) if rows else None


def _aligned(node: Node, value: Callable[[Var], np.ndarray]) -> list[np.ndarray]:
    rank = len(node.results[0].shape) + 1
    arrays = [value(v) for v in node.operands]
    return list(np.broadcast_arrays(*(x.reshape(x.shape + (1,) * (rank - x.ndim)) for x in arrays)))


def _tests_finiteness(node: Node) -> bool:
    if _KINDS.get(node.name) is not Kind.EQUALITY and _OPERATIONS.get(node.name) != "a comparison":
        return node.name == "is_finite"
    is_nan_test = node.operands[0] is node.operands[1]
    return is_nan_test or any(_is_literal(v, lambda c: ~np.isfinite(c)) for v in node.operands)


def _stays_put(node: Node) -> bool:
    """Whether the signs of the operands keep the node on one side of its jump."""
    if node.name in ("atan2", "atan2pi"):
        x = node.operands[1]
        return is_distance(x) or _made_by(x) == "exp" or _is_literal(x, lambda c: c > 0)
    return _OPERATIONS.get(node.name) == "a comparison" and any(
        (is_distance(v) or _made_by(v) == "exp") and _is_literal(other, lambda c: c <= 0)
        for v, other in (node.operands, node.operands[::-1])
    )


def guards_a_point(node: Node) -> bool:
    """Whether this sets a distance against a tiny number, as in `norm > 1e-12`."""
    return _OPERATIONS.get(node.name) == "a comparison" and any(
        is_distance(v) and _is_literal(other, lambda c: c <= 1e-6)
        for v, other in (node.operands, node.operands[::-1])
    )


def is_distance(v: Var) -> bool:
    """Never negative, and zero only where all that it is made of is zero."""
    v = _unspread(v)
    if v.node is None:
        return False
    first = _unspread(v.node.operands[0]) if v.node.operands else v
    if _size_of(v) is not v or _is_square(v.node):
        return _made_by(first) not in ("max", "min", "clamp", "select_n", "mul") or (
            first.node is not None and _is_square(first.node)
        )
    return v.node.name in ("sqrt", "reduce_sum", "add") and all(map(is_distance, v.node.operands))


def finite_case(node: Node) -> Var | None:
    """What a `select_n` picks for a finite value, if that is what it tests."""
    outcome = _when_finite(node.operands[0])
    return None if outcome is None else node.operands[1 + outcome]


def _when_finite(flag: Var) -> bool | None:
    test = _unspread(flag).node
    if test is not None and test.name == "and":
        return False if False in map(_when_finite, test.operands) else None
    if test is None or test.name not in ("is_finite", "eq", "ne") or not _tests_finiteness(test):
        return None
    is_nan_test = test.name != "is_finite" and test.operands[0] is test.operands[1]
    return test.name == "is_finite" or (test.name == "eq") == is_nan_test


def literal_of(v: Var) -> np.ndarray | None:
    return _unspread(v).literal


def _is_literal(v: Var, holds: Callable[[np.ndarray], np.ndarray]) -> bool:
    return (value := literal_of(v)) is not None and bool(np.all(holds(value)))


def _unspread(v: Var) -> Var:
    while v.node is not None and v.node.name in ("broadcast_in_dim", "convert_element_type"):
        v = v.node.operands[0]
    return v


def _made_by(v: Var) -> str | None:
    return v.node and v.node.name


def _is_square(node: Node) -> bool:
    is_power = node.name in ("square", "integer_pow") and node.params.get("y", 2) == 2
    return is_power or (node.name == "mul" and node.operands[0] is node.operands[1])


def _has_bounded_pole(node: Node) -> bool:
    """A pole shows in the gradient's variance, unless it is `arctan(y / x)` or `x / abs(x)`."""
    top, bottom = node.operands
    if _size_of(top) is _size_of(bottom) and top is not bottom:
        return True
    is_signed = bottom.node is None or bottom.node.name not in ("abs", "exp", "sqrt")
    return is_signed and any(user.name in ("atan", "atanpi") for user in node.results[0].users)


def _size_of(v: Var) -> Var:
    """What `v` is the absolute value of, or else itself."""
    if v.node is not None and v.node.name == "abs":
        return v.node.operands[0]
    inner = v.node.operands[0].node if v.node is not None and v.node.name == "sqrt" else None
    return inner.operands[0] if inner is not None and _is_square(inner) else v


def deciding(node: Node) -> list[Var]:
    """The operands that say which piece applies."""
    if node.name == "sort":
        return node.operands[: node.params["num_keys"]]
    return node.operands[1:] if node.name == "div" else node.operands
