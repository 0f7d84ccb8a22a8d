"""The cost of backward sampling, in runs of the filter."""

import functools

import jax

import jaxpf
from benchmarks import timing
from benchmarks.user_models import Volatility

if __name__ == "__main__":
    key, model, rows = jax.random.key(0), Volatility(), []
    _, ys = jaxpf.simulate(model, 1000, key=jax.random.key(1))
    for size in (10**3, 10**4, 10**5):
        pf = jaxpf.ParticleFilter(size)
        verbs = pf.log_likelihood, pf.run, functools.partial(jaxpf.smooth, pf=pf)
        calls = {i: functools.partial(verb, model, ys, key=key) for i, verb in enumerate(verbs)}
        seconds = list(timing.alternate(calls, 3 if size > 10**4 else 9).values())
        speeds = [f"{1e9 * s / size / len(ys):.1f}" for s in seconds]
        rows.append([f"{size:,}", *speeds, f"{seconds[2] / seconds[1]:.1f}"])
    header = ["N = M", "`log_likelihood`, ns", "`run`, ns", "`smooth`, ns", "`smooth` / `run`"]
    timing.publish("performance.md", "smoothing", timing.table(header, rows))
