"""A twist for each block, against Kalman's recursion and enumeration."""

import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import ndtri
from scipy import optimize

import jaxpf
from jaxpf import distributions as dist
from tests import checks, exact
from tests.checks import KEY
from tests.filters.block import lattice
from tests.filters.block.lattice import Ring, SimulatedRing
from tests.filters.block.uncoupled import Counts, Lagged, counts_exactly, lagged_exactly

LEVEL, SINGLE, WHOLE = np.zeros(5), [[u] for u in range(5)], [list(range(5))]
YS = lattice.data(0.6, 0.15, 1.0, 0.7, LEVEL, 12)
YS[2, 1] = YS[4] = YS[5, 3:] = np.nan
APART = 0.7, 0.0, 0.6, 0.5
PF = jaxpf.TwistedFilter(200, block_size=1)


def exactly(*point):
    return lattice.limit(YS, WHOLE, *point)[0].sum()


@pytest.mark.sampled(1)
@pytest.mark.parametrize("blocks", [[[4, 0], [2], [1, 3]], SINGLE, WHOLE])
def test_units_that_do_not_interact(blocks):
    pf = jaxpf.TwistedFilter(200, blocks=blocks).adapt(Ring(*APART, LEVEL), YS, key=KEY)
    found = checks.replicate(lambda key: pf.log_likelihood(Ring(*APART, LEVEL), YS, key=key))
    checks.assert_close(found, exactly(*APART), 0.005)
    assert pf.gain.shape == ()
    assert pf.gain > 100


@pytest.mark.slow
@pytest.mark.sampled(1)
@pytest.mark.parametrize("kind", [SimulatedRing, Ring])
def test_the_gradient_is_exact_to_first_order_in_the_coupling(kind):
    """The plain block filter's is not, since its blocks read neighbours that are not smoothed."""
    model = kind(0.7, np.zeros(5), 0.6, 0.5, LEVEL)
    pf = jaxpf.TwistedFilter(2000, block_size=1).adapt(model, YS, key=KEY)
    found = checks.value_and_gradient(pf, model, YS)[:, :9]

    def limit(blocks):
        def value(a, *rest):
            return lattice.limit(YS, blocks, a, np.array(rest[:5])[:, None], *rest[5:])[0].sum()

        return exact.with_gradient(value, *checks.flat(model)[:8].tolist())

    checks.assert_close(found, limit(WHOLE), 0.2)
    assert np.any(np.abs(limit(SINGLE) - limit(WHOLE)) > 8 * checks.standard_error(found))


@pytest.mark.slow
def test_coupled_units_all_get_a_twist():
    """Each block's mean moves as its neighbours look ahead, which is no fault of its own twist."""
    point, level = (0.5, 0.2, 1.0, 0.7), np.zeros(24)
    model, ys = Ring(*point, level), lattice.data(*point, level, 50)
    pf = PF.adapt(model, ys, key=KEY)
    found = checks.replicate(lambda key: pf.log_likelihood(model, ys, key=key))
    # One block without a twist would add 0.4.
    assert np.var(found) < 0.1


class Crossed(Ring):
    """Each draw has an axis as long as the units, but belongs to one of them."""

    def transition(self, x, step):
        def simulate(key):
            own = [jax.random.normal(key, (5,)).sum() for key in jax.random.split(key, 5)]
            return self.a * x + self.q * jnp.stack(own) / 5**0.5

        return dist.Simulator(simulate)


class Square(Ring):
    def transition(self, x, step):
        def simulate(key):
            return self.a * x + self.q * jax.random.normal(key, (5, 5)).sum(axis=0) / 5**0.5

        return dist.Simulator(simulate)


