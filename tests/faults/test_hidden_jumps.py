"""A derivative is right or refused, and the derivative of ordinary continuous code is right."""

import re
import warnings

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as nd
import pytest
from jax import lax
from jax.experimental.ode import odeint
from scipy import stats

import jaxpf
from jaxpf import distributions as dist
from jaxpf.gradients import Marginal
from tests import checks, exact
from tests.checks import KEY
from tests.models import variant

PF, SMALL = jaxpf.ParticleFilter(10_000), jaxpf.ParticleFilter(100)
LATE = np.array([np.nan, 1.2])
GRID = np.linspace(-12, 12, 240_001)


class Shifted(jaxpf.StateSpaceModel):
    theta: jax.Array = jaxpf.parameter(default=0.4)

    def initial(self, step):
        return dist.Normal(0.0, 1.0)

    def transition(self, x, step):
        return dist.Normal(x + self.theta, 1.0)

    def observation(self, x, step):
        return dist.Normal(x, 0.7)


def moving(fn, base=Shifted, **methods):
    return variant(base, transition=lambda s, x, step: fn(s.theta, x), **methods)


def simulating(fn, base=Shifted):
    return moving(lambda t, x: dist.Simulator(lambda key: fn(t, x, key)), base)


def observing(fn):
    return variant(Shifted, observation=lambda s, x, step: fn(s.theta, x))


def check(model, ys, truth, error=0.01, pf=PF):
    with warnings.catch_warnings(action="error"):
        checks.assert_close(checks.value_and_gradient(pf, model, ys), truth, error)


def refusal(model, ys, derivative=jax.grad, match="no consistent gradient"):
    with pytest.raises(ValueError, match=match) as caught:
        jax.eval_shape(derivative(lambda m: SMALL.log_likelihood(m, ys, key=KEY)), model)
    return str(caught.value)


def through(fn, y=1.2, sd=2**0.5):
    """The log-likelihood and its slope, for `y ~ N(fn(z), 0.7²)` and `z ~ N(theta, sd²)`."""

    def truth(theta):
        density = stats.norm.pdf(GRID, theta, sd) * stats.norm.pdf(y, fn(GRID), 0.7)
        return np.log(np.trapezoid(density, GRID))

    return exact.with_gradient(truth, 0.4)


@jax.jit
def solve(x, theta):
    return jnp.where(x > theta, 1.0, -1.0)


def is_largest(x, theta):
    u = jnp.stack([x, theta])
    return jnp.where((u == u.max())[0], 1.0, -1.0)


@pytest.mark.sampled(5)
@pytest.mark.parametrize(
    "side",
    [
        solve,
        is_largest,
        lambda x, t: 2.0 * jnp.argsort(jnp.stack([x, t]))[0] - 1,
        lambda x, t: 1e10 * jnp.where(x > t, 1e-10, -1e-10),
        lambda x, t: jnp.arctan2(x - t, -5.0),
        lambda x, t: jnp.searchsorted(jnp.stack([t, t + 1]), x) - 1.0,
        lambda x, t: lax.while_loop(lambda n: n + t < x, lambda n: n + 1, 0.0),
    ],
)
def test_a_comparison_in_disguise_is_refused_at_the_users_line(side):
    message = refusal(observing(lambda t, x: dist.Normal(side(x, t), 0.7)), [1.2])
    assert re.search(rf"`theta`.* at {re.escape(__file__)}:\d+.*check_gradient", message)


def test_a_bearing_that_may_cross_its_cut_earns_a_warning():
    model = variant(
        Shifted,
        initial=lambda s, step: dist.Normal(jnp.zeros(2)),
        observation=lambda s, x, step: dist.Normal(jnp.arctan2(x[0] - s.theta, x[1] - 5), 0.2),
    )
    with pytest.warns(RuntimeWarning, match="branch cut"):
        jax.eval_shape(jax.grad(lambda m: SMALL.log_likelihood(m, [3.0], key=KEY)), model)


