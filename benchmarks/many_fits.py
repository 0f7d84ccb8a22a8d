"""`vmap(fit)` over many series, beside the manual's plain optax loop."""

import functools

import jax
import numpy as np
import optax

import jaxpf
from benchmarks import timing, verdicts
from benchmarks.linear_settings import SETTINGS
from benchmarks.timing import short

_PF, _KALMAN = jaxpf.ParticleFilter(200), jaxpf.KalmanFilter()


def by_hand(ys, key, num_steps):
    optimizer, free = optax.adam(0.05), jaxpf.unconstrain(verdicts.START)

    def update(both, key):
        free, state = both
        grads = jax.grad(lambda f: -_PF.log_likelihood(jaxpf.constrain(f), ys, key=key))(free)
        updates, state = optimizer.update(grads, state)
        return (optax.apply_updates(free, updates), state), None

    keys = jax.random.split(key, num_steps)
    return jaxpf.constrain(jax.lax.scan(update, (free, optimizer.init(free)), keys)[0][0])


def by_fit(ys, key, pf=_PF, **options):
    return jaxpf.fit(verdicts.START, ys, pf, key=key, **options).model


ENTRANTS = {
    "100 steps of Adam, by hand": functools.partial(by_hand, num_steps=100),
    "`fit(standard_errors=False)`": functools.partial(by_fit, standard_errors=False),
    "`fit`": by_fit,
}


def table(count=200, length=100):
    data_keys, keys = jax.random.split(jax.random.key(0), (2, count))
    ys = jax.vmap(lambda key: jaxpf.simulate(SETTINGS["(0.9, 0.5, 1)"], length, key=key)[1])(
        data_keys
    )
    exact = jax.jit(jax.vmap(_KALMAN.log_likelihood))
    most = exact(jax.vmap(functools.partial(by_fit, pf=_KALMAN))(ys, keys), ys)
    rows, times = [], []
    for name, entrant in ENTRANTS.items():
        call, models = jax.jit(jax.vmap(entrant)).lower(ys, keys).compile(), []
        times.append(timing.seconds(lambda c=call, m=models: m.append(c(ys, keys)) or m))
        gaps = np.quantile(most - exact(models[0], ys), [0.5, 0.95])
        rows.append([name, short(times[-1]), f"**{times[-1] / times[0]:.1f}**", *map(short, gaps)])
        print(*rows[-1], sep=" | ", flush=True)
    header = ["", "seconds", "ratio", "below the exact maximum: median", "95th percentile"]
    return timing.table(header, rows)
