"""The race itself. Any arguments are words that a workload's name must hold."""

import json
import subprocess
import sys
from importlib.metadata import version

import jax
import numpy as np
from matplotlib import pyplot

from benchmarks import environments, timing
from benchmarks.race import callbacks, entrants, learned, published, reverse
from benchmarks.race.workloads import WORKLOADS

ENTRANTS = {
    "jaxpf": entrants.with_jaxpf,
    "textbook": callbacks.textbook,
    "cuthbert": entrants.with_cuthbert,
    "smcx": entrants.with_smcx,
    "pypomp": entrants.with_pypomp,
    "jaxpf on jax.random": entrants.with_jaxpf_on_jax_random,
}
PEERS = ["cuthbert", "smcx", "pypomp", "particles"]
COLUMNS = ["jaxpf", "textbook", *PEERS]


def race(workload, worker):
    """Nanoseconds for each particle-step, and the seconds that the first call spent compiling."""

    def with_particles(seed=0):
        print(json.dumps(workload), file=worker.stdin, flush=True)
        return float(worker.stdout.readline())

    calls = {name: entrants.compiled(entrant, workload) for name, entrant in ENTRANTS.items()}
    calls = {name: call for name, call in calls.items() if call is not None}
    if not workload.gradient:
        calls["particles"] = with_particles
    values, first = {}, {}
    for name, call in calls.items():
        first[name] = timing.seconds(lambda n=name, call=call: values.update({n: call(100)}))
    ours = [calls["jaxpf"](seed) for seed in range(12)]
    for name, value in values.items():
        if abs(value - np.mean(ours)) > 6 * np.std(ours, ddof=1) + 1e-6 * abs(value):
            sys.exit(f"{workload}: {name} gives {value}, but jaxpf gives {ours}.")
    rounds = 9 if workload.size < 5e6 and workload.model != "epidemic" else 3
    # The process of `particles` goes last, and slows whatever runs in the next 0.2 seconds.
    seconds = timing.alternate(calls, rounds, warm_up=False, pause=0.3)
    jax.clear_caches()
    speeds = {name: 1e9 * s / workload.size for name, s in seconds.items()}
    print(workload, {name: round(float(ns), 1) for name, ns in speeds.items()}, flush=True)
    return speeds, {name: first[name] - s for name, s in seconds.items()}


def draw(speeds):
    figure, ax = pyplot.subplots(figsize=(8.5, 5.5), layout="constrained")
    for name, marker in zip(COLUMNS, "osD^vP", strict=True):
        times = [row.get(name, np.nan) for row in speeds.values()]
        ax.plot(times, list(map(str, speeds)), marker, label=name, ms=9 if name == "jaxpf" else 5)
    ax.set(xscale="log", xlabel="nanoseconds for each particle and step (less is better)")
    ax.invert_yaxis()
    ax.grid(alpha=0.3)
    ax.legend()
    figure.savefig(timing.DOCS / "race.png", dpi=100)


def report(results):
    rows, speeds = [], {workload: found[0] for workload, found in results.items()}
    for workload, row in speeds.items():
        cells = [f"{row[name]:.{int(row[name] < 30)}f}" if name in row else "" for name in COLUMNS]
        lead = min(row.get(name, np.inf) for name in PEERS) / row["jaxpf"]
        rows.append([workload, *cells, f"**{lead:.1f}×**"])
    epidemic = next(row for row in speeds.values() if "jaxpf on jax.random" in row)
    compiling = {
        name: np.median([c[name] for _, c in results.values() if name in c])
        for name in COLUMNS[:-1]
    }
    text = (
        timing.table(["workload", *COLUMNS, "lead over the fastest peer"], rows)
        + f"\n\nThe epidemic runs {epidemic['jaxpf on jax.random'] / epidemic['jaxpf']:.0f}× as "
        "fast as in jaxpf with `jax.random.binomial`. Median seconds to compile: "
        + ", ".join(f"{name} {seconds:.1f}" for name, seconds in compiling.items())
        + ". Versions: "
        + ", ".join(f"{name} {version(name)}" for name in PEERS[:-1])
        + "."
    )
    timing.publish("performance.md", "race", text)
    draw(speeds)


def is_chosen(name):
    return all(word in str(name) for word in sys.argv[1:])


if __name__ == "__main__":
    found = {
        name: published.race(name) for name in published.WORKLOADS if is_chosen(f"published {name}")
    }
    if len(found) == len(published.WORKLOADS):
        published.report(found)
    if is_chosen("reverse"):
        reverse.report()
    if is_chosen("learned"):
        learned.report()
    if is_chosen("cores"):
        subprocess.run([sys.executable, "-m", "benchmarks.cores"], check=True)
    command = [environments.python("numpy1"), "-m", "benchmarks.race.with_particles"]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as worker:
        chosen = list(filter(is_chosen, WORKLOADS))
        results = {workload: race(workload, worker) for workload in chosen}
    if chosen == WORKLOADS:
        report(results)
