"""Independent calls of compiled code, on all the cores of a CPU.

One run of a filter keeps about one core busy, and XLA lets go of Python's lock while it runs.
"""

import contextvars
import os
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax

T = TypeVar("T")

# Each thread needs the memory of a whole call.
_MAX_THREADS = 8
# A quicker call is mostly Python, which threads only slow down.
_WORTHWHILE_SECONDS = 0.004
# Enough for each of two alternating programs to be compiled, and for one call to be timed.
_NUM_ALONE = 3


def each(fn: Callable[[int], T], count: int) -> list[T]:
    """`[fn(i) for i in range(count)]`. `fn` must wait for its own results."""
    results, seconds = [], 0.0
    for i in range(count):
        if i >= _NUM_ALONE and seconds > _WORTHWHILE_SECONDS and (size := _num_threads()) > 1:
            return results + _together(fn, range(i, count), size)
        started = time.perf_counter()
        results.append(fn(i))
        seconds = time.perf_counter() - started
    return results


def _together(fn: Callable[[int], T], numbers: range, num_threads: int) -> list[T]:
    settings, context = jax.config.values, contextvars.copy_context()
    with ThreadPoolExecutor(num_threads) as pool:
        # A setting made by a `with` block, such as `jax.enable_x64()`, holds in one thread alone.
        if pool.submit(lambda: jax.config.values).result() != settings:
            return list(map(fn, numbers))
        return list(pool.map(lambda i: context.copy().run(fn, i), numbers))


def _num_threads() -> int:
    """Programs on several devices must start in one order, and an accelerator is busy already."""
    is_plain = jax.default_backend() == "cpu" and jax.device_count() == 1
    is_outermost = threading.current_thread() is threading.main_thread()
    return min(num_cores(), _MAX_THREADS) if is_plain and is_outermost else 1


def num_cores() -> int:
    """That this process may use."""
    usable = getattr(os, "sched_getaffinity", None)
    return len(usable(0)) if usable else os.cpu_count() or 1
