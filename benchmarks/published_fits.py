"""`fit` on the published models, from starts 15% off, with its defaults."""

import dataclasses
import time
from unittest import mock

import equinox as eqx
import jax
import numpy as np
import pypomp

import jaxpf
from benchmarks import published_data, timing
from benchmarks.published_models import MeaslesByPath
from benchmarks.race.published import with_pypomp
from jaxpf._model import parameters
from jaxpf.inference.fit import _scoring

# King and others fixed these. Two are on an edge.
DACCA_FIXED = ["mild_waning", "severe", "mortality", "mixing"]
# He and others fixed the death rate. The last two are on an edge in some towns.
MEASLES_FIXED = ["mu", "alpha", "cohort"]
LEVEL, NUM_PARTICLES = -3750, 1000
TWISTED = jaxpf.TwistedFilter(250)
# With neither a twist nor more particles.
PLAIN = {"max_particles": NUM_PARTICLES}


def displaced(model, fixed, seed=0):
    """Each free number is 15% too large or too small, and a probability stays under 1."""
    rng = np.random.default_rng(seed)

    def move(d, x):
        if d.frozen or d.name in fixed:
            return x
        x = x * (1 + 0.15 * rng.choice([-1, 1], x.shape)).astype(x.dtype)
        return x.clip(max=0.95) if d.constraint is jaxpf.constraints.unit_interval else x

    return parameters.map_declared(move, model)


def dacca(months):
    published, ys, timeline = published_data.dacca()
    # Nobody starts with a mild infection, which is an edge too: start just inside.
    inside = eqx.tree_at(lambda m: m.shares, published, published.shares.clip(min=1e-7))
    return published, displaced(inside, DACCA_FIXED), ys[:months], timeline[:months]


def log_likelihood(model, ys, inputs, size=10_000, runs=4):
    pf, keys = jaxpf.ParticleFilter(size), jax.random.split(jax.random.key(99), runs)
    values = np.array([pf.log_likelihood(model, ys, key=key, inputs=inputs) for key in keys])
    return float(np.logaddexp.reduce(values) - np.log(runs))


def timed_fit(start, ys, inputs, pf=None, **settings):
    jax.clear_caches()
    started, pf = time.perf_counter(), pf or jaxpf.ParticleFilter(NUM_PARTICLES)
    fitted = jaxpf.fit(start, ys, pf, key=jax.random.key(0), inputs=inputs, **settings)
    print(fitted.summary(), flush=True)
    return fitted, time.perf_counter() - started


def row(name, published, start, ys, inputs, fixed, pf=None):
    fitted, seconds = timed_fit(start, ys, inputs, pf, frozen=fixed)
    values = [f"{log_likelihood(m, ys, inputs):.1f}" for m in (start, published, fitted.model)]
    verdict = "yes" if fitted.converged else "no"
    size = f"{int(fitted.num_particles):,}" + ", twisted" * (fitted._gain is not None)
    return [name, *values, verdict, size, f"{seconds:.0f}"], seconds


def pypomp_seconds(months):
    """Of one run of its filter, whose cost is the same in every month."""
    call = with_pypomp(pypomp.models.dacca(), gradient=False)
    return timing.alternate({"pypomp": call}, 11)["pypomp"] * months / 600


def in_pypomp(model):
    names = {"gamma": "recovery", "epsilon": "waning", "rho": "mild_waning", "m": "fatality"}
    names |= {"delta": "mortality", "c": "severe", "alpha": "mixing", "beta_trend": "trend"}
    theta = {theirs: getattr(model, ours) for theirs, ours in names.items()}
    theta |= {"sigma": model.sigma, "tau": model.tau}
    theta |= {f"bs{i + 1}": x for i, x in enumerate(model.log_beta)}
    theta |= {f"omegas{i + 1}": x for i, x in enumerate(model.log_omega)}
    theta |= dict(zip(["S_0", "I_0", "Y_0", "R1_0", "R2_0", "R3_0"], model.shares, strict=True))
    return {name: float(x) for name, x in theta.items()}


