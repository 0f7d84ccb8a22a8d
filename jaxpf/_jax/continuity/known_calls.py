"""Recognises a few of JAX's smooth functions by their arithmetic, whatever they are called.

They choose a formula, or a rank, in ways that would take long to probe.
"""

import collections
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn, jaxprs_in_params

from jaxpf._jax.continuity.graph import Node
from jaxpf._jax.programs.jaxprs import aval, opened

_ARITHMETIC = "add sub mul div pow log log2 floor max lt lt_to le gt ge dot_general lu svd eigh"
_MATRIX_FUNCTIONS = (
    jax.scipy.linalg.expm,
    jnp.linalg.pinv,
    functools.partial(jnp.linalg.pinv, hermitian=True),
    lambda a: jnp.linalg.lstsq(a, a),
)
_LONG_FORMULAS = (lambda a: jax.scipy.special.betaln(a, a),)
_LONG = 200


def is_in_known_call(node: Node) -> bool:
    return any(map(_is_known, node.scope.calls))


def _is_known(call: JaxprEqn) -> bool:
    floats = [aval(v).dtype for v in call.invars if jnp.issubdtype(aval(v).dtype, jnp.floating)]
    if not 1 <= len(floats) <= 2:
        return False
    own = _arithmetic(call)
    is_algebra = own.keys() & {"lu", "svd", "eigh"}
    functions = _MATRIX_FUNCTIONS if is_algebra else _LONG_FORMULAS * (own.total() > _LONG)
    return any(own == _arithmetic_of(fn, floats[0]) for fn in functions)


@functools.cache
def _arithmetic_of(fn: Callable[..., Any], dtype: Any) -> collections.Counter[str]:
    program = jax.make_jaxpr(fn)(jax.ShapeDtypeStruct((3, 3), dtype))
    return _arithmetic(opened(program).eqns[-1])


def _arithmetic(call: JaxprEqn) -> collections.Counter[str]:
    def names(eqn: JaxprEqn) -> Iterator[str]:
        is_real = any(jnp.issubdtype(aval(v).dtype, jnp.floating) for v in eqn.invars)
        if eqn.primitive.name in _ARITHMETIC.split() and is_real:
            yield eqn.primitive.name
        for program in jaxprs_in_params(eqn.params):
            for inner in opened(program).eqns:
                yield from names(inner)

    return collections.Counter(names(call))
