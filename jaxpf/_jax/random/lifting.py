"""Lifts the random draws out of a sampler's code, so that a caller can supply them.

A *site* is a place in the code that draws standard normals, a gamma, which is made of two, or else
random words, from which JAX and the counts make every other law. Independent draws in the place of
a site's own leave the sampler's law as it is, provided that its own were independent of all others.
So a site keeps its own if it shares its bits with another, or if they do not come from the
sampler's key. So does one in a `while_loop`, whose number of draws is not known.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn, Literal, jaxprs_in_params
from jaxtyping import Array, Float, PRNGKeyArray, UInt

from jaxpf._jax import trees
from jaxpf._jax.programs import jaxprs
from jaxpf._jax.programs.jaxprs import CALLS, Atom, Program, aval, body_of, opened
from jaxpf._jax.programs.walk import Loop, Replay, loop_of
from jaxpf._jax.random import prng
from jaxpf._jax.random.gamma_quantile import gamma_from
from jaxpf._jax.vectorise.scalars import is_key, is_short

T = TypeVar("T")
Draws = Array | list[Array] | None
"""A site's draws, with an axis for each loop around it. A short vector is a list of its entries."""

# True while a sampler is traced to be lifted. One of ours may then give up its `while_loop`.
is_lifting = jax.make_user_context(False)

_RESHAPING = {"broadcast_in_dim", "convert_element_type", "reshape", "transpose", *CALLS}
# Of a word's leading bits, as many as a float's distribution function is sure to get right.
_SURE_BITS = {32: 14, 64: 40}
_SCRAMBLE = 0x9E3779B97F4A7C15


class Site(NamedTuple):
    turns: tuple[int, ...]
    """The lengths of the loops around it, from the outermost."""
    shape: tuple[int, ...]
    dtype: Any
    """A float for normals, and an unsigned integer for words."""

    @property
    def size(self) -> int:
        return math.prod(self.turns + self.shape)

    @property
    def is_normal(self) -> bool:
        return jnp.issubdtype(self.dtype, jnp.floating)

    @property
    def axes(self) -> tuple[tuple[int, ...], int]:
        """How `draws` reads its normals, and where `shape` starts among those axes."""
        if is_short(self.shape):
            return self.shape + self.turns, 0
        return self.turns + self.shape, len(self.turns)

    def draws(self, normals: Float[Array, "size n"]) -> Draws:
        """For a batch of N, whose axis comes first."""
        values = normals.astype(self.dtype) if self.is_normal else _words(normals, self.dtype)
        if not is_short(self.shape):
            return values.T.reshape(-1, *self.turns, *self.shape)
        entries = values.reshape(math.prod(self.shape), math.prod(self.turns), -1)
        return [entry.T.reshape(-1, *self.turns) for entry in entries]


class Survey(NamedTuple):
    sites: tuple[Site | None, ...]
    """`None` for one that must keep its own draws."""
    is_explicit: bool
    """Whether the code has no loop, and draws nothing but normals that can be supplied."""


def survey(sample: Callable[[PRNGKeyArray], Any]) -> Survey:
    makers = (lambda: prng.particle_keys(jnp.zeros(2, np.uint32), 1)[0], prng.any_key)
    with is_lifting(True):
        make_key = makers[not prng.accepts_particle_keys(sample)]
    program = _traced(sample, jax.eval_shape(make_key))[0]
    sites = _sites_in(program)
    flags = _are_independent(program, make_key) if sites else []
    found = tuple(site if flag else None for site, flag in zip(sites, flags, strict=True))
    names = list(jaxprs.primitives_in(program))
    is_explicit = all(site and site.is_normal for site in found)
    is_explicit &= {"scan", "while"}.isdisjoint(names)
    num_draws = names.count("random_bits") + names.count("random_gamma")
    return Survey(found, is_explicit and num_draws == len(found))


def supplied(sample: Callable[[PRNGKeyArray], T], key: PRNGKeyArray, draws: Sequence[Draws]) -> T:
    """`sample(key)`, with these draws at the sites of its `survey`."""
    program, shapes = _traced(sample, key)
    assert len(_sites_in(program)) == len(draws)
    return jax.tree.unflatten(jax.tree.structure(shapes), _Supply(draws).program(program, [key]))


