"""`fit` on the published models, from starts 15% off, with its defaults."""

import equinox as eqx
import jax
import numpy as np

import jaxpf
from benchmarks import published_data
from jaxpf._model import parameters

# King and others fixed these. Two are on an edge.
DACCA_FIXED = ["mild_waning", "severe", "mortality", "mixing"]


def displaced(model, fixed, seed=0):
    """Each free number is 15% too large or too small, and a probability stays under 1."""
    rng = np.random.default_rng(seed)

    def move(d, x):
        if d.frozen or d.name in fixed:
            return x
        x = x * (1 + 0.15 * rng.choice([-1, 1], x.shape)).astype(x.dtype)
        return x.clip(max=0.95) if d.constraint is jaxpf.constraints.unit_interval else x

    return parameters.map_declared(move, model)


def dacca(months):
    published, ys, timeline = published_data.dacca()
    # Nobody starts with a mild infection, which is an edge too: start just inside.
    inside = eqx.tree_at(lambda m: m.shares, published, published.shares.clip(min=1e-7))
    return published, displaced(inside, DACCA_FIXED), ys[:months], timeline[:months]


def log_likelihood(model, ys, inputs, size=10_000, runs=4):
    pf, keys = jaxpf.ParticleFilter(size), jax.random.split(jax.random.key(99), runs)
    values = np.array([pf.log_likelihood(model, ys, key=key, inputs=inputs) for key in keys])
    return float(np.logaddexp.reduce(values) - np.log(runs))
