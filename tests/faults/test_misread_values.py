"""A NaN input is never a number in silence, and a failure names its cause."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxpf
from jaxpf import distributions as dist
from tests import checks, exact
from tests.checks import KEY
from tests.models import LOG_LIKELIHOOD, SMOOTHED, YS, M, variant

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

KALMAN, PF = jaxpf.KalmanFilter(), jaxpf.ParticleFilter(20)
GAP = np.array([1.0, np.nan, 1.0])
TABLE = np.array([0.0, 1.0], np.float32)


def shifted(shift):
    return variant(transition=lambda s, x, step: dist.Normal(s.a * x + shift(step.input), s.q))


def in_substeps(self, x, step):
    def substep(x, key):
        return x + jnp.where(x + step.input > 0, 1, 0) + jax.random.normal(key), None

    return dist.Simulator(lambda key: lax.scan(substep, x, jax.random.split(key, 2))[0])


SWITCHED = shifted(lambda u: jnp.where(u > 0, 1.0, 0.0))
MISREADING = {
    "where": SWITCHED,
    "index": shifted(lambda u: jnp.asarray(TABLE)[u.astype(int)]),
    "cond": shifted(lambda u: lax.cond(jnp.exp(u) == 1, lambda: 0.0, lambda: 1.0)),
    "truth": shifted(lambda u: jnp.where(u, 1.0, 0.0)),
    "bins": shifted(lambda u: jnp.digitize(u, TABLE)),
    "substeps": variant(transition=in_substeps),
    "observation": variant(
        transition=lambda s, x, step: dist.Normal(x),
        observation=lambda s, x, step: dist.Poisson(1.0 + (x > step.input)),
    ),
}


def misread(name):
    return pytest.warns(RuntimeWarning, match=rf"`{name}` holds NaN.*jnp.isnan")


@pytest.mark.parametrize("name", MISREADING)
def test_a_nan_input_that_is_taken_for_a_number(name):
    with misread(r"inputs\[1\]"):
        PF.log_likelihood(MISREADING[name], YS, key=KEY, inputs=GAP)


@pytest.mark.parametrize("pf, ys", [(PF, YS), (KALMAN, YS.astype(int))])
def test_where_nothing_can_warn_the_run_fails(pf, ys):
    run = jax.jit(jax.vmap(lambda u: pf.log_likelihood(SWITCHED, ys, key=KEY, inputs=u)))
    found = run(np.array([GAP, [np.nan, 1, 1], [1, 1, 1]]))
    assert not np.isfinite(found[0]) and np.isfinite(found[1]) and found[1] == found[2]


@pytest.mark.parametrize("kind", [np.array, list, jnp.array])
def test_inputs_that_jit_closes_over_are_searched_only_if_they_hold_nan(kind):
    def traced(inputs):
        return jax.jit(lambda m: KALMAN.log_likelihood(m, YS, inputs=inputs)).trace(SWITCHED)

    assert "_in_series" not in str(traced(kind([1.0, 1.0, 1.0])).jaxpr)
    with_gap = traced(kind(GAP.tolist()))
    assert "_in_series" in str(with_gap.jaxpr)
    assert not np.isfinite(with_gap.lower().compile()(SWITCHED))


@pytest.mark.slow
def test_a_gamma_draw_passes_nan_on():
    def run(use):
        def transition(self, x, step):
            return dist.Simulator(lambda key: x + use(dist.Gamma(step.input).sample(key)))

        return PF.log_likelihood(variant(transition=transition), YS, key=KEY, inputs=GAP)

    with pytest.warns(RuntimeWarning, match="failed at step 1"):
        run(lambda draw: draw)
    with misread(r"inputs\[1\]"):
        run(lambda draw: draw > 1)


@pytest.mark.slow
def test_every_other_verb():
    state = KALMAN.init(SWITCHED, 1.0, input=np.nan)
    with misread("input"):
        KALMAN.step(SWITCHED, state, 2.0, input=np.nan)
    with misread(r"inputs\[1\]"):
        jaxpf.simulate(SWITCHED, 3, key=KEY, inputs=GAP)
    with misread(r"inputs\[1\]"):
        jax.grad(KALMAN.log_likelihood)(SWITCHED, YS, inputs=GAP)

    def ahead(inputs):
        return jaxpf.forecast(SWITCHED, state, KALMAN, horizon=3, future_inputs=inputs).states

    with misread(r"future_inputs\[1\]"):
        ahead(GAP)
    assert np.isnan(jax.jit(ahead)(GAP).mean()).tolist() == [False, True, True]


@pytest.mark.parametrize(
    "shift",
    [
        lambda u: jnp.where(jnp.isnan(u), 0, jnp.where(u > 5, 1.0, 0.0)),
        lambda u: 1.0 * (jnp.nan_to_num(u) > 5),
        lambda u: 1.0 * (jnp.isfinite(u) & (u > 5)),
        lambda u: lax.cond(jnp.isnan(u), lambda: 0.0, lambda: 1.0 * (u > 5)),
        lambda u: jnp.where(u[None][0] != u[None][0], 0.0, 1.0 * (u > 5)),
        lambda u: jnp.fmin(u, 0.0),
    ],
)
def test_a_model_that_tests_for_nan(shift):
    checks.assert_same(KALMAN.log_likelihood(shifted(shift), YS, inputs=GAP), LOG_LIKELIHOOD)


@pytest.mark.slow
def test_a_nan_that_is_never_needed():
    model = shifted(lambda u: jnp.where(u[0] > 5, jnp.where(u[1] > 0, 1.0, 2.0), 0.0))
    inputs = np.c_[[np.nan, 1, 1, np.nan], np.full(4, np.nan)]
    found = KALMAN.log_likelihood(model, np.r_[YS, np.nan], inputs=inputs)
    checks.assert_same(found, LOG_LIKELIHOOD)

    pairs = np.c_[YS, [1, np.nan, 2]]
    sensors = variant(
        transition=lambda s, x, step: dist.Normal(s.a * x, s.q),
        observation=lambda s, x, step: dist.Normal(x, jnp.where(step.input > 0, 1.0, 2.0)),
    )
    truth = exact.smoothed(pairs, 0.5, 1.0, np.ones((2, 1)), np.eye(2), 1.0)[0]
    checks.assert_same(KALMAN.log_likelihood(sensors, pairs, inputs=pairs), truth)


COUNTED = variant(observation=lambda s, x, step: dist.Poisson(jnp.exp(x)))


@pytest.mark.slow
@pytest.mark.parametrize("count", [2.5, -1.0])
def test_an_impossible_count_is_named(count):
    cause = rf"step 1.*holds {count:g}, but Variant.observation describes counts"
    with pytest.warns(RuntimeWarning, match=cause):
        assert PF.log_likelihood(COUNTED, [1, count, 2], key=KEY) == -np.inf
    with pytest.warns(RuntimeWarning, match=cause):
        PF.step(COUNTED, PF.init(COUNTED, 1.0, key=KEY), count)


def test_an_impossible_count_in_one_part():
    model = variant(
        observation=lambda s, x, step: {"size": dist.Normal(x), "cases": dist.Geometric(0.5)}
    )
    with pytest.warns(RuntimeWarning, match=r"holds -99, but Variant.observation\['cases'\]"):
        PF.log_likelihood(model, {"size": [-0.5], "cases": [-99]}, key=KEY)


@pytest.mark.slow
def test_a_forecast_that_overflows_says_so():
    model = variant(observation=lambda s, x, step: dist.Poisson(1e3 ** (step.t + 1.0)))
    with pytest.warns(RuntimeWarning, match="index 2 .*overflows int32.*x64"):
        ahead = jaxpf.forecast(model, [1000], PF, key=KEY, horizon=3)
    assert np.isfinite(ahead.observations.mean()[:2]).all()


class OnlyDensity:
    def __init__(self, x):
        self.x = x

    def log_prob(self, y):
        return dist.Normal(self.x).log_prob(y)


@pytest.mark.slow
@pytest.mark.parametrize("memory", [0, 1])
def test_a_forecast_of_the_states_alone(memory):
    model = variant(observation=lambda s, x, step: OnlyDensity(x), observation_memory=memory)

    def means(key):
        ahead = jaxpf.forecast(model, YS, jaxpf.ParticleFilter(2000), key=key, horizon=2)
        assert ahead.observations is None
        return ahead.states.mean()

    checks.assert_close(checks.replicate(means), SMOOTHED[-1] * np.array([0.5, 0.25]), 0.01)


def test_states_that_need_the_observations_cannot_go_alone():
    class Feedback(M):
        observation_memory = 1

        def transition(self, x, step):
            return dist.Normal(step.past_observations[0])

        def observation(self, x, step):
            return OnlyDensity(x)

    with pytest.raises(TypeError, match="reads past observations"):
        jaxpf.forecast(Feedback(), YS, PF, key=KEY, horizon=2)
