"""Rewrites one particle's code as flat arithmetic on scalars, with keys that all particles share.

Calls are opened, so that `scans` can move their parts. Keys carry no particle's number until bits
are drawn from them, so splitting one is done once, and not once for each particle.
"""

import functools
import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn, Literal, jaxprs_in_params
from jaxtyping import Array, ArrayLike, PyTree, UInt32

from jaxpf._jax.numerics import special
from jaxpf._jax.programs.jaxprs import (
    CALLS,
    Program,
    aval,
    bind,
    body_of,
    bound,
    is_plain_cond,
    opened,
    read,
    scan_layout,
    scan_options,
)
from jaxpf._jax.random import prng
from jaxpf._jax.vectorise import scalars
from jaxpf._jax.vectorise.scalars import Value, as_array, as_scalars, is_small

# A longer function, such as a count's sampler, stays a call, and so is traced only once.
_MAX_INLINED = 200


class Unreadable(Exception):
    """The code must be left to `vmap`, as when a key comes out of a call that cannot be opened."""


class Simplifier:
    def __init__(self, number: UInt32[Array, ""], reverse: bool) -> None:
        self.number, self.reverse = number, reverse

    def whole(self, program: Program, operands: Sequence[Value]) -> list[Array]:
        return list(map(as_array, self.program(program, operands)))

    def program(self, program: Program, operands: Sequence[Value]) -> list[Value]:
        jaxpr, values = opened(program), bound(program, operands)
        for eqn in jaxpr.eqns:
            outputs = self.equation(eqn, read(values, eqn.invars))
            values.update(zip(eqn.outvars, outputs, strict=True))
        return read(values, jaxpr.outvars)

    def equation(self, eqn: JaxprEqn, operands: list[Value]) -> Sequence[Value]:
        name, has_keys = eqn.primitive.name, any(prng.is_particle_key(aval(v)) for v in eqn.invars)
        if name in CALLS and (has_keys or len(opened(body_of(eqn)).eqns) <= _MAX_INLINED):
            return self.program(body_of(eqn), operands)
        if name == "scan":
            return self.scan(eqn, operands)
        if is_plain_cond(eqn):
            return self.cond(eqn, operands)
        if name == "while" and has_keys:
            return self.while_loop(eqn, list(map(as_array, operands)))
        if name == "random_bits" and has_keys and not aval(eqn.invars[0]).shape:
            return [self.bits(operands[0], eqn.params["bit_width"], eqn.params["shape"])]
        if has_keys or any(prng.is_particle_key(aval(v)) for v in eqn.outvars):
            return self.with_keys(eqn, list(map(as_array, operands)))
        if (
            self.reverse
            and name == "dot_general"
            and not all(is_small(aval(v).shape) for v in eqn.invars)
        ):
            # Written out, each entry of a matrix would need a sum of its own over the particles.
            return bind(eqn, list(map(as_array, operands)))
        return scalars.apply(eqn, operands, functools.partial(_bind_quickly, eqn))

    def bits(self, key: Value, width: int, shape: tuple[int, ...]) -> Value:
        def at(counters: UInt32[ArrayLike, "..."]) -> Array:
            return prng.particle_bits(as_array(key), self.number, width, counters)

        counters = np.arange(math.prod(shape), dtype=np.uint32).reshape(shape)
        return scalars.each(at, counters) if scalars.is_small(shape) else at(prng.counters(shape))

    def with_keys(self, eqn: JaxprEqn, operands: list[Array]) -> list[Array]:
        """Keys may be split and rearranged as they are. Other code gets the particle's own."""
        gives_keys = [prng.is_particle_key(aval(v)) for v in eqn.outvars]
        if not any(gives_keys):
            return bind(
                eqn,
                [prng.numbered(x, self.number) if prng.is_particle_key(x) else x for x in operands],
            )
        if any(jaxprs_in_params(eqn.params)) or not any(map(prng.is_particle_key, operands)):
            raise Unreadable
        return bind(eqn, operands)

    def scan(self, eqn: JaxprEqn, operands: list[Value]) -> list[Value]:
        num_consts, num_carried = scan_layout(eqn)
        consts, rest = operands[:num_consts], operands[num_consts:]

        def body(carry: PyTree, xs: list[Array]) -> tuple[PyTree, list[Array]]:
            outputs = self.program(body_of(eqn), [*consts, *carry, *xs])
            return list(map(as_scalars, outputs[:num_carried])), list(
                map(as_array, outputs[num_carried:])
            )

        carry, xs = (
            list(map(as_scalars, rest[:num_carried])),
            list(map(as_array, rest[num_carried:])),
        )
        carry, ys = lax.scan(body, carry, xs, **scan_options(eqn))
        return [*carry, *ys]

    def cond(self, eqn: JaxprEqn, operands: list[Value]) -> list[Value]:
        def branch(program: Program) -> list[Value]:
            return list(map(as_scalars, self.program(program, operands[1:])))

        return lax.switch(
            as_array(operands[0]), [functools.partial(branch, b) for b in eqn.params["branches"]]
        )

    def while_loop(self, eqn: JaxprEqn, operands: list[Array]) -> list[Array]:
        first = eqn.params["cond_nconsts"]
        second = first + eqn.params["body_nconsts"]
        return lax.while_loop(
            lambda carry: self.whole(eqn.params["cond_jaxpr"], operands[:first] + carry)[0],
            lambda carry: self.whole(eqn.params["body_jaxpr"], operands[first:second] + carry),
            operands[second:],
        )


def _bind_quickly(eqn: JaxprEqn, operands: list[Array]) -> list[Array]:
    substitute = special.SUBSTITUTES.get(eqn.primitive.name)
    # XLA has better forms of its own for the usual constant exponents.
    exponent = eqn.invars[1] if eqn.primitive.name == "pow" else None
    is_usual = isinstance(exponent, Literal) and np.isin(exponent.val, (-1, 0.5, 2, 3)).all()
    if substitute is None or is_usual or any(aval(v).dtype != np.float32 for v in eqn.invars):
        return bind(eqn, operands)
    return [substitute.bind(*jnp.broadcast_arrays(*(jnp.asarray(x, np.float32) for x in operands)))]