def pypomp_fit(start, limit):
    """IF2 and then MOP gradient steps, as Tan, Hooker and Ionides (2024) advise.

    Returns its best log-likelihood, and the seconds until that reached the level or the limit.
    """
    source, theta = pypomp.models.dacca(), in_pypomp(start)
    source.theta, source.fresh_key = pypomp.PompParameters(theta), jax.random.key(0)
    free = {name: float(name not in ("rho", "c", "delta", "alpha")) for name in theta}
    first = [name for name in theta if name.endswith("_0")]
    walk = pypomp.RWSigma({name: 0.02 * x for name, x in free.items()}, first)
    rates = pypomp.LearningRate({name: 0.02 * x for name, x in free.items()})
    seconds = timing.seconds(lambda: source.mif(NUM_PARTICLES, 40, walk.geometric_cooling(0.5)))
    best = -np.inf
    while best < LEVEL and seconds < limit:
        seconds += timing.seconds(
            lambda: source.train(NUM_PARTICLES, 50, rates.cosine_decay(0.1, 50))
        )
        source.pfilter(J=10_000, reps=4)
        values = np.ravel(source.results_history[-1].logLiks)
        best = max(best, np.logaddexp.reduce(values) - np.log(len(values)))
        print(f"pypomp: {best:.1f} after {seconds:.0f} s", flush=True)
    return best, seconds


HEADER = ["model", "start", "published", "fitted", "converged", "final N", "seconds"]


def short_dacca():
    cells, seconds = row("Dacca, 150 months", *dacca(150), DACCA_FIXED)
    runs = seconds / pypomp_seconds(150)
    return f"{timing.table(HEADER, [cells])}\n\nThat is {runs:,.0f} runs of pypomp's filter."


def whole_dacca():
    cells, _ = row("Dacca, 600 months", *dacca(600), DACCA_FIXED, TWISTED)
    return timing.table(HEADER, [cells])


def dacca_race():
    """Both stop at the level. Neither pays for the runs that show it has been reached."""
    _, start, ys, timeline = dacca(600)
    advance, pauses, values = _scoring.advance, [], []

    def watched(loop, objective, choice, state):
        started = time.perf_counter()
        values.append(log_likelihood(objective.space.model_at(state.point), ys, timeline))
        pauses.append(time.perf_counter() - started)
        if values[-1] >= LEVEL:
            raise KeyboardInterrupt
        return advance(loop, objective, choice, state)

    with mock.patch.object(_scoring, "advance", watched):
        seconds = timed_fit(start, ys, timeline, frozen=DACCA_FIXED, **PLAIN)[1] - sum(pauses)
    best, theirs = pypomp_fit(start, limit=5 * seconds)
    return (
        f"On the way to {LEVEL} on all 600 months, `fit` is at {values[-1]:.1f} after "
        f"{seconds:.0f} s. pypomp is at {best:.1f} after {theirs:.0f} s."
    )


def measles(town):
    """With the gradient that follows large counts, as the manual advises."""
    plain, ys, timeline = published_data.measles(town)
    values = (getattr(plain, field.name) for field in dataclasses.fields(plain))
    return MeaslesByPath(*values), ys, timeline


def london():
    published, ys, timeline = measles("London")
    start = displaced(published, MEASLES_FIXED)
    cells, _ = row("London", published, start, ys, timeline, MEASLES_FIXED, TWISTED)
    return timing.table(HEADER, [cells])


def panel(towns=("London", "Birmingham", "Liverpool", "Manchester"), weeks=52):
    """What is shared starts from London's values."""
    models, series, timelines = zip(*map(measles, towns), strict=True)
    ys, inputs = jaxpf.pad([y[:weeks] for y in series], inputs=[t[:weeks] for t in timelines])
    shared = ["sigma", "gamma", "mu", "iota", "sigmaSE", "psi"]
    own = [d.name for d, _ in parameters.declared(models[0]) if d.name not in shared]
    start = eqx.tree_at(
        lambda m: [getattr(m, name) for name in own],
        models[0],
        [jax.numpy.stack([getattr(m, name) for m in models]) for name in own],
    )
    fitted, seconds = timed_fit(
        displaced(start, MEASLES_FIXED),
        ys,
        inputs,
        frozen=MEASLES_FIXED,
        batched=True,
        per_dataset=own,
        **PLAIN,
    )
    published = sum(
        log_likelihood(m, y[:weeks], t[:weeks])
        for m, y, t in zip(models, series, timelines, strict=True)
    )
    return (
        f"{len(towns)} towns over {weeks} weeks, sharing five of eight parameters, reach "
        f"{fitted.log_likelihood:.1f} in {seconds:.0f} s. Their separate published parameters give "
        f"{published:.1f}. {fitted.verdict}"
    )
