"""The loops and branches that run better than `vmap` would run them, and how each does."""

import functools
import itertools

from jax import lax
from jax.extend.core import JaxprEqn
from jaxtyping import Array, Bool

from jaxpf._jax import trees
from jaxpf._jax.programs.jaxprs import (
    Atom,
    bound,
    contains,
    is_among,
    is_plain_cond,
    opened,
    reached_in_loop,
    read,
    reads_any,
)
from jaxpf._jax.programs.walk import loop_of
from jaxpf._jax.vectorise.batch import Batch, Rule
from jaxpf._jax.vectorise.scans import Scan


def rule_for(eqn: JaxprEqn, varying: set[Atom]) -> Rule | None:
    """For a scan, a `while` that draws, or a shared branch around a scan."""
    name = eqn.primitive.name
    if not reads_any(eqn, varying):
        return None
    if name == "scan" and eqn.params["length"] > 0:
        return _scan
    if name == "while" and contains(eqn, "xor") and not loop_of(eqn, eqn.invars).is_batched:
        return _while
    is_shared = is_plain_cond(eqn) and not is_among(eqn.invars[0], varying)
    return _cond if is_shared and contains(eqn, "scan") else None


def _scan(
    batch: Batch, eqn: JaxprEqn, operands: list[Array], varies: list[bool], is_read: list[bool]
) -> list[Array]:
    return Scan(batch, eqn, varies).run(operands)


def _cond(
    batch: Batch, eqn: JaxprEqn, operands: list[Array], varies: list[bool], is_read: list[bool]
) -> list[Array]:
    taken = functools.partial(batch.program, operands=operands[1:], varies=varies[1:])
    return lax.switch(operands[0], [functools.partial(taken, b) for b in eqn.params["branches"]])


def _while(
    batch: Batch, eqn: JaxprEqn, operands: list[Array], varies: list[bool], is_read: list[bool]
) -> list[Array]:
    """Runs until all particles are done, as `vmap` does, but with one count of rounds for all.

    A rejection sampler then derives one key in each round, and not one for each particle.
    """
    loop, flags = loop_of(eqn, operands), loop_of(eqn, varies)
    body = opened(loop.body)
    carried = body.invars[len(loop.consts) :]
    seeds = [
        *itertools.compress(body.invars, flags.consts + flags.carry),
        *itertools.compress(carried, is_read),
    ]
    varying = reached_in_loop(body.eqns, dict(zip(carried, body.outvars, strict=True)), seeds)
    is_own = [v in varying for v in carried]

    def goes_on(carry: list[Array]) -> Bool[Array, " n"]:
        return batch.program(loop.test, loop.test_consts + carry, flags.test_consts + is_own)[0]

    def advance(both: tuple[list[Array], Array]) -> tuple[list[Array], Array]:
        old, is_going = both
        values = batch.run(body.eqns, bound(loop.body, loop.consts + old), varying, body.outvars)
        new = [
            trees.where(is_going, batch.batched(values, varying, [v])[0], x)
            if own
            else read(values, [v])[0]
            for v, x, own in zip(body.outvars, old, is_own, strict=True)
        ]
        return new, is_going & goes_on(new)

    starts = zip(loop.carry, flags.carry, is_own, strict=True)
    start = [
        lax.broadcast(x, (batch.size,)) if own and not given else x for x, given, own in starts
    ]
    return lax.while_loop(lambda both: both[1].any(), advance, (start, goes_on(start)))[0]
