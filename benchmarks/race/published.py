"""The race on published models, against pypomp's own code for them."""

import functools
import gc
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pypomp
from pypomp import functional

import jaxpf
from benchmarks import published_data, timing
from benchmarks.published_models import Plain, PlainVector, as_plain

NUM_PARTICLES = 1000
WRITINGS = {
    "timeline": lambda *problem: problem,
    "plain, dict": functools.partial(as_plain, writing=Plain),
    "plain, vector": functools.partial(as_plain, writing=PlainVector),
}
# Each is a town, or `None` for cholera, and whether to take the gradient.
WORKLOADS = {
    "Dacca": (None, False),
    "Dacca, gradient": (None, True),
    "London": ("London", False),
}


def as_call(log_likelihood, parameters, gradient):
    fn = jax.value_and_grad(log_likelihood) if gradient else lambda *a: (log_likelihood(*a), None)
    run = jax.jit(lambda parameters, seed: fn(parameters, jax.random.key(seed)))
    return lambda seed=0: float(jax.block_until_ready(run(parameters, seed))[0])


def with_jaxpf(model, ys, inputs, gradient):
    pf = jaxpf.ParticleFilter(NUM_PARTICLES, ess_threshold=1)
    return as_call(
        lambda model, key: pf.log_likelihood(model, ys, key=key, inputs=inputs), model, gradient
    )


def with_pypomp(source, gradient):
    struct, theta = source.to_struct(), published_data.estimates(source)
    theta = struct.par_trans.to_est(theta) if gradient else theta

    def log_likelihood(theta, key):
        if gradient:
            return -functional.mop(struct, theta, NUM_PARTICLES, 0.97, key[None]).sum()
        return functional.pfilter(struct, theta, NUM_PARTICLES, key[None, None])["logLik"].sum()

    return as_call(
        log_likelihood, jnp.array([[theta[name] for name in struct.param_names]]), gradient
    )


def race(name):
    """The seconds of a first call, with its tracing and compiling, and of a later one."""
    town, gradient = WORKLOADS[name]
    problem = published_data.measles(town) if town else published_data.dacca()
    source = published_data.measles_in_pypomp(town) if town else pypomp.models.dacca()
    calls = {label: with_jaxpf(*write(*problem), gradient) for label, write in WRITINGS.items()}
    calls["pypomp"] = with_pypomp(source, gradient)

    def afresh(call):
        jax.clear_caches()
        gc.collect()  # Or each would pay for what the one before has left.
        return timing.seconds(call)

    first = np.median([list(map(afresh, calls.values())) for _ in range(5)], axis=0)
    values = {label: [call(seed) for seed in range(6)] for label, call in calls.items()}
    theirs = values["pypomp"]
    for label, ours in values.items():
        error = np.sqrt((np.var(ours, ddof=1) + np.var(theirs, ddof=1)) / len(ours))
        if not abs(np.mean(ours) - np.mean(theirs)) <= 4 * error:
            sys.exit(f"{name}: {label} gives {ours}, but pypomp gives {theirs}.")
    later = list(timing.alternate(calls, 11, warm_up=False).values())
    print(
        name, {label: np.mean(v).round(1) for label, v in values.items()}, first, later, flush=True
    )
    return first, later


def report(results):
    def row(name, seconds, digits):
        ours = [f"{s:.{digits}f} (**{seconds[-1] / s:.1f}×**)" for s in seconds[:-1]]
        return [name, *ours, f"{seconds[-1]:.{digits}f}"]

    rows = [row(name, later, 2) for name, (_, later) in results.items()]
    rows += [row(f"{name}, first call", first, 1) for name, (first, _) in results.items()]
    timing.publish(
        "performance.md", "published", timing.table(["seconds", *WRITINGS, "pypomp"], rows)
    )
