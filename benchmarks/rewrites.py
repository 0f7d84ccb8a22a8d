"""What each rewrite gains: every workload of the race is timed with it, and without it.

Dacca and London need pypomp, for their data.
"""

import functools
import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxpf
from benchmarks import published_data, timing, user_models
from benchmarks.published_models import PlainVector, as_plain
from benchmarks.race import learned
from benchmarks.race.workloads import MATRIX, PARAMETERS, Workload
from jaxpf._jax.speed import switch

KEY = jax.random.key(0)
SMALL = [
    Workload("volatility", 1_000, 200, 1),
    Workload("linear", 10_000, 100, 1),
    Workload("epidemic", 5_000, 40, 1),
    Workload("volatility", 1_000, 25, 0.5, 1024),
    Workload("volatility", 20_000, 25, 0.5, 32),
]
EFFECTS = {
    "simplifying": (
        "One particle's code is flattened, and its keys are split once for all. The next five "
        "need it."
    ),
    "columns": (
        "Up to 16 entries of a vector are separate arrays, where `[N, 6]` would not vectorise."
    ),
    "hoisting": (
        "What a loop of substeps does without the state runs ahead of it, at most 2 MB at a time."
    ),
    "fusing": (
        "A short substep is one kernel on one thread, and so is its backward pass, up to 16,384 "
        "particles."
    ),
    "masks": (
        "A backward pass masks the particles without weight, and does not copy another over them."
    ),
    "power": (
        "In float32, `x ** a` is `exp(a log x)` to about 10⁻⁶, and exact for whole powers up to 31."
    ),
    "factoring": "A matrix that never changes is factored once, outside the loop over time.",
    "barriers": "Noise and weights are computed once, where XLA would repeat them in each kernel.",
    "sums": "Resampling's running sum is one native loop, and not XLA's `cumsum`.",
    "serial": "In a batch, only the members that are due resample.",
    "chunks": "A batch is taken a few members at a time, which keeps it in the cache.",
    "storing": "A small run of a network stores its backward pass. A batch shares the weights.",
    "threads": "The independent runs of `fit` share the cores.",
    "all": "Every one of them together.",
}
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


def by_matrices():
    eye = np.eye(3)
    model = jaxpf.models.LinearGaussian(0.8 * eye, eye / 2 + 0.1, eye, eye + 0.1, 0 * eye[0], eye)
    return likelihood(model, jaxpf.simulate(model, 200, key=KEY)[1], size=100, gradient=True)


def recurrent_bound():
    networks, batch, loss, _ = learned.workloads()["VRNN, N = 8"]
    arrays, static = eqx.partition(networks, eqx.is_array)

    def total(arrays):
        each = jax.vmap(functools.partial(loss, eqx.combine(arrays, static)))
        return each(batch, jax.random.split(KEY, len(batch))).sum()

    return jax.grad(total), arrays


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
    yield "`LinearGaussian`, N = 100, gradient", by_matrices()
    inputs = jax.random.normal(KEY, (500, 20))
    ys = jaxpf.simulate(model := user_models.Regression(), 500, key=KEY, inputs=inputs)[1]
    yield "a VRNN's bound, 16 sequences, gradient", recurrent_bound()
    yield "23 parameters, gradient", likelihood(model, ys, inputs, size=10_000, gradient=True)


def ratios(fn, model):
    """For each rewrite that changes the program: the time without it, over that with it."""
    calls, texts = {}, set()
    for name in (None, *EFFECTS):
        with switch.without(*switch.REWRITES if name == "all" else [name]):
            lowered = jax.jit(fn).lower(model)
        # Only the names of functions and variables differ between two traces of one program.
        text = re.sub(r"[%@][\w.#]+", "", lowered.as_text())
        if text not in texts or name == "all":
            texts.add(text)
            calls[name] = functools.partial(lowered.compile(), model)
    once = sum(map(timing.seconds, calls.values()))
    times = timing.alternate(calls, int(np.clip(15 / once, 5, 41)), warm_up=False)
    jax.clear_caches()
    return {name: times[name] / times[None] for name in calls if name}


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
    found = {"`fit`, on volatility": {"threads": fit_ratio()}}
    for label, problem in workloads():
        found[label] = ratios(*problem)
        print(label, {name: round(float(x), 2) for name, x in found[label].items()}, flush=True)
    rows = []
    for name, effect in EFFECTS.items():
        gain, label = max((own.get(name, 1), label) for label, own in found.items())
        rows.append([name, effect, f"**{gain:.2f}×**", label])
    table = timing.table(["rewrite", "what it does", "largest gain", "on"], rows)
    timing.publish("performance.md", "rewrites", table)
