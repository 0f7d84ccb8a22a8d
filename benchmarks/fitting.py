"""Studies of `fit` with its defaults. Name some, as in `python -m benchmarks.fitting verdicts`."""

import sys

import jax
import numpy as np
from scipy import optimize

import jaxpf
from benchmarks import published_fits, timing, verdicts
from benchmarks.linear_settings import SETTINGS, Autoregression

KALMAN, START = jaxpf.KalmanFilter(), Autoregression(0.5, 1.0, 0.5)


@jax.jit
def loss(z, ys):
    return -KALMAN.log_likelihood(Autoregression(z[0], *jax.numpy.exp(z[1:])), ys)


def maximum(ys, *starts):
    """SciPy's best from these starts, on the Kalman likelihood in float64."""
    points = [[float(m.a), np.log(float(m.q)), np.log(float(m.r))] for m in starts]
    with jax.enable_x64():
        return -min(optimize.minimize(loss, z, (ys,), method="Nelder-Mead").fun for z in points)


def shortfalls():
    rows, pf = [], jaxpf.ParticleFilter(1000)
    for name, truth in list(SETTINGS.items())[:3]:
        for start in (Autoregression(0.8, 2 * truth.q, 1.5), START):
            local, best, estimators = [], [], set()
            for seed in range(1, 4):
                ys = np.asarray(jaxpf.simulate(truth, 1000, key=jax.random.key(seed))[1])
                fitted = jaxpf.fit(start, ys, pf, key=jax.random.key(0), progress=False)
                value = float(KALMAN.log_likelihood(fitted.model, ys))
                nearest = maximum(ys, fitted.model)
                local.append(f"{nearest - value:.3f}")
                best.append(f"{max(nearest, maximum(ys, truth, START)) - value:.3f}")
                estimators.add(type(fitted.gradient).__name__)
            cells = [", ".join(cell) for cell in (local, best, sorted(estimators))]
            rows.append([name, f"({start.a:.1f}, {start.q:.2g}, {start.r:.1f})", *cells])
            print(*rows[-1], sep=" | ", flush=True)
    header = ["setting", "start", "below the nearest maximum", "below the highest", "estimator"]
    return timing.table(header, rows)


def coverage(num_datasets=200, length=200, size=200):
    truth = SETTINGS["(0.9, 0.5, 1)"]

    def one(key):
        data_key, fit_key = jax.random.split(key)
        _, ys = jaxpf.simulate(truth, length, key=data_key)
        return jaxpf.fit(START, ys, jaxpf.ParticleFilter(size), key=fit_key)

    fits = jax.vmap(one)(jax.random.split(jax.random.key(0), num_datasets))
    held = jax.tree.map(
        lambda x, e, t: np.mean(abs(x - t) < 1.96 * e), fits.model, fits.standard_errors, truth
    )
    return (
        f"On {num_datasets} datasets of the first setting, with T = {length} and N = {size}, in "
        f"one `vmap`, the 95% intervals hold the truth in {held.a:.1%} "
        f"for a, {held.q:.1%} for q and {held.r:.1%} for r. Of the fits, {fits.converged.sum()} "
        "report convergence."
    )


STUDIES = {
    "fitting": shortfalls,
    "verdicts": verdicts.table,
    "coverage": coverage,
    "short_dacca": published_fits.short_dacca,
    "whole_dacca": published_fits.whole_dacca,
    "london": published_fits.london,
    "panel": published_fits.panel,
}

if __name__ == "__main__":
    for name in sys.argv[1:] or STUDIES:
        timing.publish("estimators.md", name, STUDIES[name]())
