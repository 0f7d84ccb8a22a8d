"""Inflation and localisation, against Kalman's recursion and a plain transform in NumPy."""

import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, optimize, stats

import jaxpf
from jaxpf import constraints
from jaxpf import distributions as dist
from tests import checks, exact
from tests.checks import KEY
from tests.filters.block import lattice

POINT, SIZE = (0.4, 0.28, 0.6, 0.9), 6
YS = lattice.data(*POINT, np.zeros(SIZE), 6)
YS[2, 1] = YS[4] = np.nan
MODEL, NOISE = lattice.Ring(*POINT, np.zeros(SIZE)), 0.5 * np.eye(SIZE) + 0.3
DISTANCES = np.abs((np.subtract.outer(*[np.arange(SIZE)] * 2) + 3) % SIZE - 3)


class Correlated(lattice.Ring):
    def observation(self, x, step):
        return dist.MultivariateNormal(x, NOISE)


@pytest.mark.sampled(2)
@pytest.mark.parametrize("options", [{"inflation": 1.0}, {"localisation": np.ones((SIZE, SIZE))}])
@pytest.mark.parametrize(
    ("kind", "noise"), [(lattice.Ring, 0.81 * np.eye(SIZE)), (Correlated, NOISE)]
)
def test_with_full_weights_it_tends_to_kalmans(kind, noise, options):
    pf, eye = jaxpf.EnsembleKalmanFilter(5000, **options), np.eye(SIZE)

    def estimate(key):
        result = pf.run(kind(*POINT, np.zeros(SIZE)), YS, key=key)
        return jnp.concatenate(
            [result.log_likelihood[None], result.mean()[-1], result.variance()[-1]]
        )

    truth = exact.smoothed(YS, lattice.matrix(*POINT[:2], SIZE), 0.36 * eye, eye, noise, eye)
    expected = np.concatenate([[truth.log_likelihood], truth.means[-1], truth.variances[-1]])
    checks.assert_close(checks.replicate(estimate), expected, 0.03)


@pytest.mark.parametrize("size", [4, 9])
def test_one_local_update_is_the_plain_transform(size):
    weights = np.asarray(jaxpf.gaspari_cohn(DISTANCES, 2.5))
    pf = jaxpf.EnsembleKalmanFilter(size, inflation=1.2, localisation=weights)
    before = np.asarray(pf.init(MODEL, YS[4], key=KEY).filtered.particles, float)
    mean, deviations = before.mean(axis=0), 1.2 * (before - before.mean(axis=0))
    expected = np.empty_like(before)
    for i in range(SIZE):
        weighted = deviations * np.where(np.isnan(YS[2]), 0, weights[i]) / 0.81
        covariance = np.linalg.inv((size - 1) * np.eye(size) + weighted @ deviations.T)
        shift = covariance @ weighted @ np.nan_to_num(YS[2] - mean)
        expected[:, i] = (
            mean[i] + (shift + linalg.sqrtm((size - 1) * covariance)) @ deviations[:, i]
        )
    checks.assert_same(pf.init(MODEL, YS[2], key=KEY).filtered.particles, expected, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("size", [4, 9])
def test_the_gradient_in_inflation_and_radius(size):
    def value(inflation, radius):
        weights = jaxpf.gaspari_cohn(DISTANCES, radius)
        pf = jaxpf.EnsembleKalmanFilter(size, inflation=inflation, localisation=weights)
        return pf.log_likelihood(lattice.Ring(*POINT, np.zeros(SIZE)), YS, key=KEY)

    with jax.enable_x64():
        expected = exact.with_gradient(jax.jit(value), 1.1, 2.5)
        checks.assert_same(checks.flat(jax.value_and_grad(value, (0, 1))(1.1, 2.5)), expected)
        slope = jax.jit(jax.grad(value))
        curvature = exact.with_gradient(lambda x: slope(x, 2.5), 1.1)[1]
        checks.assert_same(jax.grad(slope)(1.1, 2.5), curvature)


@pytest.mark.slow
def test_a_pair_gives_what_its_matrix_gives_and_a_pickle_keeps_it():
    indices = (np.arange(SIZE)[:, None] + [-1, 0, 1]) % SIZE
    pair = indices, jaxpf.gaspari_cohn(np.take_along_axis(DISTANCES, indices, 1), 2.0)
    options = pair, jaxpf.gaspari_cohn(DISTANCES, 2.0)
    filters = pickle.loads(
        pickle.dumps([jaxpf.EnsembleKalmanFilter(5, localisation=x) for x in options])
    )
    checks.assert_same(*(pf.log_likelihood(MODEL, YS, key=KEY) for pf in filters))
    widened = eqx.tree_at(lambda pf: pf.localisation, filters[1], jnp.ones((SIZE, SIZE)))
    with pytest.raises(ValueError, match="make a new filter"):
        widened.log_likelihood(MODEL, YS, key=KEY)


def test_gaspari_and_cohns_function():
    found = jaxpf.gaspari_cohn([0, 1, 2, 3, 4, np.inf], 4)
    checks.assert_same(found, np.array([1, 263 / 384, 5 / 24, 19 / 1152, 0, 0]))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"inflation": -1.0}, "positive factor"),
        ({"inflation": np.ones(4)}, "state's 6 entries"),
        ({"localisation": DISTANCES}, "from 0 to 1"),
        ({"localisation": (np.full((SIZE, 1), 6), np.ones((SIZE, 1)))}, "outside 0 to 5"),
        ({"localisation": np.ones(SIZE)}, "must be a matrix"),
        ({"localisation": np.ones((SIZE, 3))}, r"has the shape \(6, 3\)"),
    ],
)
def test_errors_name_their_cause(options, cause):
    with pytest.raises(ValueError, match=cause):
        jaxpf.EnsembleKalmanFilter(5, **options).log_likelihood(MODEL, YS, key=KEY)


