"""The block filter against its own limit, which for a linear model is a Kalman recursion."""

import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxpf
from jaxpf import distributions as dist
from jaxpf._model.partition import Partition
from jaxpf.gradients import Pathwise
from tests import checks, exact
from tests.checks import KEY
from tests.filters.block import lattice
from tests.filters.block.lattice import Ring, SimulatedRing
from tests.filters.block.uncoupled import Counts, Lagged, counts_exactly, lagged_exactly

POINT, LEVEL, SINGLE = (0.4, 0.28, 0.6, 0.9), np.zeros(5), [[u] for u in range(5)]
YS = lattice.data(0.3, 0.33, 1.0, 0.7, LEVEL, 8)
YS[2, 1] = YS[4] = YS[5, 3:] = np.nan
MODEL, PF = Ring(*POINT, LEVEL), jaxpf.BlockFilter(4000)


@pytest.mark.parametrize("blocks", [SINGLE, [[4, 0], [2], [1, 3]]])
def test_increments_and_means(blocks):
    pf = jaxpf.BlockFilter(20_000, blocks=blocks)

    def estimate(key):
        result = pf.run(MODEL, YS, key=key)
        return jnp.append(result.block_increments[-3:], result.mean()[-1]), result.log_likelihood

    found, values = checks.replicate(estimate, 32)
    increments, means = lattice.limit(YS, blocks, *POINT)
    checks.assert_close(found, np.append(increments[-3:], means[-1]), 0.01)
    checks.assert_close(values, increments.sum(), 0.03)


@pytest.mark.sampled(2)
@pytest.mark.parametrize(
    ("kind", "gradient", "frozen"),
    [
        (Ring, None, False),
        (Ring, Pathwise(), True),
        (Ring, None, True),
        (SimulatedRing, None, False),
    ],
)
def test_the_gradient_follows_the_coupling(kind, gradient, frozen):
    """With the level frozen there are few enough parameters for forward mode."""
    pf = jaxpf.BlockFilter(8000, gradient=gradient)

    def estimate(key):
        def value(point, level):
            return pf.log_likelihood(kind(*point, level), YS, key=key)

        found = jax.grad(value, 0 if frozen else (0, 1))(jnp.array(POINT), jnp.zeros(5))
        return checks.flat(found)[:4]

    expected = exact.with_gradient(lambda *p: lattice.limit(YS, SINGLE, *p)[0].sum(), *POINT)[1:]
    checks.assert_close(checks.replicate(estimate), expected, 0.12)


@pytest.mark.slow
def test_the_gradients_variance_grows_like_the_units():
    def variance(size):
        model, ys = Ring(*POINT, np.zeros(size)), lattice.data(*POINT, np.zeros(size), 20)
        found = checks.value_and_gradient(jaxpf.BlockFilter(200), model, ys, 100)
        return np.var(found[:, 1:5], axis=0).sum() / size

    # Growth like the square would give 8.
    assert variance(160) < 2 * variance(20)


@pytest.mark.slow
def test_counts_in_continuous_time_with_particles_that_die():
    ys, rates = np.array([[1, 3, 0], [2, np.nan, 0], [0, 5, 1], [1, 2, 2.0]]), (1.0, 3.0, 0.5)
    timeline = jaxpf.Timeline([1, 2, 3, 4], start=0, max_dt=0.5)
    found = checks.value_and_gradient(PF, Counts(np.array(rates)), ys, inputs=timeline)
    expected = exact.with_gradient(lambda *p: sum(map(counts_exactly, ys.T, p)), *rates)
    checks.assert_close(found, expected, 0.03)


@pytest.mark.slow
def test_memory_and_vectors_in_a_padded_batch():
    ys = np.random.default_rng(0).normal(0, 1.5, (5, 3, 2))
    ys[1, 0, 1] = np.nan
    batch = jaxpf.pad([{"y": ys}, {"y": ys[:3]}])

    def total(model, key):
        each = jax.vmap(lambda ys, key: PF.log_likelihood(model, ys, key=key))
        return each(batch, jax.random.split(key)).sum()

    def truth(a):
        return lagged_exactly(ys, a) + lagged_exactly(ys[:3], a)

    found = checks.replicate(lambda key: checks.flat(jax.value_and_grad(total)(Lagged(), key)))
    checks.assert_close(found, exact.with_gradient(truth, 0.7), 0.06)


