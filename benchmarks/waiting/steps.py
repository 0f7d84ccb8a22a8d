"""Takes the steps of an analysis in one process, each twice, and prints their seconds as JSON.

It uses only what every release offers. With the name of a folder, it keeps compiled code there.
With a number after that, it takes only so many steps.
"""

import functools
import json
import sys
import warnings

import jax
import numpy as np

import jaxpf
from benchmarks import consett, timing, user_models
from benchmarks.race import callbacks
from benchmarks.race.workloads import PARAMETERS, Workload
from jaxpf import distributions as dist

PF, TEXTBOOK = jaxpf.ParticleFilter(1000), "textbook"


def steps():
    """Each is a function of a key."""
    (ys, timeline), model = consett.data(), consett.PUBLISHED
    workload = Workload("volatility", 1000, 200, 0.5, 1, False)
    returns, textbook = workload.data()[0], jax.jit(callbacks.textbook(workload))
    prior = {"beta": dist.Uniform(1.0, 80.0), "rho": dist.Uniform(), "eta": dist.Uniform()}

    @jax.jit
    @jax.grad
    def gradient(rates, key):
        return PF.log_likelihood(consett.SIR(*rates, model.eta), ys, key=key, inputs=timeline)

    def on_consett(verb, start=model, **options):
        return lambda key: verb(start, ys, PF, key=key, inputs=timeline, **options)

    return {
        TEXTBOOK: lambda key: textbook(PARAMETERS["volatility"], returns, key),
        "simulate": lambda key: jaxpf.simulate(model, len(ys), key=key, inputs=timeline),
        "log_likelihood": lambda key: PF.log_likelihood(model, ys, key=key, inputs=timeline),
        "its gradient": lambda key: gradient((model.beta, model.rho), key),
        "diagnose": on_consett(jaxpf.diagnose),
        "iterated_filtering": on_consett(jaxpf.iterated_filtering, consett.START, progress=False),
        "pmmh": on_consett(jaxpf.pmmh, prior=prior, num_samples=50, num_warmup=50, progress=False),
        "fit": lambda key: jaxpf.fit(
            user_models.Volatility(), returns, PF, key=key, progress=False
        ),
    }


def first_and_later(step):
    """The same key does the same work. A quick call is timed several times."""
    call = functools.partial(step, jax.random.key(0))
    first, later = timing.seconds(call), timing.seconds(call)
    rounds = 7 if later > 0.1 else 61
    return first, later if later > 1 else timing.alternate({0: call}, rounds, warm_up=False)[0]


if __name__ == "__main__":
    if sys.argv[1:]:
        jax.config.update("jax_compilation_cache_dir", sys.argv[1])
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    warnings.filterwarnings("ignore", "pmmh: The chains have not mixed")
    np.asarray(jax.numpy.ones(1) + 1)
    chosen = list(steps().items())[: int(sys.argv[2]) if sys.argv[2:] else None]
    print(json.dumps({name: first_and_later(step) for name, step in chosen}))
