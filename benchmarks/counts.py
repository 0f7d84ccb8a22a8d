"""The speed of the count distributions, and the error of their draws."""

import argparse
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy import stats as jax_stats

from benchmarks import timing
from jaxpf._jax.random.prng import particle_keys
from jaxpf.distributions._counts.binomial import Binomial, binomial_from_words
from jaxpf.distributions._counts.euler_multinomial import EulerMultinomial
from jaxpf.distributions._counts.gamma import Gamma
from jaxpf.distributions._counts.negative_binomial import NegativeBinomial
from jaxpf.distributions._counts.poisson import Poisson, poisson_from_words

NUM_STEPS = 20


def trials(m):
    return (4 * m).astype(int) + 3


def routes(m):
    return EulerMultinomial(trials(m), jnp.array([1.0, 1 / (1 + m)]), 0.25)


# Each entry is ours and JAX's, as functions of one particle's key and typical size.
WORKLOADS: dict[str, tuple[Callable, Callable | None]] = {
    "Poisson draw": (lambda key, m: Poisson(m).sample(key), jax.random.poisson),
    "Binomial draw": (
        lambda key, m: Binomial(trials(m), 0.25 + m * 1e-5).sample(key),
        lambda key, m: jax.random.binomial(key, trials(m), 0.25 + m * 1e-5),
    ),
    "NegativeBinomial draw": (
        lambda key, m: NegativeBinomial(m, 5.0).sample(key),
        lambda key, m: jax.random.poisson(key, m / 5 * jax.random.gamma(key, 5.0)),
    ),
    "Gamma draw": (lambda key, m: Gamma(m).sample(key), jax.random.gamma),
    "Gamma draw and derivative": (
        jax.grad(lambda key, m: Gamma(m).sample(key), argnums=1),
        jax.grad(jax.random.gamma, argnums=1),
    ),
    "EulerMultinomial draw, K = 2": (lambda key, m: routes(m).sample(key).sum(), None),
    "Poisson log_prob": (
        lambda _, m: Poisson(m).log_prob(trials(m)),
        lambda _, m: jax_stats.poisson.logpmf(trials(m), m),
    ),
    "Binomial log_prob": (
        lambda _, m: Binomial(trials(m), 0.25).log_prob(m.astype(int)),
        lambda _, m: jax_stats.binom.logpmf(m.astype(int), trials(m), 0.25),
    ),
    "NegativeBinomial log_prob": (
        lambda _, m: NegativeBinomial(m, 5.0).log_prob(trials(m)),
        lambda _, m: jax_stats.nbinom.logpmf(trials(m), 5.0, 5 / (5 + m)),
    ),
    "Gamma log_prob": (
        lambda _, m: Gamma(m).log_prob(m + 1),
        lambda _, m: jax_stats.gamma.logpdf(m + 1, m),
    ),
    "EulerMultinomial log_prob, K = 2": (
        lambda _, m: routes(m).log_prob(jnp.array([m.astype(int), 1])),
        None,
    ),
}


def measure(fn: Callable, make_keys: Callable, num_particles: int) -> float:
    """Nanoseconds for each call of `fn` under `vmap` inside `scan`."""
    sizes = jnp.geomspace(0.1, 1000.0, num_particles)

    def step(previous, t):
        # Depending on the last step keeps the work inside the loop.
        keys = make_keys(jnp.stack([jnp.uint32(1), t]), num_particles)
        return jax.vmap(fn)(keys, sizes + 1e-9 * jnp.abs(previous)).astype(sizes.dtype), None

    steps = jnp.arange(NUM_STEPS, dtype=jnp.uint32)
    run = jax.jit(lambda x: lax.scan(step, x, steps)[0])
    return 1e9 * timing.alternate({0: lambda: run(sizes)}, 5)[0] / (NUM_STEPS * num_particles)


def split_keys(words, num):
    """Ordinary keys, because `jax.random.poisson` accepts no others."""
    return jax.random.split(jax.random.wrap_key_data(words), num)


