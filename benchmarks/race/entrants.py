"""Each JAX library's `log_likelihood(parameters, ys, key)`, or `None` for what it cannot do."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxpf
from benchmarks import user_models
from benchmarks.race.callbacks import MODELS, epidemic
from benchmarks.race.workloads import MATRIX, PARAMETERS


def compiled(entrant, workload):
    """A function from a seed to the log-likelihood, summed over the datasets."""
    fn = entrant(workload)
    if fn is None:
        return None
    ys = jnp.asarray(workload.data())
    parameters = jax.tree.map(jnp.float32, PARAMETERS[workload.model])

    @jax.jit
    def run(parameters, ys, seed):
        key = jax.random.key(seed)
        if workload.gradient:
            return jax.value_and_grad(fn)(parameters, ys, key)
        if workload.num_datasets:
            keys = jax.random.split(key, len(ys))
            return jnp.sum(jax.vmap(fn, (None, 0, 0))(parameters, ys, keys)), None
        return fn(parameters, ys, key), None

    return lambda seed=0: float(jax.block_until_ready(run(parameters, ys, seed))[0])


def with_jaxpf(workload, epidemic=user_models.Epidemic):
    linear = functools.partial(user_models.Linear, MATRIX)
    model = {"volatility": user_models.Volatility, "linear": linear, "epidemic": epidemic}
    pf = jaxpf.ParticleFilter(workload.num_particles, ess_threshold=workload.threshold)
    return lambda p, ys, key: pf.log_likelihood(model[workload.model](**p), ys, key=key)


def with_jaxpf_on_jax_random(workload):
    if workload.model != "epidemic":
        return None
    return with_jaxpf(workload, user_models.EpidemicOnJaxRandom)


def with_cuthbert(workload):
    import cuthbert
    from cuthbert.smc.particle_filter import build_filter
    from cuthbertlib.resampling import adaptive, autodiff, systematic

    resampling = systematic.resampling
    if workload.gradient:
        resampling = autodiff.stop_gradient_decorator(resampling)
    if workload.threshold < 1:
        resampling = adaptive.ess_decorator(resampling, workload.threshold)

    def log_likelihood(parameters, ys, key):
        model = MODELS[workload.model](**parameters)
        pf = build_filter(
            model.start,
            lambda key, x, y: model.move(key, x),
            lambda before, x, y: model.log_density(y, x),
            workload.num_particles,
            resampling,
        )
        start_key, key = jax.random.split(key)
        states = cuthbert.filter(pf, ys, pf.init_prepare(key=start_key), key=key)
        return states.log_normalizing_constant[-1]

    return log_likelihood


def with_smcx(workload):
    import smcx

    def log_likelihood(parameters, ys, key):
        model = MODELS[workload.model](**parameters)
        return smcx.bootstrap_filter(
            key,
            lambda key, size: jax.vmap(model.initial)(jax.random.split(key, size)),
            model.move,
            model.log_density,
            ys,
            workload.num_particles,
            resampling_threshold=2.0 if workload.threshold == 1 else workload.threshold,
            store_history=False,
        ).marginal_loglik

    return log_likelihood


def with_pypomp(workload):
    """With `@vectorized` moves and its fast binomial, as its docs advise. It has no ESS rule."""
    if workload.threshold < 1:
        return None
    import pandas as pd
    import pypomp
    from pypomp import functional
    from pypomp.types import (
        CovarDict,
        InitialTimeFloat,
        ObservationDict,
        ParamDict,
        RNGKey,
        StateDict,
        StepSizeFloat,
        TimeFloat,
    )

    name = workload.model
    names = [f"x{i}" for i in range({"volatility": 1, "linear": 10, "epidemic": 3}[name])]
    columns = [f"y{i}" for i in range(10 if name == "linear" else 1)]

    def pack(x):
        return dict(zip(names, [x] if name == "volatility" else x, strict=True))

    def unpack(state):
        x = tuple(state[name] for name in names)
        return x[0] if name == "volatility" else jnp.stack(x) if name == "linear" else x

    def rinit(theta_: ParamDict, key: RNGKey, covars: CovarDict, t0: InitialTimeFloat):
        return pack(MODELS[name](**theta_).start(key))

    @pypomp.vectorized
    def rproc(
        X_: StateDict,
        theta_: ParamDict,
        key: RNGKey,
        covars: CovarDict,
        t: TimeFloat,
        dt: StepSizeFloat,
    ):
        x, p = unpack(X_), theta_
        if name == "epidemic":
            return pack(epidemic(**p, binomial=pypomp.random.fast_binomial).move(key, x))
        noise = jax.random.normal(key, x.shape)
        if name == "linear":
            return pack(jnp.asarray(MATRIX) @ x + p["q"] * noise)
        return pack(p["mu"] + p["rho"] * (x - p["mu"]) + p["sigma"] * noise)

    def dmeas(
        Y_: ObservationDict, X_: StateDict, theta_: ParamDict, covars: CovarDict, t: TimeFloat
    ):
        y = jnp.stack([Y_[column] for column in columns])
        return MODELS[name](**theta_).log_density(y, unpack(X_))

    times = np.arange(1.0, workload.num_steps + 1)
    struct = pypomp.Pomp(
        ys=pd.DataFrame(0.0, times, columns),
        theta=pypomp.PompParameters(PARAMETERS[name]),
        statenames=names,
        t0=0.0,
        rinit=rinit,
        rproc=rproc,
        dmeas=dmeas,
        nstep=1,
    ).to_struct()

    def log_likelihood(parameters, ys, key):
        own = struct._replace(ys=ys.reshape(len(ys), -1))
        theta = jnp.stack([parameters[name] for name in struct.param_names])[None]
        if workload.gradient:
            return -functional.mop(own, theta, workload.num_particles, 0.97, key[None]).sum()
        found = functional.pfilter(own, theta, workload.num_particles, key[None, None])
        return found["logLik"].sum()

    return log_likelihood
