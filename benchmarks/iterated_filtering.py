"""Where iterated filtering ends: on Dacca's first 150 months, and on a panel with a known maximum.

python -m benchmarks.iterated_filtering [dacca] [panel]
"""

import sys

import equinox as eqx
import jax
import numpy as np

import jaxpf

MONTHS = 150
# On an edge, or fixed in the paper.
FROZEN = ["mild_waning", "severe", "shares", "mortality", "mixing"]


def dacca():
    from benchmarks import published_data

    published, ys, timeline = published_data.dacca()
    ys, timeline = jax.tree.map(lambda x: x[:MONTHS], (ys, timeline))
    pf, random = jaxpf.ParticleFilter(1000), np.random.default_rng(0)

    def moved(path, x):
        return x if path[0].name in FROZEN else x * (1 + 0.15 * random.choice([-1, 1], x.shape))

    for name, start, options in [
        ("published, default scale", published, {}),
        ("published, scale=0.02", published, {"scale": 0.02}),
        ("15% off, default scale", jax.tree.map_with_path(moved, published), {}),
    ]:
        options |= {"key": jax.random.key(0), "inputs": timeline, "progress": False}
        result = jaxpf.iterated_filtering(start, ys, pf, frozen=FROZEN, **options)
        print(f"{name}: {result.start_log_likelihood:.1f} to {result.log_likelihood:.1f}")


def panel(num_datasets=20, length=50, num_keys=3):
    """Local levels that share `q`, and each have their own `r`."""
    kalman, keys = jaxpf.KalmanFilter(), jax.random.split(jax.random.key(0), num_datasets)
    ys = jax.vmap(lambda r, key: jaxpf.simulate(jaxpf.models.LocalLevel(0.5, r), length, key=key))(
        np.geomspace(0.7, 3, num_datasets), keys
    )[1]

    @eqx.filter_jit
    def exact(q, rs):
        def one(r, ys):
            return kalman.log_likelihood(jaxpf.models.LocalLevel(q, r), ys)

        return jax.vmap(one)(rs, ys)

    # Given q the datasets separate, so a grid finds the maximum.
    rs = np.geomspace(0.3, 6, 150)[:, None] * np.ones(num_datasets)
    table = jax.vmap(exact, (None, 0))
    best = max(table(q, rs).max(axis=0).sum() for q in np.linspace(0.35, 0.7, 36))
    start, pf = jaxpf.models.LocalLevel(2.0, 1.0), jaxpf.ParticleFilter(500)
    for key in jax.random.split(jax.random.key(1), num_keys):
        options = {"batched": True, "per_dataset": ["r"], "progress": False}
        model = jaxpf.iterated_filtering(start, ys, pf, key=key, **options).model
        print(f"panel: {best - exact(model.q, model.r).sum():.2f} below the exact maximum")


if __name__ == "__main__":
    for name in sys.argv[1:] or ["panel", "dacca"]:
        {"dacca": dacca, "panel": panel}[name]()
