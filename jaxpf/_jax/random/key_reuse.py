"""Lets the verbs run under `jax.debug_key_reuse(True)`.

A filter replays its draws on purpose, for their derivatives. And JAX's check takes any keys that
`vmap` has transposed for used ones, as it does those of a simulator's substeps. So a verb hides its
work from the check, and shows it only the user's own code, for one particle.
"""

import contextvars
import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.core
from jax.extend.core.primitives import closed_call_p
from jaxtyping import PRNGKeyArray, PyTree

from jaxpf._jax import trees
from jaxpf._jax.random import prng

P = ParamSpec("P")
T = TypeVar("T")

_IS_WANTED = contextvars.ContextVar("checks_key_reuse", default=False)


def exempt(fn: Callable[P, T]) -> Callable[P, T]:
    """`fn`, out of the check's sight. With the check off, it is `fn` itself that runs."""

    @functools.wraps(fn)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        if not jax.debug_key_reuse.value:
            return fn(*args, **kwargs)
        token, call = _IS_WANTED.set(True), functools.partial(fn, *args, **kwargs)
        try:
            with jax.debug_key_reuse(False):
                return _as_one_operation(call) if trees.is_staged() else call()
        finally:
            _IS_WANTED.reset(token)

    return wrapper


def check(draw: Callable[[PRNGKeyArray], PyTree]) -> None:
    """Inside an exempt function: raises if the check is wanted, and `draw` uses a key twice."""
    if _IS_WANTED.get():
        with jax.debug_key_reuse(True):
            jax.jit(lambda key: draw(key)).trace(prng.any_key())


def _as_one_operation(fn: Callable[[], T]) -> T:
    """The caller's `jit` will be checked, but the check does not look inside a closed call."""
    others = []

    def arrays() -> PyTree:
        found, other = eqx.partition(fn(), eqx.is_array)
        others.append(other)
        return found

    traced, shapes = jax.make_jaxpr(arrays, return_shape=True)()
    operands = [jax.random.clone(x) if trees.is_key(x) else x for x in traced.consts]
    body = jax.make_jaxpr(lambda *xs: jax.core.eval_jaxpr(traced.jaxpr, xs))(*operands)
    params: PyTree = closed_call_p.get_bind_params({"call_jaxpr": body})
    outputs = closed_call_p.bind(*operands, **params)
    return eqx.combine(jax.tree.unflatten(jax.tree.structure(shapes), outputs), others[0])
