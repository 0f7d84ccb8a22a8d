"""What twisting gains. Name some studies, as in `python -m benchmarks.twisting gains`."""

import functools
import itertools
import sys
import time

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from numpyro.diagnostics import effective_sample_size

import jaxpf
from benchmarks import linear_settings, timing
from benchmarks import twisted_problems as problems
from benchmarks.timing import short
from jaxpf import distributions as dist

PLAIN, TWISTED = jaxpf.ParticleFilter(1000), jaxpf.TwistedFilter(250)
# They share the keys, since any one may be lucky.
NUM_TWISTS = 5
# Each problem, with its published or exact log-likelihood and the number of keys.
GAINS = {
    "S&P 500 volatility": (problems.volatility, "", 400),
    "thalamus": (problems.thalamus, "-3103.92", 200),
    "nutria, σy = 0.02": (problems.nutria, "-16.17", 200),
    "Lorenz-96, 16 dimensions": (problems.lorenz, "", 60),
    "Dacca, on a timeline": (problems.dacca, "-3748.6", 200),
    "Dacca, as a simulator": (problems.plain_dacca, "-3748.6", 200),
    "London": (functools.partial(problems.measles, "London"), "-3797 to -3801", 100),
    "blowflies": (problems.blowflies, "about -1467", 1000),
}


def keys(count):
    return jax.random.split(jax.random.key(1), count)


@eqx.filter_jit
def value(pf, model, ys, inputs, key):
    return pf.log_likelihood(model, ys, key=key, inputs=inputs)


def adapted(pf, model, ys, inputs, seed=0):
    return jax.block_until_ready(pf.adapt(model, ys, key=jax.random.key(seed), inputs=inputs))


def in_turns(twists, model, ys, inputs, count):
    """The estimates and their median seconds, plain and twisted. Both meet the same noise."""
    ys, found = jnp.asarray(ys, float), []
    for key, twisted in zip(keys(count), itertools.cycle(twists)):
        for pf in (PLAIN, twisted):
            started = time.perf_counter()
            found.append((float(value(pf, model, ys, inputs, key)), time.perf_counter() - started))
    values, seconds = np.reshape(found, (count, 2, 2)).T
    return values, np.median(seconds, axis=1)


def gains():
    rows = []
    for name, (problem, reference, count) in GAINS.items():
        given = problem()
        twists, clock = [], [time.perf_counter()]
        for seed in range(NUM_TWISTS):
            twists.append(adapted(TWISTED, *given, seed))
            clock.append(time.perf_counter())
        first, learning = np.diff(clock)[0], np.median(np.diff(clock)[1:])
        values, seconds = in_turns(twists, *given, count)
        variances = values.var(axis=1, ddof=1)
        cost = variances * seconds
        rows.append(
            [
                name,
                reference,
                f"{np.logaddexp.reduce(values[1]) - np.log(count):.2f}",
                ", ".join(map(short, variances)),
                ", ".join(map(short, 1000 * seconds)),
                f"**{short(cost[0] / cost[1])}×**",
                f"{short(learning)}, {short(first - learning)}",
            ]
        )
        print(*rows[-1], f"means {values.mean(axis=1)}", sep=" | ", flush=True)
    header = ["problem", "known", "twisted", "variances", "ms", "gain", "s to learn, to compile"]
    return timing.table(header, rows)


def harm():
    """Several twists are learned, since any one may be lucky."""
    cases = {f"nonlinear growth, series {i}": (problems.growth(i), 1000, 20, 100) for i in range(4)}
    cases["Halesworth"] = problems.measles("Halesworth"), 250, 5, 30
    rows = []
    for name, (given, size, num_twists, count) in cases.items():
        twists = [adapted(jaxpf.TwistedFilter(size), *given, seed) for seed in range(num_twists)]
        own = keys(num_twists * count).reshape(num_twists, count)
        plain, twisted = (
            np.array([value(pf, *given, k) for pf, ks in zip(pfs, own, strict=True) for k in ks])
            for pfs in ([jaxpf.ParticleFilter(size)] * num_twists, twists)
        )
        rows.append(
            [
                name,
                f"{size:,}",
                f"{sum(float(pf.gain) != 1 for pf in twists)} of {num_twists}",
                f"{plain.mean():.1f}, {twisted.mean():.1f}",
                f"{short(plain.var(ddof=1))}, {short(twisted.var(ddof=1))}",
                f"**{short(twisted.var() / plain.var())}**",
            ]
        )
        print(*rows[-1], sep=" | ", flush=True)
    return timing.table(["problem", "N", "twisted", "means", "variances", "ratio"], rows)