@pytest.mark.slow
def test_a_fixed_lag_and_a_forecast_of_uncoupled_units():
    model, method = Ring(0.8, 0.0, 0.6, 0.9, LEVEL), jaxpf.smoothing.FixedLag(2)

    def estimate(key):
        smoothed = jaxpf.smooth(model, YS, PF, key=key, method=method).mean()[1]
        return jnp.append(
            smoothed, jaxpf.forecast(model, YS, PF, key=key, horizon=2).states.mean()[1]
        )

    early, late = (
        [exact.autoregression(y, 0.8, 0.6, 0.9).means for y in ys.T] for ys in (YS[:4], YS)
    )
    expected = np.append(np.array(early)[:, 1], 0.64 * np.array(late)[:, -1])
    checks.assert_close(checks.replicate(estimate), expected, 0.01)


@pytest.mark.slow
def test_the_gradient_of_a_filtered_mean():
    def estimate(key):
        return jax.grad(lambda r: PF.run(Ring(*POINT[:3], r, LEVEL), YS, key=key).mean()[3, 0])(0.9)

    expected = exact.with_gradient(lambda r: lattice.limit(YS, SINGLE, *POINT[:3], r)[1][3, 0], 0.9)
    checks.assert_close(checks.replicate(estimate), expected[1], 0.02)


@pytest.mark.slow
def test_it_goes_on_from_a_saved_state(tmp_path):
    pf = jaxpf.BlockFilter(50, block_size=2)
    whole, first = pf.run(MODEL, YS, key=KEY), pf.init(MODEL, YS[0], key=KEY)
    eqx.tree_serialise_leaves(tmp_path / "state", pf.step(MODEL, first, YS[1]))
    state = pickle.loads(pickle.dumps(eqx.tree_deserialise_leaves(tmp_path / "state", first)))
    checks.assert_same(pf.run(MODEL, YS[2:], state=state).mean(), whole.mean()[2:])
    checks.assert_same(pickle.loads(pickle.dumps(whole)).block_ess.min(axis=1), whole.ess)
    moved = state.with_particles(state.filtered.particles + 1)
    checks.assert_same(moved.filtered.mean(), state.filtered.mean() + 1)
    with pytest.raises(ValueError, match="other blocks"):
        jaxpf.BlockFilter(50).step(MODEL, state, YS[2])


@pytest.mark.slow
def test_the_online_score():
    def estimate(key):
        state = PF.init(MODEL, YS[0], key=key, score=True)
        for y in YS[1:4]:
            state = PF.step(MODEL, state, y)
        return state.score.r

    expected = exact.with_gradient(
        lambda r: lattice.limit(YS, SINGLE, *POINT[:3], r)[0][3].sum(), 0.9
    )
    checks.assert_close(checks.replicate(estimate), expected[1], 0.05)


def changed(**methods):
    return type("Changed", (Ring,), methods)(*POINT, LEVEL)


@pytest.mark.parametrize(
    ("model", "options", "cause"),
    [
        (MODEL, {"blocks": [[0, 1], [2, 4]]}, "misses unit 3"),
        (MODEL, {"blocks": [[0, 1, 2], [2, 3, 4]]}, "repeats unit 2"),
        (MODEL, {"blocks": [[0, 1, 2], [3, 4, 5]]}, "names unit 5"),
        (MODEL, {"blocks": [0, 0, 1, 1, 2]}, "must list"),
        (MODEL, {"blocks": SINGLE, "block_size": 1}, "not both"),
        (MODEL, {"block_size": 0}, "block_size"),
        (
            changed(
                initial=lambda *_: {"x": dist.Normal(LEVEL, 1.0), "trend": dist.Normal(0.0, 1.0)},
                transition=lambda _, x, step: jax.tree.map(dist.Normal, x),
                observation=lambda _, x, step: dist.Normal(x["x"], 1.0),
            ),
            {},
            r"the state\['trend'\] has the shape \(\)",
        ),
        (
            changed(observation=lambda _, x, step: dist.MultivariateNormal(x, jnp.eye(5) + 0.1)),
            {},
            "Changed.observation is a MultivariateNormal that does not factor",
        ),
        (
            changed(observation=lambda _, x, step: dist.Normal(x.at[3].add(x[0]), 1.0)),
            {},
            r"the block \[3\] reads the state of another",
        ),
    ],
)
def test_errors_name_their_cause(model, options, cause):
    with pytest.raises(ValueError, match=cause):
        jaxpf.BlockFilter(20, **options).log_likelihood(model, YS, key=KEY)


