"""The two rewrites, one after the other, for the code that they can serve."""

import itertools
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxpf._jax import trees
from jaxpf._jax.programs.jaxprs import (
    Program,
    downstream,
    evaluate,
    free_variables,
    is_among,
    live,
    opened,
    primitives_in,
    reads_any,
    traced,
    variables,
)
from jaxpf._jax.random import prng
from jaxpf._jax.speed import switch
from jaxpf._jax.vectorise import columns, fusing, loops
from jaxpf._jax.vectorise.batch import Batch
from jaxpf._jax.vectorise.scalars import as_scalars, is_key
from jaxpf._jax.vectorise.simplify import Simplifier, Unreadable
from jaxpf._jax.vectorise.unusable import Usable, can_mask, with_stand_ins

T = TypeVar("T")


def over_particles(
    fn: Callable[..., T], *args: PyTree, noise: Sequence[PyTree] = (), usable: Usable = None
) -> T:
    """`jax.vmap(fn)(*args, *noise)`, which takes and gives short vectors as `columns`.

    Args:
        noise: arrays of numbers or of keys. Any from `particle_keys` count the particles alike.
        usable: given to prepare for a backward pass, in which only these particles take part.
            The outputs of the others may be anything. If no particle is usable, so may the
            derivatives of what `fn` closes over.
    """
    given = (*args, *noise)
    given = columns.split(given) if switch.is_on("columns") else columns.joined(given)
    leaves = jax.tree.leaves(given)

    def one(*own: PyTree) -> T:
        return jax.tree.map(as_scalars, fn(*columns.joined(own)))

    may_gain = usable is not None or columns.has_any(given) or any(map(is_key, leaves))
    if not (may_gain and switch.is_on("simplifying")):
        return jax.vmap(one)(*with_stand_ins(usable, given))
    program, consts, shapes = traced(one, *trees.index(given, 0))
    program, first_noise = live(program), len(jax.tree.leaves(given[: len(args)]))
    try:
        outputs = _rewritten(usable, program, consts, leaves, first_noise)
    except Exception:
        # The model's code has been traced already, so whatever failed is the rewrite's own affair.
        leaves = with_stand_ins(usable, leaves)
        outputs = jax.vmap(lambda *xs: jax.core.eval_jaxpr(program, [], *consts, *xs))(*leaves)
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def _rewritten(
    usable: Usable, program: Program, consts: list[Array], leaves: list[Array], first_noise: int
) -> list[Array]:
    # Equinox's loops, and so diffrax's, watch what `vmap` batches. An effect must keep its order.
    if program.effects or any(name.startswith("unvmap") for name in primitives_in(program)):
        raise Unreadable
    others = [*consts, *leaves[:first_noise], *(v.aval for v in program.outvars)]
    if any(map(prng.is_particle_key, others)):
        raise Unreadable
    batch = Batch(len(leaves[0]), reverse=usable is not None, rule_for=loops.rule_for)
    keys = [x for x in leaves if prng.is_particle_key(x)]
    numbers = prng.particle_numbers(keys[0]) if keys else jnp.zeros(batch.size, np.uint32)
    program, consts = _without_shared_work(program, consts)
    varies = [False] * len(consts) + [not prng.is_particle_key(x) for x in leaves] + [True]
    values = [
        *consts,
        *(prng.common_key(x) if prng.is_particle_key(x) else x for x in leaves),
        numbers,
    ]

    def simplified(*one: Array) -> list[Array]:
        return Simplifier(one[-1], batch.reverse).whole(program, one[:-1])

    flat = jax.make_jaxpr(simplified)(
        *(x[0] if v else x for x, v in zip(values, varies, strict=True))
    )
    if batch.reverse and can_mask(flat, varies):
        return batch._replace(usable=usable).program(flat, values, varies)
    own = iter(with_stand_ins(usable, list(itertools.compress(values, varies))))
    values = [next(own) if v else x for x, v in zip(values, varies, strict=True)]
    outputs = batch.program(flat, values, varies)
    # The entries of a vector share much of their work. Noise from keys is quicker by itself.
    is_fused = not batch.reverse and not any(map(is_key, leaves))
    return _in_one_kernel(opened(flat), varies, outputs) if is_fused else outputs


def _in_one_kernel(jaxpr: Program, varies: list[bool], outputs: list[Array]) -> list[Array]:
    if not outputs or not fusing.pays(jaxpr.eqns, len(outputs[0])):
        return outputs
    made = downstream(jaxpr.eqns, itertools.compress(jaxpr.invars, varies)) - set(jaxpr.invars)
    is_new = [is_among(v, made) for v in jaxpr.outvars]
    fused = iter(fusing.fused(list(itertools.compress(outputs, is_new))))
    return [next(fused) if new else x for x, new in zip(outputs, is_new, strict=True)]


def _without_shared_work(program: Program, consts: list[Array]) -> tuple[Program, list[Array]]:
    """Does all that reads no particle, and makes its results the program's constants."""
    own = program.invars[len(consts) :]
    varying = downstream(program.eqns, own)
    shared = [eqn for eqn in program.eqns if not reads_any(eqn, varying)]
    values = evaluate(shared, dict(zip(program.invars, consts, strict=False)))
    rest = [eqn for eqn in program.eqns if reads_any(eqn, varying)]
    wanted = dict.fromkeys([*free_variables(rest), *variables(program.outvars)])
    read = [v for v in wanted if v in values]
    return program.replace(invars=[*read, *own], eqns=rest), [values[v] for v in read]
