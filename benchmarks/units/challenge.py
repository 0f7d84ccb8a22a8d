"""Seeks a coupled fit of the twenty towns that beats their twenty published fits, on all 730 weeks.

`python -m benchmarks.units.challenge` takes about half an hour, and resumes from its checkpoint.
"""

import dataclasses
import time

import jax
import numpy as np

import jaxpf
from benchmarks import timing
from benchmarks.environments import ROOT
from benchmarks.units import towns

SEARCHING, NUM_PASSES, JUDGING, NUM_RUNS = 1500, 26, 4000, 4
# The published fits are at their maxima in the rest, where a walk with so few particles loses more
# by drift than it finds. Gravity starts at the top of its profile on the first three years.
SCALES, GRAVITY = {"iota": 0.015, "gravity": 0.1}, 80.0


def increments(filtered):
    return filtered.block_increments


def judged(model, cases, timeline):
    """The sum of the logarithms of each town's mean likelihood, and roughly its error."""
    pf, keys = jaxpf.BlockFilter(JUDGING), jax.random.split(jax.random.key(1), NUM_RUNS)
    runs = (pf.run(model, cases, key=key, inputs=timeline, summary=increments) for key in keys)
    values = np.array([np.asarray(run.summary, float).sum(axis=0) for run in runs])
    total = np.sum(np.logaddexp.reduce(values, axis=0) - np.log(NUM_RUNS))
    return f"{total:,.1f} ± {np.sqrt(values.var(axis=0, ddof=1).sum() / NUM_RUNS):.1f}"


if __name__ == "__main__":
    began, (published, cases, timeline) = time.perf_counter(), towns.together()
    result = jaxpf.iterated_filtering(
        dataclasses.replace(published, gravity=GRAVITY),
        cases,
        jaxpf.BlockFilter(SEARCHING),
        key=jax.random.key(0),
        inputs=timeline,
        num_iterations=NUM_PASSES,
        scale=SCALES,
        checkpoint=ROOT / "build/challenge.npz",
    )
    print(result.history, result.trajectory.gravity, sep="\n", flush=True)
    models = {"the twenty published fits": published, "the coupled fit": result.model}
    rows = [[name, f"{m.gravity:.0f}", judged(m, cases, timeline)] for name, m in models.items()]
    text = timing.table(["", "gravity", "log-likelihood"], rows)
    minutes = (time.perf_counter() - began) / 60
    timing.publish("units.md", "challenge", f"{text}\n\nThis run took {minutes:.0f} minutes.")
