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
    searches = [
        (jaxpf.fit, "TwistedFilter(100, block_size=1)", jaxpf.TwistedFilter(100, block_size=1), {}),
        (jaxpf.fit, "BlockFilter(2000)", jaxpf.BlockFilter(2000), {"standard_errors": False}),
        (jaxpf.iterated_filtering, "BlockFilter(2000)", jaxpf.BlockFilter(2000), {}),
    ]
    for verb, name, pf, options in searches:
        began = time.perf_counter()
        result = verb(start, ys, pf, key=KEY, **options)
        print(result.summary() if verb is jaxpf.fit else point(result.model), flush=True)
        gaps = (best - exactly(ys, *point(model)) for model in (start, result.model))
        numbers = map(timing.short, (*gaps, time.perf_counter() - began))
        rows.append([f"`{verb.__name__}`", f"`{name}`", *numbers])
    header = ["", "filter", "below the exact maximum at the start", "at the end", "seconds"]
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
    filters = {f"blocks of {b}, N = {n:,}": jaxpf.BlockFilter(n, block_size=b) for b, n in settings}
    filters["blocks of 1, twisted, N = 1,000"] = jaxpf.TwistedFilter(1000, block_size=1)
    for coupling in (0.0, 0.15, 0.3, 0.45):
        model, row = Ring(24, 0.1, coupling, 1.0, 2.0), [coupling]
        datasets = [data(model, seed) for seed in range(1, count + 1)]
        truths = np.array([exactly(ys, *point(model)) for ys in datasets])
        for pf in filters.values():
            pairs = zip(datasets, jax.random.split(KEY, count), strict=True)
            gaps = np.array([pf.log_likelihood(model, ys, key=key) for ys, key in pairs]) - truths
            row.append(f"{gaps.mean():.2f} ± {gaps.std(ddof=1) / count**0.5:.2f}")
        rows.append(row)
    timing.publish("units.md", "bias of blocks", timing.table(["coupling", *filters], rows))
