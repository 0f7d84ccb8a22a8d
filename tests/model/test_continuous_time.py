"""Models in continuous time, through every verb, against the exact law of their Euler scheme."""

import itertools
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxpf
from jaxpf import constraints
from jaxpf import distributions as dist
from tests import checks, exact, models
from tests.checks import KEY

PF = jaxpf.ParticleFilter(5000)
START, MAX_DT = 1950.0, 0.25
TIMES = {
    "even": START + np.array([0.5, 1, 1.5, 2]),
    "uneven": START + np.array([0, 0.3, 1, 3.4]),
}
YS = np.array([0.1, np.nan, 0.9, 1.5])


class Reservoir(jaxpf.ContinuousTimeModel):
    """An Ornstein-Uhlenbeck level that rain drives, and its outflow since the last reading."""

    rate: jax.Array = jaxpf.parameter(constraints.positive, default=0.8)
    sigma: jax.Array = jaxpf.parameter(constraints.positive, default=0.6)
    counters = ("outflow",)

    def start(self, sub):
        return {"level": dist.Normal(sub.covariates["rain"], self.sigma), "outflow": 5.0}

    def substep(self, x, sub, key):
        drift = self.rate * (sub.covariates["rain"] - x["level"])
        level = x["level"] + drift * sub.dt + self.sigma * jnp.sqrt(sub.dt) * jax.random.normal(key)
        return {"level": level, "outflow": x["outflow"] + x["level"] * sub.dt}

    def observation(self, x, step):
        return dist.Normal(x["outflow"] + 0.1 * step.input.covariates["rain"], 0.5)


def timeline(times):
    rain = {"rain": [1.0, 0.0, 2.0]}
    knots = START + np.array([0, 1, 4])
    return jaxpf.Timeline(times, start=START, max_dt=MAX_DT, covariates=rain, covariate_times=knots)


def joint_law(times, rate=0.8, sigma=0.6):
    """The means and covariance of the observations, each a linear function of the noise."""

    def rain(t):
        return np.interp(t - START, [0, 1, 4], [1, 0, 2])

    basis = iter(np.eye(40))
    one = next(basis)
    level, rows = rain(START) * one + sigma * next(basis), []
    for begin, end in itertools.pairwise([START, *times]):
        size, outflow = int(np.ceil((end - begin) / MAX_DT - 1e-9)), 0
        for t in np.linspace(begin, end, size + 1)[:-1]:
            dt = (end - begin) / size
            outflow = outflow + level * dt
            level = level + rate * (rain(t) * one - level) * dt + sigma * dt**0.5 * next(basis)
        rows.append(outflow + 0.1 * rain(end) * one)
    rows = np.array(rows)
    return rows[:, 0], rows[:, 1:] @ rows[:, 1:].T + 0.25 * np.eye(len(rows))


def log_likelihood(times, ys, *parameters):
    (mean, covariance), seen = joint_law(times, *parameters), ~np.isnan(ys)
    return stats.multivariate_normal(mean[seen], covariance[seen][:, seen]).logpdf(ys[seen])


def expected(times, ys):
    """Of each observation's signal, given those that are not NaN."""
    (mean, covariance), seen = joint_law(times), ~np.isnan(ys)
    cross = (covariance - 0.25 * np.eye(len(ys)))[:, seen]
    return mean + cross @ np.linalg.solve(covariance[seen][:, seen], (ys - mean)[seen])


@pytest.mark.long
@pytest.mark.parametrize("name", TIMES)
def test_the_value_and_the_gradient(name):
    found = checks.value_and_gradient(PF, Reservoir(), YS, inputs=timeline(TIMES[name]))
    truth = exact.with_gradient(lambda *p: log_likelihood(TIMES[name], YS, *p), 0.8, 0.6)
    checks.assert_close(found, truth, 0.01)


def test_simulate():
    line = timeline(TIMES["uneven"])
    ys = checks.replicate(lambda key: jaxpf.simulate(Reservoir(), 4, key=key, inputs=line)[1], 4000)
    mean, covariance = joint_law(TIMES["uneven"])
    checks.assert_close(ys, mean, 0.03)
    checks.assert_close((ys - mean) ** 2, np.diag(covariance), 0.05)


@pytest.mark.long
def test_smooth_and_forecast():
    line, ys = timeline(TIMES["uneven"]), np.array([0.1, 0.7, 0.2, np.nan])

    def signals(key):
        past = jaxpf.smooth(Reservoir(), ys[:3], PF, key=key, inputs=line[:3]).mean()["outflow"]
        ahead = jaxpf.forecast(
            Reservoir(), ys[:3], PF, key=key, inputs=line[:3], horizon=1, future_inputs=line[3:]
        )
        return jnp.append(past + 0.1 * line.covariates["rain"][:3], ahead.observations.mean())

    checks.assert_close(checks.replicate(signals), expected(TIMES["uneven"], ys), 0.005)


