"""Seeks a coupled fit of the twenty towns that beats their twenty published fits, on all 730 weeks.

`python -m benchmarks.units.challenge` takes two hours of one core. Its search has a checkpoint.
"""

import dataclasses

import jax
import numpy as np

import jaxpf
from benchmarks import timing
from benchmarks.environments import ROOT
from benchmarks.units import towns

SEARCHING, NUM_PASSES, NUM_RUNS = 2000, 36, 8
# With coupling, their biases differ.
JUDGES = {
    "twisted, N = 3,000": jaxpf.TwistedFilter(3000, block_size=1),
    "plain, N = 8,000": jaxpf.BlockFilter(8000),
}
# The published fits are at their maxima in the rest, where a walk with so few particles loses more
# by drift than it finds. Gravity starts near the top of a rough profile.
SCALES, GRAVITY = {"iota": 0.015, "gravity": 0.1}, 60.0


def fits(published, cases, timeline):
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
    return {"the twenty published fits": published, "the coupled fit": result.model}


def judged(pf, model, cases, timeline):
    """The mean of the runs' log-likelihoods, and their variance. The mean is low by half that."""
    if isinstance(pf, jaxpf.TwistedFilter):
        pf = pf.adapt(model, cases, key=jax.random.key(1), inputs=timeline)
    values = towns.runs(pf, model, cases, timeline, NUM_RUNS)[0]
    print(values, flush=True)
    variance = values.var(ddof=1)
    return f"{values.mean():,.1f} ± {np.sqrt(variance / NUM_RUNS):.1f}", timing.short(variance)


if __name__ == "__main__":
    published, *data = towns.together()
    rows = [
        [
            name,
            f"{model.gravity:.0f}",
            *(x for pf in JUDGES.values() for x in judged(pf, model, *data)),
        ]
        for name, model in fits(published, *data).items()
    ]
    header = ["", "gravity", *(x for name in JUDGES for x in (name, "its variance"))]
    timing.publish("units.md", "challenge", timing.table(header, rows))
