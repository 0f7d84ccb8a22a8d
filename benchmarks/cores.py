"""How many cores a batch keeps busy: under `vmap` alone, and with a CPU device for each core."""

import functools
import os
import time

import jax

jax.config.update("jax_num_cpu_devices", os.cpu_count())

import jaxpf  # noqa: E402
from benchmarks import timing  # noqa: E402
from benchmarks.race.workloads import Workload  # noqa: E402
from benchmarks.user_models import Volatility  # noqa: E402


def batch(workload, devices):
    pf = jaxpf.ParticleFilter(workload.num_particles, ess_threshold=workload.threshold)
    each = jax.vmap(lambda ys, key: pf.log_likelihood(Volatility(), ys, key=key))
    mesh, spec = jax.sharding.Mesh(devices, "cores"), jax.P("cores")
    spread = jax.shard_map(each, mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False)
    keys = jax.random.split(jax.random.key(0), workload.num_datasets)
    return functools.partial(jax.jit(spread), workload.data(), keys)


def cores_busy(call):
    start = time.process_time()
    seconds = sum(timing.seconds(call) for _ in range(3))
    return (time.process_time() - start) / seconds


if __name__ == "__main__":
    rows, devices = [], jax.devices("cpu")
    for threshold in (1, 0.5):
        workload = Workload("volatility", 1000, 100, threshold, 128 * len(devices))
        calls = {size: batch(workload, devices[:size]) for size in (1, len(devices))}
        for size, seconds in timing.alternate(calls).items():
            speed = f"{1e9 * seconds / workload.size:.1f}"
            rows.append([workload, size, speed, f"{cores_busy(calls[size]):.1f}"])
    header = ["workload", "CPU devices", "ns", "cores busy"]
    timing.publish("performance.md", "cores", timing.table(header, rows))