def gradients():
    """In the parameters of the other studies of gradients."""
    from benchmarks.published_gradients import DACCA

    @eqx.filter_jit
    def of_dacca(pf, model, ys, inputs, key):
        found = jax.grad(pf.log_likelihood)(model, ys, key=key, inputs=inputs)
        return jnp.hstack(
            [getattr(found, n) * (getattr(model, n) if log else 1) for n, (_, log) in DACCA.items()]
        )

    given, large = problems.dacca(), jaxpf.TwistedFilter(8000)
    plain, twisted, fine = (
        np.array([of_dacca(pf, *given, key) for key in keys(count)])
        for pf, count in ((PLAIN, 60), (adapted(TWISTED, *given), 60), (adapted(large, *given), 10))
    )
    noise = sum(x.var(axis=0, ddof=1).sum() / len(x) for x in (twisted, fine))
    bias = np.sum((twisted.mean(axis=0) - fine.mean(axis=0)) ** 2) - noise
    rows = [["Dacca, variance", *(x.var(axis=0, ddof=1).sum() for x in (plain, twisted))]]

    model = linear_settings.SETTINGS["(0.9, 0.5, 1) in 5-D"]
    _, ys = jaxpf.simulate(model, 1000, key=jax.random.key(1))
    gradient = functools.partial(linear_settings.gradient, model=model, ys=ys)
    exact = gradient(jaxpf.KalmanFilter(), key=None)
    errors = (
        np.mean([np.sum((gradient(pf, key=key) - exact) ** 2) for key in keys(60)])
        for pf in (PLAIN, adapted(TWISTED, model, ys, None))
    )
    rows.append(["five dimensions, squared error", *errors])
    cells = [[name, short(a), short(b), f"**{short(a / b)}×**"] for name, a, b in rows]
    return (
        f"{timing.table(['', 'plain, N = 1,000', 'twisted, N = 250', 'gain'], cells)}\n\n"
        f"On Dacca, the squared bias against N = 8,000 is {bias:.0f}, after {noise:.0f} is taken "
        "off for noise."
    )


def posterior():
    """With the priors of Heng and others (2020). The seconds include compiling and warming up."""
    model, ys, _ = problems.thalamus()
    prior, rows = {"alpha": dist.Uniform(0, 1), "variance": dist.InverseGamma(1.0, 0.1)}, []
    for pf in (PLAIN, jaxpf.TwistedFilter(64)):
        started = time.perf_counter()
        options = {"prior": prior, "num_samples": 700, "num_warmup": 200, "progress": False}
        found = jaxpf.pmmh(model, ys, pf, key=jax.random.key(0), **options).samples
        draws, seconds = np.array([found.alpha, found.variance]), time.perf_counter() - started
        size = min(map(effective_sample_size, draws))
        laws = (f"{x.mean():.4f} ± {x.std():.4f}" for x in draws)
        name = f"`{type(pf).__name__}({pf.num_particles})`"
        rows.append([name, *laws, f"{size:.0f}", f"{seconds:.0f}", short(size / seconds)])
        print(*rows[-1], sep=" | ", flush=True)
    return timing.table(["filter", "α", "σ²", "least ESS", "seconds", "ESS a second"], rows)


STUDIES = {"gains": gains, "harm": harm, "gradients": gradients, "posterior": posterior}

if __name__ == "__main__":
    for name in sys.argv[1:] or STUDIES:
        timing.publish("twisting.md", name, STUDIES[name]())
