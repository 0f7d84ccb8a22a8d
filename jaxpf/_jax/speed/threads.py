"""Independent calls of compiled code, on all the cores of a CPU.

One run of a filter keeps about one core busy, and XLA lets go of Python's lock while it runs.
"""

import contextvars
import math
import os
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
from jax.extend.core import JaxprEqn
from jaxtyping import PyTree

from jaxpf._jax import trees
from jaxpf._jax.programs import jaxprs
from jaxpf._jax.speed import switch

T = TypeVar("T")

# Each thread needs the memory of a whole call.
_MAX_THREADS = 8
# A quicker call is mostly Python, which threads only slow down.
_WORTHWHILE_SECONDS = 0.004
# Enough for each of two alternating programs to be compiled, and for one call to be timed.
_NUM_ALONE = 3
# In multiplications. XLA runs a small batch of LAPACK calls in place. One of 432,000 has stalled.
_SMALL_WORK = 20_000
_LINEAR_ALGEBRA = {x for name, x in vars(jax.lax.linalg).items() if name.endswith("_p")}


class Each:
    """`fn` of each row, on the host. JAX must be able to trace `fn`.

    Its first calls show whether threads are worth their cost, so a loop should keep one of these.
    """

    def __init__(self, fn: Callable[[PyTree], PyTree]) -> None:
        self.fn, self.num_calls, self.seconds = fn, 0, 0.0
        self.is_safe: bool | None = None

    def __call__(self, rows: PyTree) -> list[PyTree]:
        rows, count, results = jax.device_get(rows), trees.length(rows), []

        def call(i: int) -> PyTree:
            return jax.device_get(self.fn(trees.index(rows, i)))

        while self.num_calls < _NUM_ALONE and len(results) < count:
            started = time.perf_counter()
            results.append(call(len(results)))
            self.num_calls, self.seconds = self.num_calls + 1, time.perf_counter() - started
        rest, size = range(len(results), count), _num_threads()
        is_worthwhile = min(size, len(rest)) > 1 and self.seconds > _WORTHWHILE_SECONDS
        if is_worthwhile and switch.is_on("threads"):
            if self.is_safe is None:
                self.is_safe = not may_stall(self.fn, trees.index(rows, 0))
            if self.is_safe:
                return results + _together(call, rest, size)
        return results + list(map(call, rest))


def compile_together(*calls: tuple[Any, ...]) -> None:
    """Prepares calls of `filter_jit` functions, each given with its arguments, that will follow.

    One compilation keeps little more than one core busy. They are traced here, one by one.
    """
    if not switch.is_on("threads") or _num_threads() == 1:
        return
    # JAX keys its compiled code on the settings of the thread that asks for it.
    compile_there = _as_here(lambda lowered: lowered.compile())
    with ThreadPoolExecutor(_num_threads()) as pool:
        if _has_settings(pool):
            for fn, *args in calls:
                pool.submit(compile_there, fn.lower(*args))


def may_stall(fn: Callable[..., PyTree], *args: PyTree) -> bool:
    """Whether the code may hold one of XLA's threads while it waits for the others.

    A large batch of LAPACK calls does, so one on each core waits for ever. Foreign code may.
    """

    def waits(eqn: JaxprEqn) -> bool:
        if eqn.primitive not in _LINEAR_ALGEBRA:
            return eqn.primitive.name in ("ffi_call", "pure_callback", "io_callback")
        shapes = [jaxprs.aval(x).shape for x in eqn.invars]
        work = max(map(math.prod, shapes)) * shapes[0][-1]
        return math.prod(shapes[0][:-2]) > 1 and work > _SMALL_WORK

    return any(map(waits, jaxprs.equations_in(jax.make_jaxpr(lambda *args: fn(*args))(*args))))


def _together(fn: Callable[[int], T], numbers: range, num_threads: int) -> list[T]:
    with ThreadPoolExecutor(num_threads) as pool:
        return list(pool.map(_as_here(fn), numbers) if _has_settings(pool) else map(fn, numbers))


def _as_here(fn: Callable[..., T]) -> Callable[..., T]:
    """For another thread to call, under this one's context and precision."""
    context, precision = contextvars.copy_context(), jax.default_matmul_precision.value

    def there(*args: PyTree) -> T:
        with jax.default_matmul_precision(precision):
            return context.copy().run(fn, *args)

    return there


def _has_settings(pool: ThreadPoolExecutor) -> bool:
    """One that is made by a `with` block, such as `jax.enable_x64()`, holds in one thread alone."""
    return pool.submit(_as_here(lambda: jax.config.values)).result() == jax.config.values


def _num_threads() -> int:
    """Programs on several devices must start in one order, and an accelerator is busy already."""
    is_plain = jax.default_backend() == "cpu" and jax.device_count() == 1
    is_outermost = threading.current_thread() is threading.main_thread()
    return min(num_cores(), _MAX_THREADS) if is_plain and is_outermost else 1


def num_cores() -> int:
    """That this process may use."""
    usable = getattr(os, "sched_getaffinity", None)
    return len(usable(0)) if usable else os.cpu_count() or 1