@pytest.mark.slow
def test_step_by_step_is_the_whole_run():
    line = timeline(TIMES["uneven"])
    state = PF.init(Reservoir(), YS[0], key=KEY, input=line[0])
    for t in range(1, 4):
        state = PF.step(Reservoir(), state, YS[t], input=line[t])
    checks.assert_same(
        state.log_likelihood, PF.log_likelihood(Reservoir(), YS, key=KEY, inputs=line)
    )


@pytest.mark.slow
def test_a_padded_batch_with_times_of_its_own_in_reverse_mode():
    cases = [(TIMES["even"][:3], YS[:3]), (TIMES["uneven"], YS)]
    ys, lines = jaxpf.pad([ys for _, ys in cases], inputs=[timeline(times) for times, _ in cases])

    def total(model, key):
        def one(ys, line, key):
            return PF.run(model, ys, key=key, inputs=line).log_likelihood

        return jax.vmap(one)(ys, lines, jax.random.split(key)).sum()

    found = checks.replicate(lambda key: checks.flat(jax.value_and_grad(total)(Reservoir(), key)))
    truth = exact.with_gradient(
        lambda *p: sum(log_likelihood(*case, *p) for case in cases), 0.8, 0.6
    )
    checks.assert_close(found, truth, 0.015)


class Tally(NamedTuple):
    total: jax.Array
    recent: jax.Array


@pytest.mark.sampled(1)
@pytest.mark.parametrize(("make", "counters"), [(Tally, "recent"), (lambda *x: jnp.array(x), (1,))])
@pytest.mark.slow
def test_a_count_process_whose_counter_restarts_at_a_missing_observation(make, counters):
    class Arrivals(jaxpf.ContinuousTimeModel):
        rate: jax.Array = jaxpf.parameter(constraints.positive, default=2.0)

        def start(self, sub):
            return make(0, 0)

        def substep(self, x, sub, key):
            new = dist.Poisson(self.rate * sub.dt).sample(key)
            return make(x[0] + new, x[1] + new)

        def observation(self, x, step):
            return dist.Binomial(x[1], 0.5)

    Arrivals.counters = counters
    line, ys = jaxpf.Timeline([1, 1.5, 4], start=0, max_dt=0.4), np.array([2, np.nan, 1])
    found = checks.value_and_gradient(PF, Arrivals(), ys, inputs=line)
    truth = exact.with_gradient(
        lambda rate: stats.poisson.logpmf([2, 1], rate * np.array([0.5, 1.25])).sum(), 2.0
    )
    checks.assert_close(found, truth, 0.01)


def test_a_substep_sees_the_time_and_the_past():
    class Clock(jaxpf.ContinuousTimeModel):
        state_memory = 2

        def start(self, sub):
            return sub.time

        def substep(self, x, sub, key):
            return sub.time + sub.dt + 10 * sub.step.past_states[1]

        def observation(self, x, step):
            return dist.Normal(x)

    line = jaxpf.Timeline([2, 3, 5], start=1, max_dt=0.5)
    checks.assert_same(
        PF.run(Clock(), np.full(3, np.nan), key=KEY, inputs=line).mean(), np.array([2, 3, 25.0])
    )


@pytest.mark.parametrize(
    ("change", "inputs", "cause"),
    [
        ({}, None, "needs its times"),
        ({"counters": ("deaths",)}, timeline(TIMES["even"]), "Variant.counters names 'deaths'"),
        (
            {"substep": lambda s, x, sub, key: x["level"]},
            timeline(TIMES["even"]),
            "Variant.substep turns",
        ),
    ],
)
def test_a_mistake_is_named(change, inputs, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        PF.log_likelihood(models.variant(Reservoir, **change), YS, key=KEY, inputs=inputs)


def solved(field, x):
    control = diffrax.PIDController(rtol=1e-5, atol=1e-6)
    term = diffrax.ODETerm(lambda t, y, _: field(y))
    return diffrax.diffeqsolve(
        term, diffrax.Tsit5(), 0, 1, 0.25, x, stepsize_controller=control
    ).ys[-1]


@pytest.mark.long
@pytest.mark.parametrize(
    "law",
    [dist.Normal, lambda mean, q: dist.Simulator(lambda key: mean + q * jax.random.normal(key))],
)
def test_a_diffrax_solve_has_its_gradient(law):
    model = models.variant(
        transition=lambda s, x, step: law(solved(lambda y: jnp.log(s.a) * y, x), s.q)
    )
    checks.assert_close(
        checks.value_and_gradient(PF, model, models.YS), models.VALUE_AND_GRADIENT, 0.02
    )


@pytest.mark.slow
def test_a_jump_in_a_solved_field_is_still_refused():
    def transition(s, x, step):
        return dist.Normal(solved(lambda y: jnp.where(y > s.a, 1.0, -2.0), x), s.q)

    with pytest.raises(ValueError, match="no consistent gradient"):
        jax.eval_shape(
            jax.grad(lambda m: PF.log_likelihood(m, models.YS, key=KEY)),
            models.variant(transition=transition),
        )