def _traced(sample: Callable[[PRNGKeyArray], T], key: Any) -> tuple[Program, T]:
    with is_lifting(True):
        return jax.make_jaxpr(lambda key: sample(key), return_shape=True)(key)


def _words(normals: Float[Array, "..."], dtype: Any) -> UInt[Array, "..."]:
    """Uniform words that rise with the normals. Their lowest bits are a hash."""
    width, own = jnp.iinfo(dtype).bits, jnp.finfo(normals.dtype).bits
    normals, number = lax.stop_gradient(normals), np.dtype(dtype).type
    tail = lax.erfc(jnp.abs(normals) * 0.5**0.5) * 2.0 ** (width - 1)
    tail = (
        jnp.minimum(tail, 2.0 ** (width - 1) * (1 - 2.0**-24)).astype(f"int{width}").astype(dtype)
    )
    unsure = (~number(0) >> lax.clz(tail | number(1))) >> number(_SURE_BITS[own])
    hashed = lax.bitcast_convert_type(normals, f"uint{own}").astype(dtype)
    hashed *= number(_SCRAMBLE >> (64 - width))
    tail ^= (hashed >> number(_SURE_BITS[own])) & unsure
    return jnp.where(normals < 0, tail, ~tail)


def _sites_in(program: Program) -> list[Site]:
    return [site for eqn in opened(program).eqns for site in _sites(eqn)]


def _sites(eqn: JaxprEqn) -> list[Site]:
    name = eqn.primitive.name
    if _is_site(eqn):
        out = aval(eqn.outvars[0])
        return [Site((), (2, *out.shape) if name == "random_gamma" else out.shape, out.dtype)]
    if name not in CALLS and name != "scan" and not jaxprs.is_plain_cond(eqn):
        return []
    turns = (eqn.params["length"],) if name == "scan" else ()
    inner = eqn.params["branches"] if name == "cond" else [body_of(eqn)]
    return [site._replace(turns=turns + site.turns) for p in inner for site in _sites_in(p)]


def _is_site(eqn: JaxprEqn) -> bool:
    """Words, a gamma, or a call whose operations and constants are those of `jax.random.normal`."""
    if eqn.primitive.name == "random_bits":
        return eqn.params["bit_width"] >= 32
    if eqn.primitive.name == "random_gamma":
        return aval(eqn.outvars[0]).dtype in (np.float32, np.float64)
    if eqn.primitive.name not in CALLS or (len(eqn.invars), len(eqn.outvars)) != (1, 1):
        return False
    out = aval(eqn.outvars[0])
    if not is_key(aval(eqn.invars[0])) or out.dtype not in (np.float32, np.float64):
        return False
    inner = list(jaxprs.with_inner(eqn))
    words = [aval(e.outvars[0]).size for e in inner if e.primitive.name == "random_bits"]
    return words == [out.size] and _signature(inner) == _normal_signature(out.dtype)


def _signature(eqns: Sequence[JaxprEqn]) -> tuple[list[str], list[float]]:
    names = [e.primitive.name for e in eqns if e.primitive.name not in _RESHAPING]
    constants = [v.val for e in eqns for v in e.invars if isinstance(v, Literal)]
    return names, [float(x) for x in constants if not np.ndim(x)]


@functools.cache
def _normal_signature(dtype: Any) -> tuple[list[str], list[float]]:
    draw = functools.partial(jax.random.normal, dtype=dtype)
    return _signature([*jaxprs.equations_in(jax.make_jaxpr(draw)(jax.eval_shape(prng.any_key)))])


