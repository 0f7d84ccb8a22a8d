"""The outer loop of a verb: in Python when called bare, and in XLA under `jit` or `vmap`.

In Python it shows progress, and Ctrl-C ends it with the last whole state.
"""

import time
from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, PyTree
from tqdm.auto import tqdm

from jaxpf import _errors
from jaxpf._jax import trees
from jaxpf._jax.speed import threads

S = TypeVar("S")
_SECONDS_IN_BLOCK = 0.2


class Loop:
    def __init__(self, is_eager: bool, progress: bool) -> None:
        self.is_eager, self.progress = is_eager, progress
        self.is_interrupted = False

    @classmethod
    def over(cls, arguments: PyTree, progress: bool) -> "Loop":
        return cls(not (trees.is_traced(arguments) or trees.is_staged()), progress)

    def run(
        self,
        name: str,
        total: int,
        body: Callable[[S], S],
        state: S,
        *,
        until: Callable[[S], Bool[Array, ""] | bool] = lambda state: False,
        after: Callable[[S], str] = lambda state: "",
        in_blocks: bool = False,
    ) -> S:
        """Applies `body` until `state.step` reaches `total`.

        Args:
            after: called in Python with each new state. It returns a remark for the progress bar.
            in_blocks: compile `body`, a pytree, and run as many steps at a time as stay prompt.
        """

        def is_due(state: PyTree) -> Bool[Array, ""]:
            return (state.step < total) & ~jnp.asarray(until(state))

        if not self.is_eager:
            return lax.while_loop(is_due, lambda state: body(state), state)
        if self.is_interrupted:
            return state
        block = 1
        with tqdm(desc=name, total=total, initial=_step(state), disable=not self.progress) as bar:
            try:
                while _step(state) < total and not until(state):
                    started, size = time.perf_counter(), np.int32(min(block, total - _step(state)))
                    new = _repeat(body, state, size) if in_blocks else body(state)
                    state = jax.block_until_ready(new)
                    is_quick = time.perf_counter() - started < _SECONDS_IN_BLOCK / 2
                    block = block * 2 if is_quick and in_blocks else block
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

    def map(self, fn: Callable[[PyTree], PyTree], rows: PyTree) -> PyTree:
        if self._is_traced():
            return lax.map(fn, rows)
        return jax.tree.map(lambda *leaves: np.stack(leaves), *threads.each(fn, rows))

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

    def _is_traced(self) -> bool:
        """An eager `map` traces its function too, to read it."""
        return not self.is_eager or trees.is_staged()


def _step(state: PyTree) -> int:
    return int(state.step)


@eqx.filter_jit
def _repeat(body: Callable[[S], S], state: S, size: PyTree) -> S:
    return lax.fori_loop(0, size, lambda _, state: body(state), state)
