"""How many cores a batch keeps busy: under `vmap` alone, and after `use_all_cores`."""

import functools
import json
import subprocess
import sys
import time

import jax

import jaxpf
from benchmarks import timing
from benchmarks.race.workloads import Workload
from benchmarks.user_models import Volatility

SET_UPS = ["none", "`use_all_cores()`"]


def measure(threshold):
    workload = Workload("volatility", 1000, 100, threshold, 256)
    pf = jaxpf.ParticleFilter(workload.num_particles, ess_threshold=threshold)
    each = jax.jit(jax.vmap(lambda ys, key: pf.log_likelihood(Volatility(), ys, key=key)))
    call = functools.partial(each, workload.data(), jax.random.split(jax.random.key(0), 256))
    timing.seconds(call)
    start = time.process_time()
    seconds = sum(timing.seconds(call) for _ in range(10))
    busy = (time.process_time() - start) / seconds
    return [str(workload), sys.argv[1], f"{1e8 * seconds / workload.size:.1f}", f"{busy:.2f}"]


if __name__ == "__main__" and sys.argv[1:]:
    if sys.argv[1] != "none":
        jaxpf.use_all_cores()
    print(json.dumps([measure(1), measure(0.5)]))
elif __name__ == "__main__":
    # A process for each, since the set-up comes before all else.
    command = [sys.executable, "-m", "benchmarks.cores"]
    rows = [
        row for each in SET_UPS for row in json.loads(subprocess.check_output([*command, each]))
    ]
    header = ["workload", "set-up", "ns", "cores busy"]
    timing.publish("performance.md", "cores", timing.table(header, rows))
