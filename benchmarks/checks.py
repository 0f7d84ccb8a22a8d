"""What the check for jumps adds to the time of compiling a gradient. It needs pypomp."""

import time
from unittest import mock

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxpf
from benchmarks import published_data, timing
from benchmarks.user_models import Epidemic, Linear, Volatility
from jaxpf import distributions as dist
from jaxpf._differentiation import plan

ROUNDS = 3


class Branching(jaxpf.StateSpaceModel):
    """A network, a spline, a rectifier and a truncated draw, which must all be probed."""

    net: eqx.nn.MLP
    heights: jax.Array = jaxpf.parameter()

    def initial(self, step):
        return dist.Normal()

    def transition(self, x, step):
        def move(key):
            z = self.net(x) + jnp.interp(x, jnp.linspace(-2, 2, 5), self.heights)
            return jax.random.truncated_normal(key, -1 - z * (z > 0), jnp.inf)

        return dist.Simulator(move)

    def observation(self, x, step):
        return dist.Normal(x)


def problems():
    net = eqx.nn.MLP("scalar", "scalar", 16, 2, jax.nn.elu, key=jax.random.key(0))
    return {
        "volatility": (Volatility(), np.ones(100), None),
        "ten dimensions": (Linear(0.5 * np.eye(10), 1.0, 1.0), np.ones((100, 10)), None),
        "epidemic": (Epidemic(), np.ones(100, int), None),
        "network and spline": (Branching(net, np.ones(5)), np.ones(100), None),
        "cholera in Dacca": published_data.dacca(),
        "measles in London": published_data.measles(),
    }


def seconds(model, ys, inputs):
    """Of the whole compilation from cold, and of choosing the plan, which holds the reading."""
    pf, spent = jaxpf.ParticleFilter(1000), []

    def timed(*args, **kwargs):
        start = time.perf_counter()
        chosen = plan.choose_plan(*args, **kwargs)
        spent.append(time.perf_counter() - start)
        return chosen

    jax.clear_caches()
    gradient = eqx.filter_jit(eqx.filter_grad(pf.log_likelihood))
    with mock.patch("jaxpf.filters.particle._particle_filter.choose_plan", timed):
        start = time.perf_counter()
        gradient.lower(model, ys, key=jax.random.key(0), inputs=inputs).compile()
        return time.perf_counter() - start, sum(spent)


if __name__ == "__main__":
    rows = []
    for name, problem in problems().items():
        whole, checks = np.median([seconds(*problem) for _ in range(ROUNDS)], axis=0)
        rows.append([name, f"{whole:.1f}", f"{checks:.2f}", f"{checks / (whole - checks):.0%}"])
    header = ["model", "compiling a gradient, s", "of which the checks, s", "they add"]
    timing.publish("performance.md", "checks", timing.table(header, rows))
