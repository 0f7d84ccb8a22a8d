"""Makes one call of several that differ only in their operands, such as a substep's draws.

The compiler would otherwise work through a copy of the function for each.
"""

import collections
from collections.abc import Collection, Sequence

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn
from jaxtyping import Array

from jaxpf._jax.programs.jaxprs import (
    CALLS,
    Atom,
    Values,
    aval,
    bind,
    body_of,
    is_among,
    read,
    variables,
)
from jaxpf._jax.speed import switch

Repeats = dict[tuple[Atom, ...], list[JaxprEqn]]
"""Like calls, by their outputs."""


def among(eqns: Sequence[JaxprEqn], varying: Collection[Atom]) -> Repeats:
    """The calls that read the same values of a particle, and end in plain integers."""
    operands = {v for eqn in eqns for v in variables(eqn.invars)}
    groups = collections.defaultdict(list)
    for eqn in eqns if switch.is_on("repeats") else ():
        out, *others = eqn.outvars
        if eqn.primitive.name not in CALLS or others or out in operands or out not in varying:
            continue
        if jnp.issubdtype(aval(out).dtype, jnp.integer):
            own = tuple(v if is_among(v, varying) else None for v in eqn.invars)
            groups[body_of(eqn), own].append(eqn)
    return {tuple(e.outvars[0] for e in like): like for like in groups.values() if len(like) > 1}


def together(like: list[JaxprEqn], values: Values, varying: Collection[Atom]) -> Array:
    """The outputs, with an axis of calls and then one of particles."""
    columns = list(zip(*(read(values, eqn.invars) for eqn in like), strict=True))
    calls = [None if all(x is xs[0] for x in xs) else 0 for xs in columns]
    particles = [0 if is_among(v, varying) else None for v in like[0].invars]
    operands = [xs[0] if a is None else jnp.stack(xs) for xs, a in zip(columns, calls, strict=True)]
    one = jax.vmap(lambda *xs: bind(like[0], list(xs))[0], particles)
    return jax.vmap(one, calls, axis_size=len(like))(*operands)


def apart(values: Values) -> Values:
    """With each output of `together` under its own name."""
    stacks = {names: x for names, x in values.items() if type(names) is tuple}
    pairs = (zip(names, jnp.unstack(x), strict=True) for names, x in stacks.items())
    return values | {v: x for each in pairs for v, x in each}