@pytest.mark.slow
@pytest.mark.sampled(1)
@pytest.mark.parametrize("kind", [Crossed, Square])
def test_a_block_does_not_steer_the_draws_of_another(kind):
    """A pilot sees a little response to them by chance. The unseen units must keep their mean."""
    model, ys = kind(0.0, 0.0, 1.0, 1.0, LEVEL), np.full((4, 5), np.nan)
    ys[:, 0] = 4
    pf = jaxpf.TwistedFilter(50_000, block_size=1).adapt(model, ys, key=KEY)
    found = checks.replicate(lambda key: pf.run(model, ys, key=key).mean()[1:])
    checks.assert_close(found, np.array([2, 0, 0, 0, 0]), np.array([0.01, *[0.001] * 4]))


class Mixed(Ring):
    """A part with a density, and a simulator whose substeps draw normals and uniforms."""

    def initial(self, step):
        return dict.fromkeys(("held", "path"), super().initial(step))

    def transition(self, x, step):
        def substep(x, key):
            first, second = jax.random.split(key)
            uniforms = jax.random.uniform(second, x.shape, minval=1e-7)
            return x + self.q * (jax.random.normal(first, x.shape) + ndtri(uniforms)), None

        def simulate(key):
            return jax.lax.scan(substep, self.a * x["path"], jax.random.split(key, 5))[0]

        return {"held": dist.Normal(self.a * x["held"], self.q), "path": dist.Simulator(simulate)}

    def observation(self, x, step):
        return dist.Normal(x["held"] + x["path"], self.r)


@pytest.mark.slow
def test_the_gradient_where_only_some_draws_follow_the_guide():
    """There are as many substeps as units."""
    model = Mixed(0.7, 0.0, 0.3, 0.5, LEVEL)
    pf = jaxpf.TwistedFilter(1000, block_size=1).adapt(model, YS, key=KEY)

    def truth(a, c, q, r):
        return sum(exact.smoothed(y, a, 11 * q**2, 1.0, r**2, 2.0)[0] for y in YS.T)

    found = checks.value_and_gradient(pf, model, YS)[:, :5]
    checks.assert_close(found, exact.with_gradient(truth, 0.7, 0.0, 0.3, 0.5), 0.3)


@pytest.mark.long
def test_a_block_that_dies_fails_the_run_and_has_no_gradient():
    class Bounded(SimulatedRing):
        def observation(self, x, step):
            return dist.Binomial(5, jax.nn.sigmoid(x))

    model, ys = Bounded(*APART, LEVEL), np.ones((3, 5), int) + 9 * np.eye(3, 5, 4, int)[[1, 0, 1]]
    with pytest.warns(match="failed at step 1"):
        assert PF.log_likelihood(model, ys, key=KEY) == -np.inf
    assert not checks.flat(jax.grad(PF.log_likelihood)(model, ys, key=KEY)).any()


@pytest.mark.slow
def test_counts_in_continuous_time():
    ys, rates = (
        np.array([[1, 26, 2], [2, np.nan, 12], [0, 14, 14], [1, 28, 15.0]]),
        (1.0, 25.0, 12.0),
    )
    model, timeline = Counts(np.array(rates)), jaxpf.Timeline([1, 2, 3, 4], start=0, max_dt=0.5)
    pf = jaxpf.TwistedFilter(2000, block_size=1).adapt(model, ys, key=KEY, inputs=timeline)
    found = checks.value_and_gradient(pf, model, ys, inputs=timeline)
    expected = exact.with_gradient(lambda *p: sum(map(counts_exactly, ys.T, p, [100] * 3)), *rates)
    checks.assert_close(found, expected, 0.03)
    assert pf.gain > 2


@pytest.mark.long
def test_memory_and_vectors_in_a_padded_batch(precision, strict):
    ys = np.random.default_rng(0).normal(0, 1.5, (5, 3, 2))
    ys[1, 0, 1] = np.nan
    batch, pf = jaxpf.pad([{"y": ys}, {"y": ys[:3]}]), jaxpf.TwistedFilter(1000, block_size=2)
    filters = jax.vmap(lambda ys: pf.adapt(Lagged(), ys, key=KEY))(batch)

    def total(model, key):
        each = jax.vmap(lambda pf, ys, key: pf.log_likelihood(model, ys, key=key))
        return each(filters, batch, jax.random.split(key)).sum()

    found = checks.replicate(lambda key: checks.flat(jax.value_and_grad(total)(Lagged(), key)))
    expected = exact.with_gradient(lambda a: lagged_exactly(ys, a) + lagged_exactly(ys[:3], a), 0.7)
    checks.assert_close(found, expected, np.array([0.002, 0.05]))


