"""What the jaxpr readers share. It relies only on parameters that every supported JAX has."""

import contextlib
import gc
import math
from collections.abc import Callable, Collection, Generator, Hashable, Iterable, Iterator, Sequence
from typing import Any, TypeAlias, TypeVar

import jax
import jax.core
import numpy as np
from jax.extend.core import JaxprEqn, Literal, jaxprs_in_params
from jax.interpreters.partial_eval import dce_jaxpr
from jaxtyping import Array, PyTree

# JAX has renamed and merged the classes behind these between the versions that are supported.
Program: TypeAlias = Any
Atom: TypeAlias = Any
Values = dict[Atom, Array]
T = TypeVar("T")

# Primitives that just call their `jaxpr` on their operands.
CALLS = frozenset({"jit", "pjit", "closed_call", "core_call", "remat2", "checkpoint"})
# The same, with a derivative rule of their own.
CUSTOM_RULES = frozenset({"custom_jvp_call", "custom_vjp_call"})
# Their output is as large as the array that they change a part of.
_IN_PLACE = frozenset({"dynamic_update_slice", "scatter", "scatter-add"})


def traced(fn: Callable[..., T], *args: PyTree) -> tuple[Program, list[Array], T]:
    """The program of `fn`, the closed-over values that it takes first, and its shapes."""
    with tracing():
        closed, shapes = jax.make_jaxpr(fn, return_shape=True)(*args)
    consts = list(closed.consts)
    flat = jax.make_jaxpr(lambda c, xs: jax.core.eval_jaxpr(closed.jaxpr, c, *xs))
    return opened(flat(consts, jax.tree.leaves(args))), consts, shapes


@contextlib.contextmanager
def tracing() -> Generator[None]:
    """Makes a long trace quicker.

    It makes many objects that stay, which Python would search for garbage again and again. And
    `jit` tells no mesh from the empty one that a derivative rule runs under, and would trace twice.
    """
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        with jax.sharding.use_abstract_mesh(jax.sharding.get_abstract_mesh()):
            yield
    finally:
        if was_enabled:
            gc.enable()


def live(program: Program) -> Program:
    """Without the equations that no output needs."""
    return dce_jaxpr(program, [True] * len(program.outvars), instantiate=True)[0]


def without_repeats(fn: Callable[[], T]) -> T:
    """`fn()`, with each operation done once. XLA would see to that, but not in a backward pass."""
    closed, shapes = jax.make_jaxpr(fn, return_shape=True)()
    values, done = bound(closed, []), {}

    def name(atom: Atom) -> Hashable:
        is_literal = isinstance(atom, Literal)
        return (atom.aval, np.asarray(atom.val).tobytes()) if is_literal else id(values[atom])

    for eqn in closed.jaxpr.eqns:
        key = (eqn.primitive, *map(name, eqn.invars), *sorted(eqn.params.items()))
        if eqn.effects or key not in done:
            with eqn.ctx.manager:
                done[key] = bind(eqn, read(values, eqn.invars))
        values.update(zip(eqn.outvars, done[key], strict=True))
    return jax.tree.structure(shapes).unflatten(read(values, closed.jaxpr.outvars))


def body_of(eqn: JaxprEqn) -> Program:
    """The program that a call calls."""
    return next(eqn.params[name] for name in ("jaxpr", "call_jaxpr", "call") if name in eqn.params)


def opened(jaxpr: Program) -> Program:
    """The equations and variables of a jaxpr, whether or not it is closed."""
    return getattr(jaxpr, "jaxpr", jaxpr)


def contains(eqn: JaxprEqn, primitive: str) -> bool:
    return any(each.primitive.name == primitive for each in with_inner(eqn))


def bind(eqn: JaxprEqn, operands: list[Array]) -> list[Array]:
    params: Any = eqn.primitive.get_bind_params(eqn.params)
    out = eqn.primitive.bind(*operands, **params)
    return list(out) if eqn.primitive.multiple_results else [out]


def is_plain_cond(eqn: JaxprEqn) -> bool:
    """Whether this branches on a value, and not on the platform."""
    return eqn.primitive.name == "cond" and not eqn.params.get("branches_platforms")


