"""A ring of linear units, whose exact likelihood is that of a Kalman filter at each frequency."""

import time

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import jaxpf
from benchmarks import timing
from jaxpf import distributions as dist
from jaxpf.constraints import positive

KEY, LENGTH = jax.random.key(0), 50


class Ring(jaxpf.StateSpaceModel):
    size: int
    own: jax.Array = jaxpf.parameter(default=0.5)
    coupling: jax.Array = jaxpf.parameter(default=0.1)
    q: jax.Array = jaxpf.parameter(positive, default=1.0)
    r: jax.Array = jaxpf.parameter(positive, default=0.7)

    def initial(self, step):
        return dist.Normal(jnp.zeros(self.size), 1.0)

    def transition(self, x, step):
        return dist.Normal(
            self.own * x + self.coupling * (jnp.roll(x, 1) + jnp.roll(x, -1)), self.q
        )

    def observation(self, x, step):
        return dist.Normal(x, self.r)


def data(model, seed=1):
    return np.asarray(jaxpf.simulate(model, LENGTH, key=jax.random.key(seed))[1])


def point(model):
    return np.array(jax.tree.leaves(model)[1:], float)


def exactly(ys, own, coupling, q, r):
    gains = own + 2 * coupling * np.cos(2 * np.pi * np.fft.fftfreq(ys.shape[1]))
    mean, variance, total = 0.0, np.ones_like(gains), 0.0
    for y in np.fft.fft(ys.astype(float), norm="ortho"):
        spread = variance + r**2
        total -= np.sum(np.log(2 * np.pi * spread) + np.abs(y - mean) ** 2 / spread) / 2
        mean = gains * (mean + variance / spread * (y - mean))
        variance = gains**2 * variance * r**2 / spread + q**2
    return total


def fitting():
    ys, start, rows = data(Ring(100)), Ring(100, 0.0, -0.1, 3.0, 2.0), []
    best = -optimize.minimize(lambda p: -exactly(ys, *p), point(Ring(100))).fun
    for verb, options in ((jaxpf.fit, {"standard_errors": False}), (jaxpf.iterated_filtering, {})):
        result = verb(start, ys, jaxpf.BlockFilter(2000), key=KEY, **options)
        print(result.summary() if verb is jaxpf.fit else point(result.model), flush=True)
        gaps = (best - exactly(ys, *point(model)) for model in (start, result.model))
        rows.append([f"`{verb.__name__}`", *map(timing.short, gaps)])
    header = ["", "below the exact maximum at the start", "at the end"]
    timing.publish("units.md", "lattice", timing.table(header, rows))


def scaling():
    pf, rows = jaxpf.BlockFilter(500), []
    for size in (10, 100, 1000):
        model = Ring(size)
        ys, row = data(model), [f"{size:,}"]

        def value(point, key, size=size, ys=ys):
            return pf.log_likelihood(Ring(size, *point), ys, key=key)

        at = jnp.asarray(point(model))
        for fn in (value, jax.grad(value)):
            began = time.perf_counter()
            compiled = jax.jit(fn).lower(at, KEY).compile()
            wait, memory = (
                time.perf_counter() - began,
                compiled.memory_analysis().temp_size_in_bytes,
            )
            seconds = timing.alternate({0: lambda f=compiled, at=at: f(at, KEY)}, 3)[0]
            row += [
                timing.short(1e3 * seconds / size),
                timing.short(memory / size / 1e3),
                f"{wait:.1f}",
            ]
        slopes = [compiled(at, key) for key in jax.random.split(KEY, 20)]
        rows.append([*row, timing.short(np.var(slopes, axis=0, ddof=1).sum() / size)])
    costs = ["ms a unit", "kB a unit", "compiling, s"]
    header = [
        "units",
        f"value: {costs[0]}",
        *costs[1:],
        f"gradient: {costs[0]}",
        *costs[1:],
        "variance a unit",
    ]
    timing.publish("units.md", "scaling of blocks", timing.table(header, rows))


def bias(count=30):
    rows, settings = [], [(1, 1000), (1, 10_000), (2, 10_000), (4, 10_000)]
    for coupling in (0.0, 0.15, 0.3, 0.45):
        model, row = Ring(24, 0.1, coupling, 1.0, 2.0), [coupling]
        datasets = [data(model, seed) for seed in range(1, count + 1)]
        truths = np.array([exactly(ys, *point(model)) for ys in datasets])
        for block_size, size in settings:
            pf, keys = jaxpf.BlockFilter(size, block_size=block_size), jax.random.split(KEY, count)
            pairs = zip(datasets, keys, strict=True)
            gaps = np.array([pf.log_likelihood(model, ys, key=key) for ys, key in pairs]) - truths
            row.append(f"{gaps.mean():.2f} ± {gaps.std(ddof=1) / count**0.5:.2f}")
        rows.append(row)
    header = ["coupling", *(f"blocks of {b}, N = {n:,}" for b, n in settings)]
    timing.publish("units.md", "bias of blocks", timing.table(header, rows))