@pytest.mark.long
def test_filtered_smoothed_and_forecast_means():
    model, lag = Ring(*APART, LEVEL), jaxpf.smoothing.FixedLag(1)
    pf = jaxpf.TwistedFilter(4000, block_size=1).adapt(model, YS, key=KEY)

    def estimate(key):
        return jnp.stack(
            [
                pf.run(model, YS, key=key).mean()[2],
                jaxpf.smooth(model, YS, pf, key=key, method=lag).mean()[2],
                jaxpf.smooth(model, YS, pf, key=key).mean()[2],
                jaxpf.forecast(model, YS, pf, key=key, horizon=1).states.mean()[0],
            ]
        )

    def means(length):
        return np.hstack([exact.autoregression(y, 0.7, 0.6, 0.5).means for y in YS[:length].T])

    expected = [means(3)[2], means(4)[2], means(12)[2], 0.7 * means(12)[-1]]
    checks.assert_close(checks.replicate(estimate), np.array(expected), 0.005)


@pytest.mark.long
def test_fit():
    level = np.linspace(-1, 1, 12)
    ys, start = lattice.data(0.4, 0.15, 1.0, 0.7, level, 40), Ring(0.0, 0.0, 2.0, 0.7, level)
    result = jaxpf.fit(start, ys, PF, key=KEY, frozen=["r", "level"], progress=False)

    def loss(point):
        return -lattice.limit(ys, [list(range(12))], *point, 0.7, level)[0].sum()

    best = optimize.minimize(loss, [0.4, 0.15, 1.0], tol=1e-3).fun
    assert result.converged
    assert "approximation" in result.verdict
    assert loss(np.array([result.model.a, result.model.c, result.model.q], float)) < best + 0.25


@pytest.mark.long
def test_a_saved_filter(tmp_path):
    model = Ring(*APART, LEVEL)
    pf = jaxpf.TwistedFilter(200, blocks=[[4, 0], [2], [1, 3]]).adapt(model, YS, key=KEY)
    eqx.tree_serialise_leaves(tmp_path / "filter", pf)
    like = jax.tree.map(jnp.zeros_like, pickle.loads(pickle.dumps(pf)))
    loaded = eqx.tree_deserialise_leaves(tmp_path / "filter", like)
    assert loaded.log_likelihood(model, YS, key=KEY) == pf.log_likelihood(model, YS, key=KEY)
    with pytest.raises(ValueError, match="adapted to data of length 12"):
        loaded.log_likelihood(model, YS[:5], key=KEY)


@pytest.mark.long
def test_an_observation_that_reads_another_block_is_named():
    class Stray(Ring):
        def observation(self, x, step):
            return dist.Normal(x.at[3].add(x[0]), 1.0)

    with pytest.raises(ValueError, match=r"the block \[3\] reads the state of another"):
        PF.log_likelihood(Stray(*APART, LEVEL), YS, key=KEY)


def test_errors_name_their_cause():
    model = Ring(*APART, LEVEL)
    with pytest.raises(ValueError, match="not both"):
        jaxpf.TwistedFilter(10, block_size=1, blocks=SINGLE)
    with pytest.raises(ValueError, match="misses unit 3"):
        jaxpf.TwistedFilter(10, blocks=[[0, 1], [2, 4]]).adapt(model, YS, key=KEY)
    with pytest.raises(ValueError, match="smaller blocks, or BlockFilter"):
        jaxpf.TwistedFilter(10, block_size=1, max_bytes=1000).adapt(model, YS, key=KEY)
    with pytest.raises(ValueError, match="FixedLag"):
        jaxpf.smooth(model, YS, PF, key=KEY, method=jaxpf.smoothing.BackwardSampling(10))
