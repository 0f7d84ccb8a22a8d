"""The first call of each step less its second, now and at an earlier commit."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks import timing
from benchmarks.environments import ROOT
from benchmarks.timing import short
from benchmarks.waiting.steps import TEXTBOOK

EARLIER = "6262908"
# A quick call's time differs between processes, so the first few steps are taken in several.
NUM_QUICK, NUM_PROCESSES = 4, 5


def seconds(package, *arguments):
    """The wait and the later call of each step, in a new process that imports jaxpf from there."""
    command = [sys.executable, "-P", "-m", "benchmarks.waiting.steps", *arguments]
    paths = {"PYTHONPATH": os.pathsep.join(map(str, (package, ROOT)))}
    done = subprocess.run(command, env=os.environ | paths, stdout=subprocess.PIPE, check=True)
    return {
        name: (first - later, later) for name, (first, later) in json.loads(done.stdout).items()
    }


def main():
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", EARLIER, "jaxpf"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        cache = Path(folder) / "cache"
        seconds(ROOT, cache)
        runs = seconds(folder), seconds(ROOT), seconds(ROOT, cache)
        quick = [
            [seconds(package, cache, str(NUM_QUICK)) for package in (folder, ROOT)]
            for _ in range(NUM_PROCESSES)
        ]

    def later(name, i):
        return np.median([own[i][name][1] for own in (runs, *quick) if name in own[i]])

    unit = sum(run[TEXTBOOK][0] for run in runs[:2]) / 2
    names = [name for name in runs[0] if name != TEXTBOOK]
    rows = [
        [
            f"`{name}`" if " " not in name else name,
            *(short(run[name][0] / unit) for run in runs),
            *(short(later(name, i)) for i in (0, 1)),
        ]
        for name in names
    ]
    totals = [sum(run[name][0] for name in names) for run in runs]
    shares = ["", *(f" (**{total / totals[0]:.2f}**)" for total in totals[1:])]
    rows.append(
        ["all", *(short(x / unit) + y for x, y in zip(totals, shares, strict=True)), "", ""]
    )
    header = ["step", f"wait at {EARLIER}", "now", "with the cache", "later call then, s", "now, s"]
    text = f"{timing.table(header, rows)}\n\nThe textbook filter's wait is {short(unit)} s."
    timing.publish("performance.md", "waiting", text)


if __name__ == "__main__":
    main()
