"""Studies of `fit` with its defaults. Name some, as in `python -m benchmarks.fitting verdicts`."""

import functools
import sys

import jax
import numpy as np

import jaxpf
from benchmarks import published_fits, timing, verdicts
from benchmarks.linear_settings import SETTINGS


def coverage(length=200):
    """The Kalman filter shows how much of a shortfall is the normal approximation's own."""
    truth, rows = SETTINGS["(0.9, 0.5, 1)"], []

    def one(pf, key):
        data_key, fit_key = jax.random.split(key)
        _, ys = jaxpf.simulate(truth, length, key=data_key)
        return jaxpf.fit(verdicts.START, ys, pf, key=fit_key)

    kalman, particles = ("Kalman", jaxpf.KalmanFilter()), ("N = 200", jaxpf.ParticleFilter(200))
    for (name, pf), count in ((particles, 200), (kalman, 200), (kalman, 2000)):
        fits = jax.vmap(functools.partial(one, pf))(jax.random.split(jax.random.key(0), count))
        held = jax.tree.map(
            lambda x, e, t: np.mean(abs(x - t) < 1.96 * e), fits.model, fits.standard_errors, truth
        )
        shares = (f"{share:.1%}" for share in (held.a, held.q, held.r))
        rows.append([name, f"{count:,}", f"{fits.converged.sum():,}", *shares])
    return timing.table(["filter", "datasets", "converged", "a", "q", "r"], rows)


STUDIES = {
    "verdicts": verdicts.table,
    "coverage": coverage,
    "short_dacca": published_fits.short_dacca,
    "whole_dacca": published_fits.whole_dacca,
    "dacca_race": published_fits.dacca_race,
    "london": published_fits.london,
    "panel": published_fits.panel,
}

if __name__ == "__main__":
    for name in sys.argv[1:] or STUDIES:
        text = STUDIES[name]()
        if f"<!-- {name} -->" in (timing.DOCS / "fitting-studies.md").read_text():
            timing.publish("fitting-studies.md", name, text)
        else:
            print(text, flush=True)