class OwnShiftedExponential(nd.Distribution):
    """It calls its support the real line, and cuts its density off by hand."""

    support, pytree_data_fields = nd.constraints.real, ("low",)

    def __init__(self, low):
        self.low = low
        super().__init__()

    def sample(self, key, sample_shape=()):
        return self.low + jax.random.exponential(key)

    def log_prob(self, value):
        return jnp.where(value > self.low, self.low - value, -jnp.inf)


@pytest.mark.slow
@pytest.mark.parametrize(
    "law",
    [
        lambda low: dist.TransformedDistribution(
            dist.Exponential(1.0), nd.transforms.AffineTransform(low, 1.0)
        ),
        OwnShiftedExponential,
    ],
)
def test_a_support_that_moves_behind_a_transform(law):
    check(moving(lambda t, x: law(x + t)), np.array([0.3, 1.2]), [-2.2444, -0.0598], 0.005)


@pytest.mark.slow
def test_a_masked_transition():
    model = moving(lambda t, x: dist.Normal(x + t, 0.5).mask(False))
    check(model, LATE, through(lambda z: z, sd=1.25**0.5))


def test_a_partly_masked_start():
    model = variant(
        Shifted,
        initial=lambda s, step: (
            dist.Normal(s.theta * jnp.ones(2)).mask(jnp.array([True, False])).to_event(1)
        ),
        observation=lambda s, x, step: dist.Normal(x[1], 0.7),
        transition=lambda s, x, step: dist.Normal(x),
    )
    check(model, [1.2], through(lambda z: z, sd=1.0))


class Gated(Shifted):
    def transition(self, x, step):
        return dist.Normal(x + self.theta, step.input)

    def observation(self, x, step):
        return dist.Bernoulli(jnp.where(x > 0, 0.9, 0.1))


@pytest.mark.slow
def test_a_scale_that_is_zero_only_at_run_time():
    ys = np.array([np.nan, 1.0])
    slope = jax.jit(lambda inputs: jax.grad(PF.log_likelihood)(Gated(), ys, key=KEY, inputs=inputs))
    if jax.default_backend() == "cpu":
        with pytest.raises(Exception, match="noise is zero"):
            jax.block_until_ready(slope(np.zeros(2)))
    else:
        assert np.isnan(slope(np.zeros(2)).theta)
    exported = jax.export.export(slope, platforms=["cuda", "tpu"])(np.zeros(2))
    assert "callback" not in exported.mlir_module()
    truth = exact.with_gradient(lambda t: np.log(0.1 + 0.8 * stats.norm.cdf(t / 2**0.5)), 0.4)
    checks.assert_close(checks.value_and_gradient(PF, Gated(), ys, inputs=np.ones(2)), truth, 0.005)


class ManyGated(Gated):
    more: jax.Array = jaxpf.parameter(default=(0.0,) * 8)


@pytest.mark.parametrize("model", [Gated(), ManyGated()], ids=["forward", "reverse"])
@pytest.mark.long
def test_lost_noise_is_an_error_on_a_cpu_and_a_nan_elsewhere(model, monkeypatch):
    def slope(scale):
        ys, inputs = np.array([np.nan, 1.0]), np.full(2, scale)
        return float(jax.grad(SMALL.log_likelihood)(model, ys, key=KEY, inputs=inputs).theta)

    if jax.default_backend() == "cpu":
        with pytest.raises(Exception, match="noise is zero"):
            slope(0.0)
    monkeypatch.setattr(lax, "platform_dependent", lambda *xs, default, **_: default(*xs))
    jax.clear_caches()
    assert np.isnan(slope(0.0)) and np.isfinite(slope(1.0))
    jax.clear_caches()


class Far(Shifted):
    def initial(self, step):
        return dist.Normal(10.0, 1.0)


class FarWithScale(Far):
    scale: jax.Array = jaxpf.parameter(jaxpf.constraints.positive, default=1e-8, frozen=True)

    def transition(self, x, step):
        return dist.StudentT(5.0, x + self.theta, self.scale)


