"""Turns an analysis into a refusal or a warning, once it is known what is differentiated."""

from collections.abc import Callable, Iterator
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxpf import _errors
from jaxpf._jax.continuity.breaks import Analysis, Break
from jaxpf._jax.continuity.sources import RANDOM
from jaxpf._jax.derivatives.watching import History, Judge, watch

T = TypeVar("T")
Describe = Callable[[Break, str, int], str]
"""A message, given the break, the source that moves it, and the order of the derivative."""


def crossed(analysis: Analysis, history: History) -> Iterator[tuple[Break, str]]:
    """The breaks that the latest derivative is the first to miss, each with a source to blame."""
    found = analysis.jumps if len(history) == 1 else analysis.kinks if len(history) == 2 else []
    missed = [b for b in found if all(b.sources & moving for moving in history)]
    for b in sorted(missed + (analysis.jumps if len(history) == 2 else []), key=_doubts_last):
        if b.sources & history[-1]:
            yield b, min(b.sources & history[-1])


def object_to(analysis: Analysis, history: History, describe: Describe) -> None:
    for found, source in crossed(analysis, history):
        is_jump = len(history) == 1 or found in analysis.jumps
        message = describe(found, source, 1 if is_jump else 2)
        if found.is_certain:
            raise _errors.Refusal(message)
        return _errors.warn(message)


def explained(what: str, found: Break, where: str, order: int) -> str:
    """What is wrong, in the words that every refusal and warning shares."""
    derivative, fault = ("gradient", "jump") if order == 1 else ("second derivative", "kink")
    has, makes = ("has", "makes") if found.is_certain else ("may have", "may make")
    return (
        f"{what} {has} no consistent {derivative} {where}: it meets a random value in {found}, "
        f"which {makes} a {fault} that autodiff cannot see."
    )


def read_sample(
    fn: Callable[[PyTree], PyTree], random: PyTree, name: str | None = None
) -> Analysis:
    """Reads a function of random values, which count as a source too if they are given a name."""
    own = frozenset({RANDOM, name or RANDOM})
    labels = [
        own if jnp.issubdtype(x.dtype, jnp.inexact) else frozenset({RANDOM} if _is_key(x) else ())
        for x in jax.tree.leaves(random)
    ]
    return Analysis(fn, (random,), labels)


def under_watch(out: T, groups: dict[str, PyTree], judge: Judge) -> T:
    """`out`, which was computed from the groups. `judge` hears of each derivative in them."""
    if not groups:
        return out
    watched = jax.tree.leaves(eqx.filter(watch(groups, judge)[0], eqx.is_inexact_array))
    # An empty sum keeps the watch from being pruned.
    zero = sum((x.ravel()[:0].sum().real.astype(float) for x in watched), jnp.zeros(()))
    return jax.tree.map(lambda x: x + zero.astype(x.dtype) if eqx.is_inexact_array(x) else x, out)


def refusing_jumps(fn: Callable[[PyTree], T], random: PyTree, what: str) -> T:
    """`fn(random)`, with no derivative in a value that it closes over and sets against that one."""
    analysis = read_sample(fn, random)

    def judge(history: History) -> tuple[()]:
        object_to(
            analysis, history, lambda b, _, order: explained(what, b, "in this argument", order)
        )
        return ()

    return under_watch(fn(random), analysis.closed_over, judge)


def _doubts_last(found: Break) -> bool:
    return not found.is_certain


def _is_key(x: PyTree) -> bool:
    return jnp.issubdtype(x.dtype, jax.dtypes.prng_key)