def test_a_second_derivative_is_refused():
    with pytest.raises(ValueError, match="no second derivative"):
        jax.hessian(lambda a: PF.log_likelihood(Ring(a, *POINT[1:], LEVEL), YS, key=KEY))(0.4)


@pytest.mark.slow
def test_a_block_that_dies_fails_the_run_and_has_no_gradient():
    model = changed(observation=lambda self, x, step: dist.Binomial(5, jax.nn.sigmoid(x)))
    ys = np.ones((3, 5), int) + 9 * np.eye(3, 5, 4, int)[[1, 0, 1]]
    with pytest.warns(match="failed at step 1"):
        assert PF.log_likelihood(model, ys, key=KEY) == -np.inf
    assert not checks.flat(jax.grad(PF.log_likelihood)(model, ys, key=KEY)).any()


class Epidemic(jaxpf.StateSpaceModel):
    """Each of three people catches it from the others. The states are discrete, with densities."""

    recovery: jax.Array = jaxpf.parameter(default=0.3)

    def initial(self, step):
        return dist.Bernoulli(jnp.full(3, 0.5))

    def transition(self, x, step):
        return dist.Bernoulli(jnp.where(x == 1, 1 - self.recovery, 0.1 + 0.3 * x.sum()))

    def observation(self, x, step):
        return dist.Normal(x, 0.8)


@pytest.mark.slow
def test_one_block_of_discrete_units_is_exact():
    ys = np.random.default_rng(0).normal(0.5, 1, (5, 3))
    states = (np.arange(8)[:, None] >> np.arange(3)) % 2

    def truth(recovery):
        chances = np.where(states, 1 - recovery, 0.1 + 0.3 * states.sum(axis=1, keepdims=True))
        move = np.where(states[None], chances[:, None], 1 - chances[:, None]).prod(axis=2)
        law, total = np.full(8, 1 / 8), 0.0
        for y in ys:
            law = law * stats.norm.pdf(y, states, 0.8).prod(axis=1)
            total, law = total + np.log(law.sum()), law @ move / law.sum()
        return total

    found = checks.value_and_gradient(jaxpf.BlockFilter(4000, block_size=3), Epidemic(), ys)
    checks.assert_close(found, exact.with_gradient(truth, 0.3), 0.05)


@pytest.mark.slow
def test_noise_that_the_units_share_is_followed_along_its_path(precision, strict):
    class Shared(Ring):
        def transition(self, x, step):
            return dist.MultivariateNormal(self.a * x, self.q**2 * (jnp.eye(5) + 1) / 2)

    def estimate(key):
        def value(a, q):
            return PF.log_likelihood(Shared(a, 0.0, q, 0.9, LEVEL), YS, key=key)

        return checks.flat(jax.value_and_grad(value, (0, 1))(0.4, 0.6))

    # A block of one unit sees only its own share of the noise.
    expected = exact.with_gradient(
        lambda a, q: lattice.limit(YS, SINGLE, a, 0, q, 0.9)[0].sum(), 0.4, 0.6
    )
    checks.assert_close(checks.replicate(estimate), expected, 0.1)


def test_a_flow_counts_once_for_each_block_that_it_joins():
    flows, partition = jnp.arange(9.0).reshape(3, 3), Partition(((0, 2), (1,)))
    np.testing.assert_array_equal(partition.of_draws(flows), [36 - 4, 1 + 3 + 4 + 5 + 7])
    np.testing.assert_array_equal(partition.of_draws(flows[:2]), [0 + 3 + 2 + 5, 1 + 4])
    np.testing.assert_array_equal(partition.of_draws(flows[0, :2]), [1, 1])


@pytest.mark.slow
def test_the_states_of_a_batch():
    pf, keys = jaxpf.BlockFilter(50), jax.random.split(KEY)
    results = jax.vmap(lambda key: pf.run(MODEL, YS, key=key))(keys)
    checks.assert_same(results.state.filtered.mean(), results.mean()[:, -1])
