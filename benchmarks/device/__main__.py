"""Checks the answers, and times each workload beside the textbook filter."""

import functools
import itertools
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np

from benchmarks import timing
from benchmarks.device import cases
from benchmarks.timing import short

_LEAST_ANSWERS = 64


def all_cases(is_cpu):
    sizes = (1000, 10**5) if is_cpu else (1000, 10**5, 10**7)
    alone = itertools.product(sizes, (False, True))
    return cases.over(16 if is_cpu else 256) + [
        cases.Case("volatility", 1, gradient, size)
        for size, gradient in alone
        if not (gradient and size > 10**5)
    ]


def compiling(entrant, pool):
    """A future function of a seed."""
    if entrant is None:
        return None
    fn, args = entrant[0], jax.device_put(entrant[1])
    lowered = fn.lower(*args, 0)
    return pool.submit(lambda: functools.partial(lowered.compile(), *args))


def share_of_tolerance(case, call, reference):
    """The mean error, over four standard errors and what N particles may add. Over 1 is wrong."""
    seeds = range(1, 1 + -(-_LEAST_ANSWERS // case.num_datasets))
    if case.kind == "SIR":  # Its reference is noisy too, and would repeat.
        seeds = seeds[:1]
    errors = np.concatenate([np.asarray(call(seed), float) - reference for seed in seeds])
    mean, spread = errors.mean(axis=0), errors.std(axis=0, ddof=1)
    allowed = 4 * spread / len(errors) ** 0.5 + 1e-5 * np.abs(reference).max(axis=0)
    if case.gradient:
        allowed += 0.25 * spread
    elif case.kind != "SIR":
        mean, allowed = mean + spread**2 / 2, allowed + spread**2 / 10
    return np.max(np.abs(mean) / allowed)


def main():
    chosen, rows, wrong = all_cases(jax.default_backend() == "cpu"), [], []
    with ThreadPoolExecutor() as pool:
        references = [pool.submit(case.reference) for case in chosen]
        futures = [[compiling(e(), pool) for e in (case.ours, case.textbook)] for case in chosen]
    for case, pair, reference in zip(chosen, futures, references, strict=True):
        calls = [future.result() for future in pair if future]
        share = share_of_tolerance(case, calls[0], reference.result())
        wrong += [f"{case} ({share:.2g} times its tolerance)"] * (not share <= 1)
        timed = timing.alternate({i: functools.partial(c, 0) for i, c in enumerate(calls)}, 5)
        ours, *theirs = timed.values()
        lead = [short(1000 * theirs[0]), f"**{short(theirs[0] / ours)}×**"] if theirs else ["", ""]
        rows.append([case, short(1000 * ours), *lead])
        print(*rows[-1], f"error {share:.2f} of its tolerance", sep=" | ", flush=True)
    if wrong:
        raise SystemExit(f"Wrong answers: {'; '.join(wrong)}.")
    text = timing.table(["workload", "jaxpf, ms", "textbook, ms", "lead"], rows)
    print(f"\n{text}\n\nMeasured with {timing.machine()}, over {chosen[0].num_datasets} datasets.")


if __name__ == "__main__":
    main()
