"""The default gradient against the estimators that forget nothing, and its bias by N."""

import functools

import equinox as eqx
import jax
import numpy as np

import jaxpf
from benchmarks import timing
from benchmarks.linear_settings import (
    AsSimulator,
    Autoregression,
    WithConstant,
    WithDelta,
    WithMemory,
    gradient,
)
from jaxpf.gradients import Marginal, Pathwise

# Each writing, with the best estimator for it that has no window.
WRITINGS = {
    "density": (Autoregression, Marginal(2)),
    "`Simulator`": (AsSimulator, Pathwise()),
    "`Delta` part": (WithDelta, Marginal(1)),
    "`state_memory`": (WithMemory, Marginal(1)),
    "a constant": (WithConstant, Marginal(1)),
}
POINTS = [(0.9, 0.5, 1.0), (0.98, 0.15, 1.0), (0.9, 0.02, 1.0), (1.0, 0.05, 1.0)]
NUM_KEYS = 100


@functools.cache
def problem(kind, point, length):
    """The data, and the Kalman filter's gradient."""
    model = kind(*point) if kind is WithConstant else Autoregression(*point)
    _, ys = jaxpf.simulate(model, length, key=jax.random.key(1))
    return ys, np.asarray(gradient(jaxpf.KalmanFilter(), model, ys, None))


@eqx.filter_jit
def replicates(pf, model, ys, num_keys):
    keys = jax.random.split(jax.random.key(2), num_keys)
    return jax.lax.map(lambda key: gradient(pf, model, ys, key), keys)


def errors(pf, kind, point, length, num_keys):
    ys, exact = problem(kind, point, length)
    return np.asarray(replicates(pf, kind(*point), ys, num_keys)) - exact


def against_no_window():
    rows = []
    for name, (kind, other) in WRITINGS.items():
        for rule, threshold in (("always", 1), ("at N/2", 0.5)):
            cells = []
            for point in POINTS:
                filters = (
                    jaxpf.ParticleFilter(1000, ess_threshold=threshold, gradient=g)
                    for g in (None, other)
                )
                own, theirs = (
                    np.mean(np.sum(errors(pf, kind, point, 1000, NUM_KEYS) ** 2, axis=1))
                    for pf in filters
                )
                cells.append(f"{timing.short(own)} (**{timing.short(theirs / own)}×**)")
            rows.append([name, rule, *cells])
            print(*rows[-1], sep=" | ", flush=True)
    labels = [f"({a:g}, {q:g}, {r:g})" for a, q, r in POINTS]
    return timing.table(["written with", "resampling", *labels], rows)


def bias_by_size():
    sizes, rows = {10**2: 2000, 10**3: 1000, 10**4: 200, 10**5: 30}, []
    for name, point in (("`Simulator`", POINTS[0]), ("`state_memory`", POINTS[1])):
        cells = []
        for size, num_keys in sizes.items():
            pf = jaxpf.ParticleFilter(size, ess_threshold=1)
            found = errors(pf, WRITINGS[name][0], point, 300, num_keys)
            error = np.sqrt(found.var(axis=0, ddof=1).sum() / num_keys)
            cells.append(f"{np.linalg.norm(found.mean(axis=0)):.2f} ± {error:.2f}")
        rows.append([f"{name}, {point[:2]}", *cells])
        print(*rows[-1], sep=" | ", flush=True)
    return timing.table(["length of the mean error", *(f"N = {n:,}" for n in sizes)], rows)


def report():
    timing.publish("estimators.md", "default", against_no_window())
    timing.publish("estimators.md", "bias", bias_by_size())
