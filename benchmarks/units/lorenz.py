"""Lorenz-96, as DAPPER sets it: every entry is seen at every step of 0.05, with variance 1."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxpf
from benchmarks import timing
from jaxpf import distributions as dist

RADIUS, INFLATION, SPIN_UP = 15, 1.04, 100


def stepped(x, dt=0.05):
    def slope(x):
        return (jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + 8

    first = slope(x)
    second = slope(x + dt / 2 * first)
    third = slope(x + dt / 2 * second)
    return x + dt / 6 * (first + 2 * second + 2 * third + slope(x + dt * third))


class Lorenz(jaxpf.StateSpaceModel):
    centre: jax.Array

    def initial(self, step):
        return dist.Normal(self.centre, 1.0)

    def transition(self, x, step):
        return dist.Delta(stepped(x))

    def observation(self, x, step):
        return dist.Normal(x, 1.0)


def mean(filtered):
    return filtered.mean()


@eqx.filter_jit
def error(pf, model, xs, ys, key):
    errors = pf.run(model, ys, key=key, summary=mean).summary - xs
    return jnp.sqrt(jnp.mean(errors**2, axis=1))[SPIN_UP:].mean()


def ensemble(size):
    gaps = np.abs(np.arange(size)[:, None] - np.arange(size))
    weights = jaxpf.gaspari_cohn(np.minimum(gaps, size - gaps), RADIUS)
    return jaxpf.EnsembleKalmanFilter(7, inflation=INFLATION, localisation=weights)


def study():
    rows = []
    for size, length in ((40, 5000), (400, 1000), (4000, 300)):
        keys = jax.random.split(jax.random.key(0), 3)
        start = 8 + jax.random.normal(keys[0], (size,))
        model = Lorenz(jax.lax.fori_loop(0, 1000, lambda _, x: stepped(x), start))
        args = ensemble(size), model, *jaxpf.simulate(model, length, key=keys[1]), keys[2]
        found, seconds = error(*args), timing.seconds(lambda args=args: error(*args))
        rows.append(
            [
                f"{size:,}",
                f"{length:,}",
                f"**{found:.3f}**",
                timing.short(1e6 * seconds / size / length),
            ]
        )
    header = ["dimensions", "steps", "error", "µs for each dimension and step"]
    timing.publish("units.md", "lorenz", timing.table(header, rows))
