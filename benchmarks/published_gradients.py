"""The variance of the gradient on the published models. It needs pypomp."""

import jax
import jax.numpy as jnp
import numpy as np
import pypomp
from pypomp import functional

import jaxpf
from benchmarks import published_data, timing
from benchmarks.published_models import MeaslesByPath
from jaxpf.gradients import Pathwise

NUM_PARTICLES, NUM_KEYS = 1000, 30
# Our names and pypomp's for the parameters that both have, and whether it takes the logarithm.
DACCA = {
    "recovery": (["gamma"], True),
    "waning": (["epsilon"], True),
    "fatality": (["m"], True),
    "sigma": (["sigma"], True),
    "tau": (["tau"], True),
    "log_beta": ([f"bs{i}" for i in range(1, 7)], False),
    "log_omega": ([f"omegas{i}" for i in range(1, 7)], False),
}
MEASLES = ["R0", "sigma", "gamma", "iota", "sigmaSE", "amplitude", "cohort", "rho", "psi"]


def variances(gradient):
    run = jax.jit(gradient)
    return np.var([run(jax.random.key(seed)) for seed in range(NUM_KEYS)], axis=0, ddof=1)


def ours(problem, logarithms, estimator):
    model, ys, inputs = problem
    pf = jaxpf.ParticleFilter(NUM_PARTICLES, ess_threshold=1, gradient=estimator)

    def gradient(key):
        found = jax.grad(pf.log_likelihood)(model, ys, key=key, inputs=inputs)
        pairs = logarithms.items()
        return jnp.hstack(
            [getattr(found, n) * (getattr(model, n) if log else 1) for n, log in pairs]
        )

    return variances(gradient)


def by_pypomp():
    source = pypomp.models.dacca()
    struct = source.to_struct()
    theta = struct.par_trans.to_est(published_data.estimates(source))
    point = jnp.array([[theta[name] for name in struct.param_names]])
    columns = np.array([struct.param_names.index(n) for names, _ in DACCA.values() for n in names])

    def value(point, key):
        return functional.mop(struct, point, NUM_PARTICLES, 0.97, key[None]).sum()

    return variances(lambda key: jax.grad(value)(point, key)[0, columns])


def report():
    dacca, logarithms = published_data.dacca(), {name: log for name, (_, log) in DACCA.items()}
    model, *rest = published_data.measles("London")
    by_path, all_logs = (MeaslesByPath(**vars(model)), *rest), dict.fromkeys(MEASLES, True)
    found = {
        "Dacca, default": ours(dacca, logarithms, None),
        "Dacca, `Pathwise()`": ours(dacca, logarithms, Pathwise()),
        "Dacca, pypomp's MOP-0.97": by_pypomp(),
        "London, default with `rsample`": ours(by_path, all_logs, None),
        "London, default with `sample`": ours((model, *rest), all_logs, None),
        "London, `Pathwise()` with `sample`": ours((model, *rest), all_logs, Pathwise()),
    }
    print({name: np.sqrt(v).round() for name, v in found.items()}, flush=True)
    rows = [[name, timing.short(v.sum())] for name, v in found.items()]
    timing.publish("estimators.md", "published", timing.table(["", "variance"], rows))
