"""What each rewrite gains: every workload of the race is timed with it, and without it.

Any arguments are the names of the rewrites to time. Dacca and London need pypomp, for their data.
"""

import functools
import gc
import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxpf
from benchmarks import published_data, timing, user_models
from benchmarks.published_models import PlainVector, as_plain
from benchmarks.race.workloads import MATRIX, PARAMETERS, Workload
from jaxpf._jax.speed import switch

KEY = jax.random.key(0)
SMALL = [
    Workload("volatility", 1_000, 200, 1),
    Workload("linear", 10_000, 100, 1),
    Workload("epidemic", 5_000, 40, 1),
    Workload("volatility", 1_000, 25, 0.5, 1024),
    Workload("volatility", 10_000, 200, 1, gradient=True),
]
MODELS = {
    "volatility": user_models.Volatility,
    "linear": functools.partial(user_models.Linear, MATRIX),
    "epidemic": user_models.Epidemic,
}


def likelihood(model, ys, inputs=None, *, size=1000, threshold=1, gradient=False, batched=False):
    """A function, and the model to call it on."""
    pf, ys = jaxpf.ParticleFilter(size, ess_threshold=threshold), jnp.asarray(ys)

    def one(model, ys=ys, key=KEY):
        return pf.log_likelihood(model, ys, key=key, inputs=inputs)

    def many(model):
        return jax.vmap(one, (None, 0, 0))(model, ys, jax.random.split(KEY, len(ys)))

    return many if batched else jax.value_and_grad(one) if gradient else one, model


def workloads():
    dacca = published_data.dacca()
    yield "Dacca", likelihood(*dacca)
    yield "Dacca as a vector", likelihood(*as_plain(*dacca, PlainVector))
    yield "Dacca, gradient", likelihood(*dacca, gradient=True)
    yield "London", likelihood(*published_data.measles("London"))
    for w in SMALL:
        options = {"size": w.num_particles, "threshold": w.threshold, "gradient": w.gradient}
        model = MODELS[w.model](**PARAMETERS[w.model])
        yield str(w), likelihood(model, w.data(), batched=bool(w.num_datasets), **options)
    inputs = jax.random.normal(KEY, (500, 20))
    ys = jaxpf.simulate(model := user_models.Regression(), 500, key=KEY, inputs=inputs)[1]
    yield "23 parameters, gradient", likelihood(model, ys, inputs, size=10_000, gradient=True)


def ratios(fn, model, names):
    """For each rewrite that changes the program: the times without it, over those with it."""
    calls, first, texts = {}, {}, set()
    for name in (None, *names):
        jax.clear_caches()
        gc.collect()
        with switch.without(*switch.REWRITES if name == "all" else [name]):
            watch = timing.Stopwatch()
            lowered = jax.jit(fn).lower(model)
            tracing = watch.lap()
            if (text := lowered.as_text()) in texts:
                continue
            texts.add(text)
            watch.lap()
            calls[name] = functools.partial(lowered.compile(), model)
            first[name] = tracing + watch.lap()
    once = sum(map(timing.seconds, calls.values()))
    later = timing.alternate(calls, int(np.clip(30 / once, 5, 41)), warm_up=False)
    return {n: (later[n] / later[None], first[n] / first[None]) for n in calls if n}


def fit_ratio():
    """Threads serve the verbs that run many filters."""
    model, pf = user_models.Volatility(), jaxpf.ParticleFilter(1000)
    ys = jaxpf.simulate(model, 300, key=KEY)[1]

    def fit(*off):
        with switch.without(*off):
            return jaxpf.fit(model, ys, pf, key=KEY, progress=False)

    times = timing.alternate({"with": fit, "without": functools.partial(fit, "threads")}, 5)
    return times["without"] / times["with"]


if __name__ == "__main__":
    names = sys.argv[1:] or [*sorted(switch.REWRITES), "all"]
    for label, problem in workloads():
        found = ratios(*problem, [name for name in names if name != "threads"])
        print(label, {n: np.round(r, 2).tolist() for n, r in found.items()}, flush=True)
