"""The verbs with a block filter, against the maximum of its limit."""

import jax
import numpy as np
import pytest
from scipy import optimize

import jaxpf
from jaxpf import distributions as dist
from tests.checks import KEY
from tests.filters.block import lattice

SIZE = 12
BLOCKS, LEVELS = [[u] for u in range(SIZE)], np.linspace(-1, 1, SIZE)
YS = lattice.data(0.4, 0.15, 1.0, 0.7, LEVELS, 40)
START = lattice.Ring(0.0, 0.0, 2.0, 0.7, np.zeros(SIZE))


def limit(a, c, q, level):
    """For blocks of one unit, with every unit seen."""
    move, mean, variance, total = lattice.matrix(a, c, SIZE), np.zeros(SIZE), np.ones(SIZE), 0.0
    for y in YS - level:
        spread = variance + 0.49
        total -= np.sum(np.log(2 * np.pi * spread) + (y - mean) ** 2 / spread) / 2
        mean = move @ (mean + variance / spread * (y - mean))
        variance = move**2 @ (variance * 0.49 / spread) + q**2
    return total


def shortfall(model):
    best = optimize.minimize(lambda p: -limit(*p[:3], p[3:]), np.append([0.4, 0.15, 1], LEVELS))
    return -best.fun - limit(
        *(np.asarray(x, float) for x in (model.a, model.c, model.q, model.level))
    )


@pytest.mark.slow
def test_fit():
    result = jaxpf.fit(START, YS, jaxpf.BlockFilter(500), key=KEY, frozen=["r"], progress=False)
    assert result.converged
    assert "BlockFilter's approximation" in result.verdict
    assert shortfall(result.model) < 1


@pytest.mark.slow
def test_iterated_filtering_with_shared_and_own_parameters():
    """The shortfall that drift leaves in 15 parameters is about 700 / N."""
    pf = jaxpf.BlockFilter(2000)
    result = jaxpf.iterated_filtering(START, YS, pf, key=KEY, frozen=["r"], progress=False)
    assert shortfall(START) > 100
    assert shortfall(result.model) < 1


@pytest.mark.long
def test_a_profile_by_iterated_filtering_on_a_batch():
    halves, values = YS.reshape(2, 20, SIZE), np.linspace(0, 0.3, 5)
    options = {"frozen": ["r", "level"], "batched": True, "num_iterations": 40, "progress": False}
    start = lattice.Ring(0.0, 0.15, 2.0, 0.7, LEVELS)
    pf, method = jaxpf.BlockFilter(1000), jaxpf.iterated_filtering
    result = jaxpf.profile(
        start, halves, pf, parameter="c", values=values, key=KEY, method=method, **options
    )

    def best(c):
        def loss(p):
            return -sum(
                lattice.limit(y, BLOCKS, p[0], c, p[1], 0.7, LEVELS)[0].sum() for y in halves
            )

        return -optimize.minimize(loss, [0.4, 1.0], tol=1e-3).fun

    np.testing.assert_allclose(result.log_likelihood, list(map(best, values)), atol=1.5)
    assert "BlockFilter's approximation" in result.summary()


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:.*mixed")
def test_the_samplers_and_diagnose_say_that_it_is_an_approximation():
    model, ys = (
        lattice.Ring(0.4, 0.15, 1.0, 0.7, LEVELS[:3]),
        lattice.data(0.4, 0.15, 1, 0.7, LEVELS[:3], 30),
    )
    pf, options = (
        jaxpf.BlockFilter(300),
        {"prior": {"a": dist.Uniform()}, "key": KEY, "progress": False},
    )
    grid = np.linspace(0, 1, 101)
    heights = np.array(
        [lattice.limit(ys, BLOCKS[:3], a, 0.15, 1, 0.7, LEVELS[:3])[0].sum() for a in grid]
    )
    expected = np.average(grid, weights=np.exp(heights - heights.max()))
    with pytest.warns(match="not exact. The likelihood is BlockFilter's"):
        chains = jaxpf.pmmh(model, ys, pf, num_samples=500, num_paths=2, **options)
    assert "approximation" in chains.summary()
    assert abs(chains.samples.a.mean() - expected) < 4 * chains.samples.a.std() / chains.ess.a**0.5
    with pytest.warns(match="not exact. The likelihood is BlockFilter's"):
        swarm = jaxpf.smc2(model, ys, pf, num_samples=400, **options)
    assert abs(swarm.mean().a - expected) < 4 * chains.samples.a.std() / 10
    report = jaxpf.diagnose(model, ys, pf, key=jax.random.key(1))
    assert "approximation" in report.summary()
    assert abs(np.mean(report.predictive_ranks) - 0.5) < 4 * (12 * ys.size) ** -0.5
