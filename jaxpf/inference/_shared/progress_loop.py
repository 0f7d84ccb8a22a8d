"""The outer loop of a verb: in Python when called bare, and in XLA under `jit` or `vmap`.

In Python it shows progress, and Ctrl-C ends it with the last whole state.
"""

import contextlib
import time
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, PyTree
from tqdm.auto import tqdm

from jaxpf import _errors
from jaxpf._jax import trees
from jaxpf._jax.speed import independent

S = TypeVar("S")
_SECONDS_IN_BLOCK = 0.2
_COMPILING = "compiling"


class Loop:
    def __init__(self, is_eager: bool, progress: bool) -> None:
        self.is_eager, self.progress = is_eager, progress
        self.is_interrupted = False

    @classmethod
    def over(cls, arguments: PyTree, progress: bool) -> "Loop":
        return cls(not (trees.is_traced(arguments) or trees.is_staged()), progress)

    @property
    def xp(self) -> Any:
        """For bookkeeping: NumPy if the loop is in Python, since that compiles nothing."""
        return np if self.is_eager else jnp

    def run(
        self,
        name: str,
        total: int,
        body: Callable[[S], S],
        state: S,
        *,
        until: Callable[[S], Bool[Array, ""] | bool] = lambda state: False,
        after: Callable[[S], str] = lambda state: "",
        longest_block: int = 0,
    ) -> S:
        """Applies `body` until `state.step` reaches `total`.

        Args:
            after: called in Python with each new state. It returns a remark for the progress bar.
            longest_block: if given, `body` is a pytree. It is compiled, and runs as many steps at a
                time as stay prompt, up to this many.
        """

        def is_due(state: PyTree) -> Bool[Array, ""]:
            return (state.step < total) & ~jnp.asarray(until(state))

        if not self.is_eager:
            return lax.while_loop(is_due, lambda state: body(state), state)
        if self.is_interrupted:
            return state
        block = 1
        with self.bar(name, total=total, initial=min(max(_step(state), 0), total)) as bar:
            try:
                while _step(state) < total and not until(state):
                    started, size = time.perf_counter(), np.int32(min(block, total - _step(state)))
                    new = _repeat(body, state, size) if longest_block else body(state)
                    state = jax.block_until_ready(new)
                    is_quick = time.perf_counter() - started < _SECONDS_IN_BLOCK / 2
                    block = max(min(block * 2, longest_block), 1) if is_quick else block
                    remark = after(state)
                    if self.progress:
                        bar.set_postfix_str(remark, refresh=False)
                        bar.update(_step(state) - bar.n)
                bar.total = bar.n
            except KeyboardInterrupt:
                self.is_interrupted = True
                message = f"{name} was interrupted after {_step(state)} steps, and keeps those."
                _errors.warn(message, _errors.OutcomeWarning)
        return state

    @contextlib.contextmanager
    def bar(self, name: str, **options: Any) -> Iterator[Any]:
        """A progress bar, which says so while JAX compiles."""
        with tqdm(desc=name, disable=not (self.progress and self.is_eager), **options) as bar:

            def announce(event: str, *_: object, **__: object) -> None:
                if ("to_mlir" in event or "backend_compile" in event) and bar.postfix != _COMPILING:
                    bar.set_postfix_str(_COMPILING)

            def conclude(event: str, *_: object, **__: object) -> None:
                if "backend_compile" in event:
                    bar.set_postfix_str("")

            if bar.disable:
                yield bar
                return
            jax.monitoring.register_scalar_listener(announce)
            jax.monitoring.register_event_time_span_listener(conclude)
            try:
                yield bar
            finally:
                jax.monitoring.unregister_scalar_listener(announce)
                jax.monitoring.unregister_event_time_span_listener(conclude)

    def waiting(self, name: str) -> contextlib.AbstractContextManager[Any]:
        """A passing line, for work that has no steps to count."""
        return self.bar(name, leave=False, bar_format="{desc}{postfix}")

    def map(self, fn: Callable[[PyTree], PyTree], rows: PyTree, most: int = 1) -> PyTree:
        """See `independent.mapping`."""
        return self.mapping(fn, most)(rows)

    def mapping(self, fn: Callable[[PyTree], PyTree], most: int = 1) -> Callable[[PyTree], PyTree]:
        return independent.mapping(fn, most, is_traced=not self.is_eager)

    def fold(self, fn: Callable[[S, PyTree], S], state: S, rows: PyTree) -> S:
        if self._is_traced():
            return lax.scan(lambda state, row: (fn(state, row), None), state, rows)[0]
        rows = jax.device_get(rows)
        for i in range(trees.length(rows)):
            state = fn(state, trees.index(rows, i))
        return state

    def repeat(self, fn: Callable[[S], S], state: S, until: Callable[[S], PyTree]) -> S:
        if self._is_traced():
            return lax.while_loop(lambda state: ~until(state), fn, state)
        while not until(state):
            state = fn(state)
        return state

    def cond(self, test: PyTree, on_true: Callable[[], S], on_false: Callable[[], S]) -> S:
        if self._is_traced():
            return lax.cond(test, on_true, on_false)
        return on_true() if test else on_false()

    def where(self, test: PyTree, on_true: S, on_false: S) -> S:
        return self.cond(test, lambda: on_true, lambda: on_false)

    def _is_traced(self) -> bool:
        """An eager `map` traces its function too, to read it."""
        return not self.is_eager or trees.is_staged()


def _step(state: PyTree) -> int:
    return int(state.step)


@eqx.filter_jit
def _repeat(body: Callable[[S], S], state: S, size: PyTree) -> S:
    return lax.fori_loop(0, size, lambda _, state: body(state), state)