class Herd(jaxpf.StateSpaceModel):
    births: jax.Array = jaxpf.parameter(constraints.positive)

    def initial(self, step):
        return dist.Normal(200.0, 10.0)

    def transition(self, x, step):
        def draw(key):
            first, second = jax.random.split(key)
            alive = dist.Binomial(jnp.round(jnp.maximum(x, 0)), 0.5).sample(first)
            return (alive + dist.Poisson(self.births).sample(second)).astype(float)

        return dist.Simulator(draw)

    def observation(self, x, step):
        return dist.Normal(x, 10.0)


@pytest.mark.slow
def test_the_refusal_of_a_count_model_names_a_way_that_works():
    pf, ys = (
        jaxpf.EnsembleKalmanFilter(200),
        np.asarray(jaxpf.simulate(Herd(100.0), 40, key=KEY)[1]),
    )
    with pytest.raises(ValueError, match="`fit` and `profile` find") as refusal:
        jax.grad(pf.log_likelihood)(Herd(100.0), ys, key=KEY)
    assert "gradient=" not in str(refusal.value)

    def by_moments(births):
        mean, variance, total = 200.0, 100.0, 0.0
        for y in ys:
            total += stats.norm.logpdf(y, mean, np.sqrt(variance + 100))
            mean += variance / (variance + 100) * (y - mean)
            mean, variance = (
                mean / 2 + births,
                (25 * variance / (variance + 100)) + mean / 4 + births,
            )
        return total

    best = optimize.minimize_scalar(lambda x: -by_moments(x), bounds=(50, 200))
    result = jaxpf.fit(Herd(60.0), ys, pf, key=KEY, progress=False)
    assert -best.fun - by_moments(float(result.model.births)) < 0.5


class Lagged(jaxpf.StateSpaceModel):
    """Two fields that do not interact. Each observation reads the state before too."""

    state_memory = 1

    def initial(self, step):
        return {"u": dist.Normal(jnp.zeros(2), 1.0), "v": dist.Normal(0.0, 1.0)}

    def transition(self, x, step):
        return jax.tree.map(lambda x: dist.Normal(0.7 * x, 1.0), x)

    def observation(self, x, step):
        return jax.tree.map(lambda now, past: dist.Normal(now + past[0], 1.0), x, step.past_states)


@pytest.mark.slow
def test_a_dict_with_memory_in_a_padded_batch():
    pf, columns = jaxpf.EnsembleKalmanFilter(2000, localisation=np.eye(3)), YS[:4, :3]
    batch = jaxpf.pad([{"u": ys[:, :2], "v": ys[:, 2]} for ys in (columns, columns[:2])])

    def estimate(key):
        each = jax.vmap(lambda ys, key: pf.log_likelihood(Lagged(), ys, key=key))
        return each(batch, jax.random.split(key))

    matrices = (
        np.array([[0.7, 0], [1, 0]]),
        np.diag([1.0, 0]),
        np.ones((1, 2)),
        1.0,
        np.diag([1.0, 0]),
    )
    expected = [sum(exact.smoothed(y, *matrices)[0] for y in ys.T) for ys in (columns, columns[:2])]
    checks.assert_close(checks.replicate(estimate), expected, 0.02)
