"""The bias, variance and time of each gradient estimator, against the Kalman filter's gradient.

With arguments, only those parts run: default, counts, published, errors or cost.
"""

import functools
import importlib
import sys
import time

import jax
import numpy as np
from matplotlib import pyplot

import jaxpf
from benchmarks import count_paths, default_gradient, timing
from benchmarks.linear_settings import SETTINGS, gradient
from jaxpf.gradients import Marginal, Pathwise
from jaxpf.proposals import LocallyOptimal
from jaxpf.resampling import Kernel, OptimalTransport, Soft

always = functools.partial(jaxpf.ParticleFilter, ess_threshold=1)
FILTERS = {
    "default": always(1000),
    "default, resampling at N/2": jaxpf.ParticleFilter(1000),
    "default, LocallyOptimal(auxiliary=True)": always(1000, proposal=LocallyOptimal(True)),
    "Marginal(2)": always(1000, gradient=Marginal(2)),
    "Marginal(1)": always(1000, gradient=Marginal(1)),
    "Marginal(8)": always(1000, gradient=Marginal(8)),
    "Pathwise(1)": always(1000, gradient=Pathwise(1)),
    "Pathwise(1), resampling at N/2": jaxpf.ParticleFilter(1000, gradient=Pathwise(1)),
    "Pathwise(0.97)": always(1000, gradient=Pathwise(0.97)),
    "Pathwise(0.9)": always(1000, gradient=Pathwise(0.9)),
    "Pathwise(0)": always(1000, gradient=Pathwise(0)),
    "Soft(0.5)": always(1000, resampler=Soft(0.5)),
    "Marginal(N), N = 100": always(100, gradient=Marginal(100)),
    "Kernel(), N = 100": always(100, resampler=Kernel()),
    "OptimalTransport(), N = 50": always(50, resampler=OptimalTransport(num_iterations=15)),
}


def errors(pf, model, length):
    """The squared bias and the variance, summed over the parameters, and milliseconds a call."""
    _, ys = jaxpf.simulate(model, length, key=jax.random.key(1))
    keys = jax.random.split(jax.random.key(2), 40 if pf.num_particles == 1000 else 8)
    exact = gradient(jaxpf.KalmanFilter(), model, ys, None)
    gradient(pf, model, ys, keys[0]).block_until_ready()
    start = time.perf_counter()
    found = np.array([gradient(pf, model, ys, key) for key in keys])
    milliseconds = 1e3 * (time.perf_counter() - start) / len(keys)
    variance = found.var(axis=0, ddof=1).sum()
    return (
        max(np.sum((found.mean(axis=0) - exact) ** 2) - variance / len(keys), 0),
        variance,
        milliseconds,
    )


def draw(results):
    """Filters with fewer particles get a row of panels to themselves."""
    groups = [
        [name for name, pf in FILTERS.items() if (pf.num_particles == 1000) == is_full]
        for is_full in (True, False)
    ]
    figure = pyplot.figure(figsize=(11, 6), layout="constrained")
    titles = "N = 1,000", "Far fewer particles, as these cost N²: do not compare with those above"
    parts = figure.subfigures(2, height_ratios=[len(names) + 4 for names in groups])
    for part, names, title, color in zip(parts, groups, titles, ("C0", "0.6"), strict=True):
        part.suptitle(title, fontweight="bold")
        axes = part.subplots(1, len(SETTINGS), sharey=True)
        for ax, setting in zip(axes, SETTINGS, strict=True):
            bias, variance, _ = np.transpose([results[name, setting] for name in names])
            ax.barh(names, bias + variance, color=color)
            ax.plot(np.where(bias > variance / 10, bias, np.nan), names, "k|", label="squared bias")
            for row in np.flatnonzero(np.isnan(variance)):
                ax.text(1, row, "overflows", va="center")
            ax.set(xscale="log", xlim=(0.5, 3e6), xlabel="squared error", title=setting)
        axes[0].set_ylim(len(names) - 0.4, -0.6)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="lower left")
    figure.savefig(timing.DOCS / "gradients.png", dpi=100)


def growth():
    model, lengths = SETTINGS["(0.9, 0.5, 1)"], (100, 300, 1000, 3000)
    names = ["default", "Pathwise(1)"]
    rows = [
        [name, *(timing.short(errors(FILTERS[name], model, t)[1]) for t in lengths)]
        for name in names
    ]
    return timing.table(["variance on (0.9, 0.5, 1)", *(f"T = {t:,}" for t in lengths)], rows)


def cost():
    model, key, rows = SETTINGS["(0.9, 0.5, 1)"], jax.random.key(0), []
    _, ys = jaxpf.simulate(model, 10_000, key=key)
    for name, pf in (("always", always(10_000)), ("at N/2", jaxpf.ParticleFilter(10_000))):

        def forward(model, ys, pf=pf):
            return pf.log_likelihood(model, ys, key=key)

        def through_run(model, ys, pf=pf):
            return pf.run(model, ys, key=key, summary=lambda _: None).log_likelihood

        fns = forward, jax.value_and_grad(forward), jax.value_and_grad(through_run)
        calls = {i: functools.partial(jax.jit(fn), model, ys[:300]) for i, fn in enumerate(fns)}
        seconds = timing.alternate(calls, 15)
        for i, mode in ((1, "forward"), (2, "reverse")):
            megabytes = timing.working_bytes(fns[i], model, ys) / 1e6
            rows.append([name, mode, f"{seconds[i] / seconds[0]:.1f}×", f"{megabytes:.1f}"])
    header = ["resampling", "mode", "time over the value's, T = 300", "memory in MB, T = 10,000"]
    return timing.table(header, rows)


def comparison():
    results, rows = {}, []
    for name, pf in FILTERS.items():
        found = [errors(pf, model, 1000) for model in SETTINGS.values()]
        results |= {(name, s): f for s, f in zip(SETTINGS, found, strict=True)}
        cells = [f"{timing.short(bias)} + {timing.short(variance)}" for bias, variance, _ in found]
        rows.append([name, *cells, f"{timing.short(found[0][2])}, {timing.short(found[3][2])}"])
        print(*rows[-1], sep=" | ", flush=True)
    table = timing.table(["T = 1,000", *SETTINGS, "ms in 1-D, 5-D"], rows)
    timing.publish("estimators.md", "errors", f"{table}\n\n{growth()}")
    draw(results)


PARTS = {
    "default": default_gradient.report,
    "counts": count_paths.report,
    # It needs pypomp, which the other parts do without.
    "published": lambda: importlib.import_module("benchmarks.published_gradients").report(),
    "errors": comparison,
    "cost": lambda: timing.publish("estimators.md", "cost", cost()),
}

if __name__ == "__main__":
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
