"""Online learning on a long stream in float32, against the exact maximum of its likelihood."""

import functools
import itertools
import resource
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree
from scipy import optimize, signal

import jaxpf
from benchmarks import timing
from jaxpf import constraints
from jaxpf import distributions as dist

LENGTH, CHUNK = 10**5, 10**4
TRUTH, START = (0.8, 1.0, 1.0), (0.3, 2.0, 0.7)


def scoring(gain=1.5, delay=100):
    """Fisher's scoring, with a rate of `gain / t` and the information read off the scores."""

    def init(free):
        return jnp.zeros((), int), jnp.eye(len(ravel_pytree(free)[0]))

    def update(gradient, memory, params=None):
        (t, information), (flat, unflatten) = memory, ravel_pytree(gradient)
        rate = gain / (t + delay)
        move = -rate * jnp.linalg.solve(information, flat)
        information += rate * (jnp.outer(flat, flat) - information)
        return unflatten(move), (t + 1, information)

    return optax.GradientTransformation(init, update)


OPTIMIZER = scoring()


class Autoregression(jaxpf.StateSpaceModel):
    a: jax.Array = jaxpf.parameter(constraints.interval(-1.0, 1.0))
    q: jax.Array = jaxpf.parameter(constraints.positive)
    r: jax.Array = jaxpf.parameter(constraints.positive)

    def initial(self, step):
        return dist.Normal(0.0, 1.0)

    def transition(self, x, step):
        return dist.Normal(self.a * x, self.q)

    def observation(self, x, step):
        return dist.Normal(x, self.r)


class Simulated(Autoregression):
    def transition(self, x, step):
        return dist.Simulator(lambda key: self.a * x + self.q * jax.random.normal(key))


def stream(seed):
    (a, q, r), noise = TRUTH, np.random.default_rng(seed).normal(size=(2, LENGTH + 1))
    return signal.lfilter([1.0], [1, -a], q * noise[0]) + r * noise[1]


def exact_log_likelihood(point, ys):
    """The Kalman recursion in float64. Once its gain has settled, SciPy runs the rest."""
    (a, q, r), mean, variance, total, settled = point, 0.0, 1.0, 0.0, 500
    for y in ys[:settled]:
        spread = variance + r**2
        gain = variance / spread
        total += (y - mean) ** 2 / spread + np.log(2 * np.pi * spread)
        mean, variance = a * (mean + gain * (y - mean)), a**2 * gain * r**2 + q**2
    errors = signal.lfilter([1, -a], [1, -a * (1 - gain)], ys[settled:], zi=[-mean])[0]
    return -(total + np.sum(errors**2 / spread + np.log(2 * np.pi * spread))) / 2


def exact_maximum(ys, shift=1e-3):
    """The maximum, and its standard errors."""
    at = functools.partial(exact_log_likelihood, ys=ys)
    best = optimize.minimize(lambda p: -at(p), TRUTH, method="Nelder-Mead", tol=1e-6).x
    pairs = itertools.product(shift * np.eye(3), repeat=2)
    bends = [
        at(best + u - v) + at(best - u + v) - at(best + u + v) - at(best - u - v) for u, v in pairs
    ]
    return best, 2 * shift * np.sqrt(np.diag(np.linalg.inv(np.reshape(bends, (3, 3)))))


@eqx.filter_jit
def learn(pf, carry, ys):
    """One optimiser step for each observation."""

    def body(carry, y):
        free, memory, state = carry
        model, pull_back = jax.vjp(jaxpf.constrain, free)
        state = pf.step(model, state, y)
        (gradient,) = pull_back(state.score)
        updates, memory = OPTIMIZER.update(jax.tree.map(jnp.negative, gradient), memory)
        return (optax.apply_updates(free, updates), memory, state), None

    return jax.lax.scan(body, carry, ys)[0]


def follow(pf, model, ys, key):
    """The last parameters, and the carry's and the process's bytes after each."""
    free = jaxpf.unconstrain(model)
    carry = free, OPTIMIZER.init(free), pf.init(model, ys[0], key=key, score=True)
    sizes = []
    for chunk in ys[1:].reshape(-1, CHUNK).astype(np.float32):
        carry = jax.block_until_ready(learn(pf, carry, chunk))
        sizes.append([sum(x.nbytes for x in jax.tree.leaves(carry)), peak_bytes()])
    return np.asarray(ravel_pytree(jaxpf.constrain(carry[0]))[0]), np.array(sizes)


def peak_bytes():
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


if __name__ == "__main__":
    ys, rows = stream(0), []
    best, errors = exact_maximum(ys)
    for name, pf, kind in (
        ("`KalmanFilter()`", jaxpf.KalmanFilter(), Autoregression),
        ("`ParticleFilter(500)`", jaxpf.ParticleFilter(500), Autoregression),
        ("`ParticleFilter(5000)`", jaxpf.ParticleFilter(5000), Autoregression),
        ("the same, on a `Simulator`", jaxpf.ParticleFilter(5000), Simulated),
    ):
        found, sizes = follow(pf, kind(*START), ys, jax.random.key(0))
        gaps = [f"{gap:.2f}" for gap in (found - best) / errors]
        growth = f"{(sizes[-1, 1] - sizes[0, 1]) / 1e6:.1f}"
        rows.append([name, *gaps, f"{sizes[0, 0]:,} and {sizes[-1, 0]:,}", growth])
        print(*rows[-1], flush=True)
    header = ["filter", "gap in a", "in q", "in r"]
    header += ["bytes carried at 10⁴ and 10⁵ steps", "growth of peak memory, MB"]
    note = "The standard errors are {:.4f}, {:.4f} and {:.4f}.".format(*errors)
    timing.publish("online.md", "learning", f"{timing.table(header, rows)}\n\n{note}")
