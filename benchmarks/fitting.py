"""Studies of `fit` with its defaults. Name some, as in `python -m benchmarks.fitting verdicts`."""

import functools
import sys

import equinox as eqx
import jax
import numpy as np
from tqdm import tqdm

import jaxpf
from benchmarks import consett, many_fits, published_fits, timing, verdicts
from benchmarks.linear_settings import SETTINGS


def coverage(length=200, count=1000):
    """The Kalman filter shows how much of a shortfall is the normal approximation's own."""
    truth, rows = SETTINGS["(0.9, 0.5, 1)"], []

    def one(pf, key):
        data_key, fit_key = jax.random.split(key)
        _, ys = jaxpf.simulate(truth, length, key=data_key)
        return jaxpf.fit(verdicts.START, ys, pf, key=fit_key)

    keys = jax.random.split(jax.random.key(0), count)
    for name, pf in {"N = 200": jaxpf.ParticleFilter(200), "Kalman": jaxpf.KalmanFilter()}.items():
        many = eqx.filter_jit(jax.vmap(functools.partial(one, pf)))
        parts = [jax.device_get(many(part)) for part in tqdm(keys.reshape(-1, 50), desc=name)]
        fits = jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)
        held = jax.tree.map(
            lambda x, e, t: np.mean(abs(x - t) < 1.96 * e), fits.model, fits.standard_errors, truth
        )
        shares = (f"{share:.1%}" for share in (held.a, held.q, held.r))
        rows.append([name, f"{count:,}", f"{fits.converged.sum():,}", *shares])
    return timing.table(["filter", "datasets", "converged", "a", "q", "r"], rows)


STUDIES = {
    "verdicts": verdicts.table,
    "coverage": coverage,
    "many": many_fits.table,
    "consett": consett.study,
    "short_dacca": published_fits.short_dacca,
    "dacca": published_fits.whole_dacca,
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