def equations_in(program: Program) -> Iterator[JaxprEqn]:
    for eqn in opened(program).eqns:
        yield from with_inner(eqn)


def with_inner(eqn: JaxprEqn) -> Iterator[JaxprEqn]:
    yield eqn
    for inner in jaxprs_in_params(eqn.params):
        yield from equations_in(inner)


def primitives_in(program: Program) -> Iterator[str]:
    return (eqn.primitive.name for eqn in equations_in(program))


def numbers_computed(program: Program) -> int:
    """A rough measure of work. It counts the dearest branch, and one turn of a `while`."""

    def count(eqn: JaxprEqn) -> int:
        inner = [numbers_computed(jaxpr) for jaxpr in jaxprs_in_params(eqn.params)]
        if not inner:
            return sum(math.prod(getattr(aval(v), "shape", (0,))) for v in eqn.outvars[:1])
        return max(inner) * (eqn.params["length"] if eqn.primitive.name == "scan" else 1)

    return sum(count(e) for e in opened(program).eqns if e.primitive.name not in _IN_PLACE)


def bound(program: Program, operands: Sequence[T]) -> dict[Atom, T]:
    """The values of a program's constants and arguments."""
    jaxpr = opened(program)
    values = dict(zip(jaxpr.constvars, getattr(program, "consts", ()), strict=True))
    return values | dict(zip(jaxpr.invars, operands, strict=True))


def read(values: dict[Atom, T], atoms: Sequence[Atom]) -> list[T]:
    return [atom.val if isinstance(atom, Literal) else values[atom] for atom in atoms]


def evaluate(eqns: Sequence[JaxprEqn], values: Values) -> Values:
    """`values`, with those of the equations added."""
    values = dict(values)
    for eqn in eqns:
        values.update(zip(eqn.outvars, bind(eqn, read(values, eqn.invars)), strict=True))
    return values


def variables(atoms: Iterable[Atom]) -> list[Atom]:
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def aval(atom: Atom) -> Any:
    """The shape and dtype, which JAX's types do not declare."""
    return atom.aval


def is_among(atom: Atom, found: Collection[Atom]) -> bool:
    return not isinstance(atom, Literal) and atom in found


def reads_any(eqn: JaxprEqn, found: Collection[Atom]) -> bool:
    return any(is_among(v, found) for v in eqn.invars)


def free_variables(eqns: Sequence[JaxprEqn]) -> list[Atom]:
    """What the equations read and do not make, in order."""
    made = {v for eqn in eqns for v in eqn.outvars}
    return list(dict.fromkeys(v for eqn in eqns for v in variables(eqn.invars) if v not in made))


def downstream(eqns: Sequence[JaxprEqn], seeds: Iterable[Atom]) -> set[Atom]:
    """The seeds, and every variable that is computed from one."""
    reached = set(seeds)
    for eqn in eqns:
        if reads_any(eqn, reached):
            reached.update(eqn.outvars)
    return reached


def reached_in_loop(
    eqns: Sequence[JaxprEqn], successor: dict[Atom, Atom], seeds: Iterable[Atom]
) -> set[Atom]:
    """All that the seeds reach in any number of turns, given what each carry becomes in one."""
    reached = downstream(eqns, seeds)
    more = {v for v, after in successor.items() if is_among(after, reached)} - reached
    return reached_in_loop(eqns, successor, reached | more) if more else reached


def upstream(eqns: Sequence[JaxprEqn], wanted: Iterable[Atom]) -> list[JaxprEqn]:
    """The equations that the wanted variables are computed by."""
    needed, kept = set(variables(wanted)), []
    for eqn in reversed(eqns):
        if not needed.isdisjoint(eqn.outvars):
            needed.update(variables(eqn.invars))
            kept.append(eqn)
    return kept[::-1]


def is_read(fn: Callable[[T], PyTree], argument: T) -> T:
    """For each leaf of the argument, whether any output of `fn` may depend on it."""
    program = opened(jax.make_jaxpr(fn)(argument))
    flags = dce_jaxpr(program, [True] * len(program.outvars))[1]
    structure = jax.tree.structure(argument)
    return jax.tree.unflatten(structure, flags[len(flags) - structure.num_leaves :])