@pytest.mark.slow
@pytest.mark.parametrize("gradient", [None, Marginal()])
def test_noise_that_rounds_away(gradient):
    model, pf = (
        moving(lambda t, x: dist.Normal(x + t, 1e-8), Far),
        jaxpf.ParticleFilter(10_000, gradient=gradient),
    )
    check(model, LATE + 10, through(lambda z: z, sd=1.0), pf=pf)


@pytest.mark.long
def test_noise_of_another_family_that_rounds_away():
    check(FarWithScale(), LATE + 10, [*through(lambda z: z, sd=1.0), 0])
    held = jaxpf.ParticleFilter(100, gradient=Marginal())
    assert np.isnan(jax.grad(held.log_likelihood)(FarWithScale(), LATE + 10, key=KEY).theta)


@pytest.mark.long
def test_two_draws_with_one_key():
    def counts(t, x, first, second):
        pair = dist.Poisson(5 * t).sample(first), dist.Poisson(10 * t).sample(second)
        return jnp.where(x > 0, *pair).astype(float)

    def truth(t):
        n = np.arange(60)
        mass = (stats.poisson.pmf(n, 5 * t) + stats.poisson.pmf(n, 10 * t)) / 2
        return np.log(mass @ stats.norm.pdf(4, n, 0.7))

    ys = np.array([np.nan, 4])
    assert "own key" in refusal(simulating(lambda t, x, key: counts(t, x, key, key)), ys)
    apart = simulating(lambda t, x, key: counts(t, x, *jax.random.split(key)))
    check(apart, ys, exact.with_gradient(truth, 0.4), 0.02)


def summary_of_forecast(model, summarise):
    def ahead(model, key):
        state = PF.init(model, np.nan, key=key)
        return summarise(jaxpf.forecast(model, state, PF, horizon=1, key=key).states, model)[0]

    return checks.replicate(lambda key: checks.flat(jax.value_and_grad(ahead)(model, key)))


@pytest.mark.slow
def test_the_chance_of_a_forecast_event():
    found = summary_of_forecast(Shifted(), lambda s, m: s.expectation(lambda x: x > 1))
    checks.assert_close(
        found, exact.with_gradient(lambda t: stats.norm.sf(1, t, 2**0.5), 0.4), 0.003
    )


@pytest.mark.slow
def test_the_chance_that_a_clipped_state_is_above_its_bound():
    model = simulating(lambda t, x, key: jnp.maximum(x + t + jax.random.normal(key), 0))
    found = summary_of_forecast(model, lambda s, m: s.expectation(lambda x: x > 0))
    truth = exact.with_gradient(lambda t: stats.norm.sf(0, t, 2**0.5), 0.4)
    checks.assert_close(found, truth, 0.003)


@pytest.mark.slow
def test_a_threshold_that_a_summary_closes_over():
    with pytest.raises(ValueError, match="no consistent gradient"):
        summary_of_forecast(Shifted(), lambda s, m: s.expectation(lambda x: x > m.theta))
    with pytest.warns(RuntimeWarning, match="Use expectation"):
        summary_of_forecast(Shifted(), lambda s, m: s.map(lambda x: x > 1).mean())


def test_a_threshold_in_a_forecast():
    model = moving(lambda t, x: dist.Normal(t + jnp.where(x > 0, 1.0, -1.0)))
    state = SMALL.init(model, 0.3, key=KEY)
    with pytest.raises(ValueError, match="forecast has no consistent gradient"):
        jax.grad(lambda m: jaxpf.forecast(m, state, SMALL, horizon=2, key=KEY).states.mean()[1])(
            model
        )


def test_a_second_derivative_at_a_kink():
    model = observing(lambda t, x: dist.Laplace(x + t, 0.5))
    assert __file__ in refusal(model, [1.0], jax.hessian, "no consistent second derivative")
    refusal(
        simulating(lambda t, x, key: jax.nn.relu(x + t + jax.random.normal(key))),
        LATE,
        lambda fn: jax.jacrev(jax.jit(jax.grad(fn))),
        "no consistent second derivative",
    )


