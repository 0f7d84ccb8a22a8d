"""How the time, the memory and the compilation of the filter depend on N and T."""

import functools
import time

import jax
import numpy as np

import jaxpf
from benchmarks import timing
from benchmarks.race import callbacks, entrants
from benchmarks.race.workloads import Workload
from benchmarks.user_models import Volatility

KEY = jax.random.key(0)


def series(length):
    return jax.numpy.asarray(Workload("volatility", 1, length, 1).data())


def against_the_textbook():
    rows = []
    for threshold in (1, 0.5):
        workload = Workload("volatility", 20_000, 200, threshold)
        both = {
            e: entrants.compiled(e, workload) for e in (entrants.with_jaxpf, callbacks.textbook)
        }
        ours, theirs = (1e9 * s / workload.size for s in timing.alternate(both, 15).values())
        rows.append([workload, f"{ours:.1f}", f"{theirs:.1f}", f"{theirs / ours:.1f}×"])
    return timing.table(["workload", "jaxpf, ns", "textbook, ns", "ratio"], rows)


def sizes():
    shapes = [(10**4, 100), (10**4, 1000), (10**4, 10_000), (10**5, 100), (10**6, 100)]
    calls, first, memory = {}, {}, {}
    for size, length in shapes:
        for threshold in (1, 0.5):
            pf = jaxpf.ParticleFilter(size, ess_threshold=threshold)
            fn = functools.partial(pf.log_likelihood, key=KEY)
            calls[size, length, threshold] = functools.partial(fn, Volatility(), series(length))
        start = time.perf_counter()
        compiled = jax.jit(fn).lower(Volatility(), series(length)).compile()
        first[size, length] = time.perf_counter() - start
        memory[size, length] = compiled.memory_analysis().temp_size_in_bytes
    seconds = timing.alternate(calls, 5)
    rows = [
        [
            *(f"{n:,}" for n in shape),
            *(f"{1e9 * seconds[*shape, c] / np.prod(shape):.1f}" for c in (1, 0.5)),
            f"{first[shape]:.1f}",
            f"{memory[shape] / 1e6:.2f}",
        ]
        for shape in shapes
    ]
    return timing.table(
        ["N", "T", "always, ns", "adaptive, ns", "compiling, s", "memory, MB"], rows
    )


if __name__ == "__main__":
    text = "\n\n".join([against_the_textbook(), sizes()])
    timing.publish("performance.md", "scaling", text)
