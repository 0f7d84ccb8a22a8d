"""Studies of `fit` with its defaults. Name some, as in `python -m benchmarks.fitting verdicts`."""

import sys

import jax
import numpy as np

import jaxpf
from benchmarks import published_fits, timing, verdicts
from benchmarks.linear_settings import SETTINGS


def coverage(num_datasets=200, length=200, size=200):
    truth = SETTINGS["(0.9, 0.5, 1)"]

    def one(key):
        data_key, fit_key = jax.random.split(key)
        _, ys = jaxpf.simulate(truth, length, key=data_key)
        return jaxpf.fit(verdicts.START, ys, jaxpf.ParticleFilter(size), key=fit_key)

    fits = jax.vmap(one)(jax.random.split(jax.random.key(0), num_datasets))
    held = jax.tree.map(
        lambda x, e, t: np.mean(abs(x - t) < 1.96 * e), fits.model, fits.standard_errors, truth
    )
    return (
        f"On {num_datasets} datasets at (0.9, 0.5, 1), with T = {length} and N = {size}, in "
        f"one `vmap`, the 95% intervals hold the truth in {held.a:.1%} "
        f"for a, {held.q:.1%} for q and {held.r:.1%} for r. Of the fits, {fits.converged.sum()} "
        "report convergence."
    )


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
        if f"<!-- {name} -->" in (timing.DOCS / "estimators.md").read_text():
            timing.publish("estimators.md", name, text)
        else:
            print(text, flush=True)
