"""Learns what is being differentiated, and how many times, from inside the code that is."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Bool, PyTree

History = tuple[frozenset[str], ...]
"""The names that move in each derivative taken so far, from the innermost out."""
Judge = Callable[[History], Iterable[Any]]


def watch(groups: dict[str, PyTree], judge: Judge) -> tuple[dict[str, PyTree], Bool[Array, " n"]]:
    """Returns `groups`, and `judge(history)`, which is asked anew at every derivative.

    So `judge` can refuse a derivative, or steer the code that is differentiated.
    """
    floats, rest = eqx.partition(groups, eqx.is_inexact_array)
    with_paths, structure = jax.tree.flatten_with_path(floats)
    names = tuple(path[0].key for path, _ in with_paths)
    *leaves, flags = _bind([x for _, x in with_paths], names=names, judge=judge, history=())
    return eqx.combine(jax.tree.unflatten(structure, leaves), rest), flags


def _bind(arrays: Sequence[Array], *, names: Any, judge: Judge, history: History) -> list[Array]:
    flags = tuple(judge(history))
    return _WATCH.bind(*arrays, names=names, judge=judge, history=history, flags=flags)


def _value(*arrays: Array, flags: tuple[bool, ...], **_: Any) -> list[Array]:
    return [*arrays, jnp.array(flags, bool)]


def _shapes(*avals: Any, flags: tuple[bool, ...], **_: Any) -> list[Any]:
    return [*avals, jax.core.ShapedArray((len(flags),), bool)]


def _jvp(
    primals: Any, tangents: Any, *, names: Any, judge: Judge, history: History, **_: Any
) -> Any:
    moving = frozenset(
        n for n, t in zip(names, tangents, strict=True) if not isinstance(t, ad.Zero)
    )
    out = _bind(primals, names=names, judge=judge, history=(*history, moving))
    return out, [*tangents, ad.Zero(jax.typeof(out[-1]).to_tangent_aval())]


_WATCH = Primitive("jaxpf_watch")
_WATCH.multiple_results = True
_WATCH.def_impl(_value)
_WATCH.def_abstract_eval(_shapes)
mlir.register_lowering(_WATCH, mlir.lower_fun(_value, multiple_results=True))
ad.primitive_jvps[_WATCH] = _jvp
batching.fancy_primitive_batchers[_WATCH] = lambda _, arrays, axes, **params: (
    _WATCH.bind(*arrays, **params),
    [*axes, None],
)