def report_speed(num_particles: int) -> None:
    rows = []
    for name, (ours, theirs) in WORKLOADS.items():
        reference = f"{measure(theirs, split_keys, num_particles):.0f}" if theirs else ""
        rows.append([name, f"{measure(ours, particle_keys, num_particles):.0f}", reference])
    timing.publish("distributions.md", "speed", timing.table(["", "jaxpf, ns", "JAX, ns"], rows))


def survival(draw: Callable, counts: np.ndarray) -> np.ndarray:
    """The share of all 2^32 words for which `draw` exceeds each count.

    A draw rises with the word's upper 28 bits, so this bisects on those for each of the 16 values
    of the rest. Its error is that of float rounding, not of Monte Carlo.
    """
    size = max(256, 1 << (len(counts) - 1).bit_length())
    padded = np.resize(counts, size)[:, None]
    first = np.zeros((size, 16), np.int64)
    for bit in reversed(range(29)):
        trial = first + (1 << bit)
        words = (((trial - 1) << 4) + np.arange(16)).astype(np.uint32)
        first = np.where((trial <= 1 << 28) & (np.asarray(draw(words)) <= padded), trial, first)
    return 1 - first.sum(axis=1)[: len(counts)] / 2**32


def draw_error(mean: float, p: float, dtype: Any) -> tuple[float, float, float]:
    """Total variation from SciPy's law, and the relative error of tails above 1e-6 and 1e-8.

    `p = 0` stands for Poisson.
    """
    from scipy import stats

    if p == 0:
        rate = np.asarray(mean, dtype)
        exact, draw = stats.poisson(float(rate)), lambda words: poisson_from_words(words, rate)
    else:
        total = max(1, round(mean / p))
        prob = np.asarray(min(mean / total, 0.5), dtype)
        exact = stats.binom(total, float(prob))
        draw = lambda words: binomial_from_words(words, total, prob, False)  # noqa: E731
    spread = 6.5 * exact.std()
    counts = np.arange(max(int(exact.mean() - spread), 0) - 1, int(exact.mean() + spread) + 20)
    # At a large mean, SciPy's Poisson tails are inaccurate, and its masses sum to 1 ± 1e-7.
    masses = exact.pmf(counts) / exact.pmf(counts).sum()
    above = np.cumsum(masses[::-1])[::-1] - masses
    error = survival(draw, counts) - above
    tail = np.minimum(above, np.cumsum(masses))
    relative = [np.max(abs(error[tail > t]) / tail[tail > t], initial=0) for t in (1e-6, 1e-8)]
    return abs(np.diff(error, prepend=0, append=0)).sum() / 2, *relative


def report_error() -> None:
    bands = {
        "up to 8.5": np.r_[np.geomspace(1e-7, 1, 15), np.linspace(1.5, 8.5, 15)],
        "8.5 to 20": np.linspace(8.51, 20, 24),
        "20 to 100": np.geomspace(20, 100, 12),
        "100 to 10⁶": np.geomspace(100, 1e6, 13),
        "10⁶ to 10⁸": np.array([1.04e6, 2e6, 4e6, 3e7, 1e8]),
    }
    rows = []
    for name, means in bands.items():
        probs = (0, 1e-6, 0.01, 0.1, 0.2, 0.3, 0.4, 0.5) if means[0] < 1e6 else (0, 0.3, 0.5)
        cases = [(mean, p) for mean in means for p in probs if p == 0 or mean / p < 2**31]
        for dtype in (np.float32, np.float64):
            with jax.enable_x64(dtype is np.float64):
                worst = np.max([draw_error(*case, dtype) for case in cases], axis=0)
            rows.append(
                [name, dtype.__name__, f"{worst[0]:.1e}", f"{worst[1]:.2%}", f"{worst[2]:.1%}"]
            )
    header = ["mean", "type", "total variation", "tails above 1e-6", "tails above 1e-8"]
    timing.publish("distributions.md", "error", timing.table(header, rows))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["speed", "error"])
    parser.add_argument("--particles", type=int, default=10_000)
    args = parser.parse_args()
    if args.what == "speed":
        report_speed(args.particles)
    else:
        report_error()
