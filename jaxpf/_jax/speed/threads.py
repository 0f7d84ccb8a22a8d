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
from typing import TypeVar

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


def each(fn: Callable[[PyTree], T], rows: PyTree) -> list[T]:
    """`fn` of each row, on the host. JAX must be able to trace `fn`."""
    rows, count = jax.device_get(rows), trees.length(rows)
    results, seconds = [], 0.0

    def call(i: int) -> T:
        return jax.device_get(fn(trees.index(rows, i)))

    for i in range(min(count, _NUM_ALONE)):
        started = time.perf_counter()
        results.append(call(i))
        seconds = time.perf_counter() - started
    rest, size = range(len(results), count), _num_threads()
    is_worthwhile = min(size, len(rest)) > 1 and seconds > _WORTHWHILE_SECONDS
    if is_worthwhile and switch.is_on("threads") and not may_stall(fn, trees.index(rows, 0)):
        return results + _together(call, rest, size)
    return results + list(map(call, rest))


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
    settings, context = jax.config.values, contextvars.copy_context()
    precision = jax.default_matmul_precision.value

    def there(call: Callable[..., PyTree], *args: int) -> PyTree:
        with jax.default_matmul_precision(precision):
            return context.copy().run(call, *args)

    with ThreadPoolExecutor(num_threads) as pool:
        # A setting made by a `with` block, such as `jax.enable_x64()`, holds in one thread alone.
        if pool.submit(there, lambda: jax.config.values).result() != settings:
            return list(map(fn, numbers))
        return list(pool.map(lambda i: there(fn, i), numbers))


def _num_threads() -> int:
    """Programs on several devices must start in one order, and an accelerator is busy already."""
    is_plain = jax.default_backend() == "cpu" and jax.device_count() == 1
    is_outermost = threading.current_thread() is threading.main_thread()
    return min(num_cores(), _MAX_THREADS) if is_plain and is_outermost else 1


def num_cores() -> int:
    """That this process may use."""
    usable = getattr(os, "sched_getaffinity", None)
    return len(usable(0)) if usable else os.cpu_count() or 1
