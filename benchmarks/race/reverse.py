"""What a gradient in many parameters costs, in values."""

import functools

import jax

import jaxpf
from benchmarks import timing
from benchmarks.user_models import Regression


def report():
    key, rows = jax.random.key(0), []
    inputs = jax.random.normal(jax.random.key(1), (500, 20))
    _, ys = jaxpf.simulate(Regression(), 500, key=jax.random.key(2), inputs=inputs)
    for name, threshold in (("always", 1), ("adaptive", 0.5)):
        pf = jaxpf.ParticleFilter(10_000, ess_threshold=threshold)
        value = functools.partial(pf.log_likelihood, ys=ys, key=key, inputs=inputs)
        calls = {
            fn: functools.partial(jax.jit(fn), Regression())
            for fn in (value, jax.value_and_grad(value))
        }
        alone, both = (1e9 * s / 5e6 for s in timing.alternate(calls, 21).values())
        rows.append([name, f"{alone:.1f}", f"{both:.1f}", f"**{both / alone:.1f}**"])
    header = ["resampling", "value, ns", "value and gradient, ns", "in values"]
    timing.publish("performance.md", "reverse", timing.table(header, rows))
