"""Seeks a coupled fit of the twenty towns that beats their twenty published fits, on all 730 weeks.

`python -m benchmarks.units.challenge` takes over an hour, and resumes from its checkpoint.
"""

import dataclasses
import time

import jax
import numpy as np

import jaxpf
from benchmarks import timing
from benchmarks.environments import ROOT
from benchmarks.units import towns

SEARCHING, NUM_PASSES, JUDGING, NUM_RUNS = 2000, 36, 3000, 8
# The published fits are at their maxima in the rest, where a walk with so few particles loses more
# by drift than it finds. Gravity starts near the top of a rough profile.
SCALES, GRAVITY = {"iota": 0.015, "gravity": 0.1}, 60.0


def judged(model, cases, timeline):
    """The mean of the runs' log-likelihoods, and their variance. The mean is low by half that."""
    pf = jaxpf.TwistedFilter(JUDGING, block_size=1)
    pf = pf.adapt(model, cases, key=jax.random.key(1), inputs=timeline)
    values = towns.runs(pf, model, cases, timeline, NUM_RUNS)[0]
    print(values, flush=True)
    variance = values.var(ddof=1)
    return f"{values.mean():,.1f} ± {np.sqrt(variance / NUM_RUNS):.1f}", timing.short(variance)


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
    rows = [[name, f"{m.gravity:.0f}", *judged(m, cases, timeline)] for name, m in models.items()]
    text = timing.table(["", "gravity", "mean log-likelihood", "its variance"], rows)
    minutes = (time.perf_counter() - began) / 60
    timing.publish("units.md", "challenge", f"{text}\n\nThis run took {minutes:.0f} minutes.")
