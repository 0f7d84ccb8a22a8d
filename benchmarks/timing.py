"""Timing on a noisy machine, and writing the results into the docs."""

import os
import platform
import re
import time
from pathlib import Path

import jax
import numpy as np

DOCS = Path(__file__).parent.parent / "docs"


def seconds(call):
    start = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - start


def alternate(calls, rounds=7, warm_up=True, pause=0):
    """The median seconds of each call, taken in turns so that all meet the same noise."""
    for call in calls.values() if warm_up else ():
        seconds(call)
    times = []
    for _ in range(rounds):
        time.sleep(pause)
        times.append([seconds(call) for call in calls.values()])
    return dict(zip(calls, np.median(times, axis=0), strict=True))


def working_bytes(fn, *args):
    """The memory that the compiled function needs, besides its arguments and results."""
    return jax.jit(fn).lower(*args).compile().memory_analysis().temp_size_in_bytes


def machine():
    device = jax.devices()[0]
    where = f"{os.cpu_count()} {platform.machine()} cores"
    return f"JAX {jax.__version__}, {where if device.platform == 'cpu' else device.device_kind}"


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def publish(page, name, text, where=None):
    """Prints the text, and puts it between the markers of that name in a page of the docs."""
    text = f"{text}\n\nMeasured with {where or machine()}."
    print(f"\n{text}\n", flush=True)
    path, start, end = DOCS / page, f"<!-- {name} -->", f"<!-- end of {name} -->"
    block = re.compile(f"{start}.*?{end}", re.DOTALL)
    if not block.search(path.read_text()):
        raise LookupError(f"{path} has no {start}.")
    path.write_text(block.sub(lambda _: f"{start}\n{text}\n{end}", path.read_text()))


def short(number):
    """Two significant digits."""
    return f"{float(f'{number:.2g}'):,.10g}"