class _Supply(Replay[Array]):
    def __init__(self, draws: Sequence[Draws]) -> None:
        self.draws = list(draws)

    def take(self, count: int) -> list[Draws]:
        own, self.draws = self.draws[:count], self.draws[count:]
        return own

    def equation(self, eqn: JaxprEqn, operands: list[Array]) -> Sequence[Array]:
        own = self.take(len(_sites(eqn)))
        if all(x is None for x in own):
            return jaxprs.bind(eqn, operands)
        if _is_site(eqn):
            value: Any = jnp.stack(own[0]) if isinstance(own[0], list) else own[0]
            value = value.reshape(_sites(eqn)[0].shape)
            if eqn.primitive.name == "random_gamma":
                value = gamma_from(
                    jnp.asarray(operands[1]), value, log_space=eqn.params["log_space"]
                )
            return [value]
        return Replay.equation(_Supply(own), eqn, operands)

    def branch(
        self, eqn: JaxprEqn, index: Array, branches: Sequence[Program], operands: list[Array]
    ) -> Sequence[Array]:
        shares = [(program, self.take(len(_sites_in(program)))) for program in branches]
        return lax.switch(
            index, [lambda p=p, d=d: _Supply(d).program(p, operands) for p, d in shares]
        )

    def loop(self, eqn: JaxprEqn, loop: Loop[Array]) -> Sequence[Array]:
        def body(carry: list[Array], rows: Any) -> tuple[list[Array], list[Array]]:
            return _Supply(rows[1]).turn(loop, carry, rows[0])

        carry, stacked = lax.scan(body, loop.carry, (loop.rows, self.draws), **loop.options)
        return [*carry, *stacked]


def _are_independent(program: Program, make_key: Callable[[], PRNGKeyArray]) -> list[bool]:
    """Whether each site's words, under two keys, are found nowhere else."""

    def words(number: Array) -> list[Array]:
        (harvest := _Harvest()).program(program, [jax.random.fold_in(make_key(), number)])
        return harvest.words

    numbers = np.arange(2, dtype=np.uint32)
    # Compiled ahead of time, so that it runs even while the caller is being traced.
    both = jax.jit(lambda numbers: lax.map(words, numbers)).lower(numbers).compile()
    found = [np.asarray(x).ravel() for x in both(numbers)]
    values, counts = np.unique(np.concatenate(found), return_counts=True)
    # Among many words some agree by chance, but not under both keys.
    shared = [np.isin(x, values[counts > 1]).reshape(2, -1).all(axis=0) for x in found]
    return [bool(x.size and not x.any()) for x in shared]


class _Harvest(Replay[Array]):
    """Works out only the keys and the words. It takes every branch, and skips a `while_loop`.

    All floats and traced values are taken for zero, so keys that depend on them seem to be shared.
    """

    def __init__(self) -> None:
        self.words: list[Array] = []

    def constant(self, atom: Atom, value: Any) -> Array:
        return _zeros(atom) if trees.is_traced(value) or eqx.is_inexact_array(value) else value

    def equation(self, eqn: JaxprEqn, operands: list[Array]) -> Sequence[Array]:
        name, has_sites = eqn.primitive.name, bool(_sites(eqn))
        if name == "random_bits" and has_sites:
            self.words += jaxprs.bind(eqn, operands)
        elif name == "random_gamma" and has_sites:
            self.words.append(jax.vmap(jax.random.bits)(operands[0].ravel()))
        elif name == "while":
            return loop_of(eqn, operands).carry
        elif has_sites or not all(jnp.issubdtype(aval(v).dtype, jnp.inexact) for v in eqn.outvars):
            if name in CALLS or name == "scan" or jaxprs.is_plain_cond(eqn):
                return super().equation(eqn, operands)
            is_ours = name.startswith("jaxpf_") or "call" in name
            if not (is_ours or eqn.effects or any(jaxprs_in_params(eqn.params))):
                return jaxprs.bind(eqn, operands)
        return list(map(_zeros, eqn.outvars))

    def branch(
        self, eqn: JaxprEqn, index: Array, branches: Sequence[Program], operands: list[Array]
    ) -> Sequence[Array]:
        outputs = [self.program(program, operands) for program in branches]
        return lax.switch(index, [lambda own=own: own for own in outputs])

    def loop(self, eqn: JaxprEqn, loop: Loop[Array]) -> Sequence[Array]:
        def body(carry: list[Array], row: list[Array]) -> tuple[list[Array], Any]:
            carry, stacked = (harvest := _Harvest()).turn(loop, carry, row)
            return carry, (stacked, harvest.words)

        carry, (stacked, words) = lax.scan(body, loop.carry, loop.rows, **loop.options)
        self.words += words
        return [*carry, *stacked]


def _zeros(atom: Atom) -> Array:
    return jnp.zeros(aval(atom).shape, aval(atom).dtype)