@pytest.mark.slow
def test_a_second_derivative_whose_kink_is_in_a_held_state():
    """The noise is small, so a first derivative follows the path."""
    model = moving(
        lambda t, x: dist.Normal(x + t, 0.15), observation=lambda s, x, step: dist.Laplace(x, 4.0)
    )

    def truth(theta):
        density = stats.norm.pdf(GRID, theta, np.hypot(1, 0.15)) * stats.laplace.pdf(1.2, GRID, 4)
        return np.log(np.trapezoid(density, GRID))

    pf = jaxpf.ParticleFilter(200_000)
    found = checks.replicate(
        lambda k: jax.hessian(pf.log_likelihood)(model, LATE, key=k).theta.theta, 256
    )
    checks.assert_close(found, (truth(0.41) - 2 * truth(0.4) + truth(0.39)) / 1e-4, 0.02)


@pytest.mark.slow
def test_gamma_noise():
    model = simulating(lambda t, x, key: x + dist.Gamma(1 / t**2, 1 / t**2).sample(key))
    check(model, LATE, [-1.1823, -0.2401], 0.005)


@pytest.mark.slow
@pytest.mark.sampled(2)
@pytest.mark.parametrize(
    ("fn", "plain"),
    [
        (lambda z: z * (z > 0), lambda z: np.maximum(z, 0)),
        (lambda z: lax.cond(z > 0, lambda: z, lambda: 0.0), lambda z: np.maximum(z, 0)),
        (lambda z: jnp.sign(z) * jnp.maximum(abs(z) - 1, 0), lambda z: z - np.clip(z, -1, 1)),
        (lambda z: jnp.abs(z % 4 - 2), lambda z: np.abs(z % 4 - 2)),
    ],
)
def test_continuous_code_that_branches(fn, plain):
    check(simulating(lambda t, x, key: fn(x + t + jax.random.normal(key))), LATE, through(plain))


class Wide(Shifted):
    unused: jax.Array = jaxpf.parameter(default_factory=lambda: jnp.zeros(7))


def by_diffrax(z):
    term = diffrax.ODETerm(lambda t, y, _: -0.5 * y)
    return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 1, 0.25, z).ys[0]


def by_traced_loop(z):
    turns = 2 + 0 * jnp.isnan(z).astype(int)
    return lax.fori_loop(0, turns, lambda _, y: y * np.exp(-0.25), z)


@pytest.mark.long
@pytest.mark.parametrize("base", [Shifted, Wide])
@pytest.mark.parametrize(
    "decay",
    [
        by_diffrax,
        by_traced_loop,
        lambda z: odeint(lambda y, t: -0.5 * y, z, jnp.arange(2.0), rtol=1e-5, atol=1e-5)[1],
    ],
)
def test_a_solver_whatever_the_number_of_parameters(decay, base):
    model = simulating(lambda t, x, key: decay(x + t + jax.random.normal(key)), base)
    found = checks.value_and_gradient(jaxpf.ParticleFilter(2000), model, LATE)
    checks.assert_close(found[:, :2], through(lambda z: z * np.exp(-0.5)), 0.01)


@pytest.mark.slow
def test_a_network():
    class Network(Shifted):
        net: eqx.nn.MLP = eqx.field(
            default_factory=lambda: eqx.nn.MLP("scalar", "scalar", 4, 1, key=KEY)
        )

    model = variant(
        Network,
        transition=lambda s, x, step: dist.Simulator(
            lambda key: s.net(x + s.theta + jax.random.normal(key))
        ),
    )
    truth = through(lambda z: np.asarray(jax.vmap(model.net)(z)))
    checks.assert_close(checks.value_and_gradient(PF, model, LATE)[:, :2], truth, 0.005)
