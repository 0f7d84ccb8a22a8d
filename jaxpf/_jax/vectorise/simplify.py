"""Rewrites one particle's code as flat arithmetic on scalars, with keys that all particles share.

Calls are opened, so that `scans` can move their parts. Keys carry no particle's number until bits
are drawn from them, so splitting one is done once, and not once for each particle.
"""

import functools
import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn, Literal, jaxprs_in_params
from jaxtyping import Array, ArrayLike, UInt32

from jaxpf._jax.programs.jaxprs import (
    CALLS,
    Program,
    aval,
    bind,
    body_of,
    is_plain_cond,
    opened,
)
from jaxpf._jax.programs.walk import Loop, Replay
from jaxpf._jax.random import prng
from jaxpf._jax.speed import switch
from jaxpf._jax.vectorise import scalars
from jaxpf._jax.vectorise.power import POWER
from jaxpf._jax.vectorise.scalars import Value, as_array, as_scalars, is_small

# A longer function, such as a count's sampler, stays a call, and so is traced only once.
_MAX_INLINED = 200


class Unreadable(Exception):
    """The code must be left to `vmap`, as when a key comes out of a call that cannot be opened."""


class Simplifier(Replay[Value]):
    def __init__(self, number: UInt32[Array, ""], reverse: bool) -> None:
        self.number, self.reverse = number, reverse

    def array(self, value: Value) -> Array:
        return as_array(value)

    def carried(self, value: Value) -> Value:
        return as_scalars(value)

    def whole(self, program: Program, operands: Sequence[Value]) -> list[Array]:
        return list(map(as_array, self.program(program, operands)))

    def equation(self, eqn: JaxprEqn, operands: list[Value]) -> Sequence[Value]:
        name = eqn.primitive.name
        if name in CALLS:
            is_opened = _reads_keys(eqn) or len(opened(body_of(eqn)).eqns) <= _MAX_INLINED
        else:
            is_opened = (
                name == "scan" or is_plain_cond(eqn) or (name == "while" and _reads_keys(eqn))
            )
        return super().equation(eqn, operands) if is_opened else self.primitive(eqn, operands)

    def loop(self, eqn: JaxprEqn, loop: Loop[Value]) -> Sequence[Value]:
        return super().loop(eqn, loop._replace(rows=list(map(as_array, loop.rows))))

    def primitive(self, eqn: JaxprEqn, operands: list[Value]) -> Sequence[Value]:
        name, has_keys = eqn.primitive.name, _reads_keys(eqn)
        if name == "random_bits" and has_keys and not aval(eqn.invars[0]).shape:
            return [self.bits(operands[0], eqn.params["bit_width"], eqn.params["shape"])]
        if has_keys or any(prng.is_particle_key(aval(v)) for v in eqn.outvars):
            return self.with_keys(eqn, list(map(as_array, operands)))
        is_product = name == "dot_general"
        if self.reverse and is_product and not all(is_small(aval(v).shape) for v in eqn.invars):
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


def _reads_keys(eqn: JaxprEqn) -> bool:
    return any(prng.is_particle_key(aval(v)) for v in eqn.invars)


def _bind_quickly(eqn: JaxprEqn, operands: list[Array]) -> list[Array]:
    is_power = eqn.primitive.name == "pow" and switch.is_on("power")
    if not is_power or any(aval(v).dtype != np.float32 for v in eqn.invars):
        return bind(eqn, operands)
    # XLA has better forms of its own for the usual constant exponents.
    exponent = eqn.invars[1]
    if isinstance(exponent, Literal) and np.isin(exponent.val, (-1, 0.5, 2, 3)).all():
        return bind(eqn, operands)
    return [POWER.bind(*jnp.broadcast_arrays(*(jnp.asarray(x, np.float32) for x in operands)))]
