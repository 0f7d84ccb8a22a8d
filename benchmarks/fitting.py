"""How near `fit` comes to the exact maximum with its defaults, and how its intervals cover."""

import jax
import numpy as np
from scipy import optimize

import jaxpf
from benchmarks import timing
from benchmarks.linear_settings import SETTINGS, Autoregression

KALMAN, START = jaxpf.KalmanFilter(), Autoregression(0.5, 1.0, 0.5)


def maximum(ys, *starts):
    """SciPy's best from these starts, on the Kalman likelihood in float64."""
    with jax.enable_x64():
        loss = jax.jit(
            lambda z: -KALMAN.log_likelihood(Autoregression(z[0], *jax.numpy.exp(z[1:])), ys)
        )
        points = [[float(m.a), np.log(float(m.q)), np.log(float(m.r))] for m in starts]
        return -min(optimize.minimize(loss, z, method="Nelder-Mead").fun for z in points)


def shortfalls():
    rows = []
    for name, truth in list(SETTINGS.items())[:3]:
        gaps, estimators = [], set()
        for seed in range(1, 4):
            _, ys = jaxpf.simulate(truth, 1000, key=jax.random.key(seed))
            fitted = jaxpf.fit(
                START, ys, jaxpf.ParticleFilter(1000), key=jax.random.key(0), progress=False
            )
            best = maximum(np.asarray(ys), truth, START, fitted.model)
            gaps.append(f"{best - KALMAN.log_likelihood(fitted.model, ys):.3f}")
            estimators.add(type(fitted.gradient).__name__)
            print(name, gaps[-1], fitted.summary(), sep="\n", flush=True)
        rows.append([name, ", ".join(gaps), " or ".join(sorted(estimators))])
    return timing.table(["setting", "below the maximum, on three datasets", "estimator"], rows)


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


if __name__ == "__main__":
    timing.publish("estimators.md", "fitting", f"{shortfalls()}\n\n{coverage()}")
