"""Profiles, against SciPy's over a Kalman recursion or a closed form."""

import functools
import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib import pyplot
from scipy import optimize, stats

import jaxpf
from jaxpf import constraints
from jaxpf import distributions as dist
from jaxpf.inference.profile._target import Target
from tests.checks import KEY

KALMAN, FLOWS = jaxpf.KalmanFilter(), np.asarray(jaxpf.datasets.nile(), float)
NILE = jaxpf.models.LocalLevel(100, 100, 1000, 500)
profile = functools.partial(jaxpf.profile, progress=False)


def local_level(q, r, ys=FLOWS, mean=1000.0, variance=500.0**2):
    total = 0.0
    for y in ys:
        spread = variance + r**2
        total -= (np.log(2 * np.pi * spread) + (y - mean) ** 2 / spread) / 2
        mean, variance = mean + variance / spread * (y - mean), variance * r**2 / spread + q**2
    return total


def highest(fn, low, high):
    found = optimize.minimize_scalar(lambda x: -fn(x), bounds=(low, high), method="bounded")
    return found.x, -found.fun


def interval_of(fn, low, high, level=0.95):
    peak, top = highest(fn, low, high)
    cut = top - stats.chi2.ppf(level, 1) / 2
    return [optimize.brentq(lambda x: fn(x) - cut, end, peak) for end in (low, high)]


def nile_profile(q):
    return highest(lambda r: local_level(q, r), 1, 300)[1]


@pytest.mark.slow
def test_the_kalman_filter_gives_the_exact_interval():
    result = profile(NILE, FLOWS, KALMAN, parameter="q")
    for level in (0.95, 0.99):
        exact = interval_of(nile_profile, 2, 150, level)
        np.testing.assert_allclose(result.interval(level), exact, rtol=2e-3)
    best = [highest(functools.partial(local_level, float(q)), 1, 300)[0] for q in result.values]
    np.testing.assert_allclose(result.estimates.r, best, rtol=0.01)
    assert "95% interval {:.5g} to {:.5g}".format(*result.interval()) in result.summary()

    coarse = profile(NILE, FLOWS, KALMAN, parameter="q", values=np.linspace(10, 100, 10))
    np.testing.assert_allclose(coarse.interval(), interval_of(nile_profile, 2, 150), rtol=5e-3)


@pytest.mark.long
def test_particles_give_the_same_interval():
    pf, values = jaxpf.ParticleFilter(500), np.geomspace(12, 100, 10)
    result = profile(NILE, FLOWS, pf, key=KEY, parameter="q", values=values)
    # A point's error is about 0.15, which moves an end by about 2%. The standard error would put
    # the lower end at 5.
    np.testing.assert_allclose(result.interval(), interval_of(nile_profile, 2, 150), rtol=0.08)


@pytest.mark.slow
def test_one_component_in_a_panel_with_a_prior():
    halves, values = FLOWS.reshape(2, 50), np.linspace(60, 130, 4)
    options = {"batched": True, "per_dataset": ["r"], "log_prior": lambda model: -model.r / 20}
    result = profile(NILE, halves, KALMAN, parameter="r[1]", values=values, **options)

    def best(r):
        def loss(x):
            fits = local_level(x[0], x[1], halves[0]) + local_level(x[0], r, halves[1])
            return (x[1] + r) / 20 - fits

        return -optimize.minimize(loss, [40.0, 130.0], method="Nelder-Mead").fun

    np.testing.assert_allclose(result.log_likelihood, list(map(best, values)), atol=0.02)
    np.testing.assert_array_equal(result.estimates.r[:, 1], result.values)


def only_q(values, model=NILE, ys=FLOWS, **options):
    return profile(model, ys, KALMAN, parameter="q", values=values, frozen="r", **options)


def test_a_lone_parameter_needs_no_fit_and_is_drawn():
    result = only_q(np.geomspace(120, 25, 9))
    exact = interval_of(lambda q: local_level(q, 100), 2, 150)
    np.testing.assert_allclose(result.interval(), exact, rtol=1e-3)
    ax = jaxpf.plot.profile(result)
    np.testing.assert_array_equal(ax.lines[0].get_xdata(), np.sort(result.values))
    top = highest(lambda q: local_level(q, 100), 2, 150)[1]
    assert ax.lines[-1].get_ydata()[0] == pytest.approx(top - 1.9207, abs=2e-3)
    pyplot.close("all")


def test_an_end_beyond_the_values_is_the_edge_of_the_range():
    result = only_q(np.linspace(50, 120, 9))
    with pytest.warns(RuntimeWarning, match="still above the cut at 50, so the lower end"):
        assert result.interval()[0] == 0
    assert "still above" in result.summary()


@pytest.mark.slow
def test_a_batch_of_profiles():
    values, halves = np.geomspace(10, 150, 9), FLOWS.reshape(2, 50)
    batch = jax.vmap(lambda ys: only_q(values, ys=ys))(halves)
    exact = [[local_level(q, 100, ys) for q in values] for ys in halves]
    np.testing.assert_allclose(batch.log_likelihood, exact, atol=1e-3)
    with pytest.raises(ValueError, match="batch of profiles"):
        batch.interval()


def test_ctrl_c_keeps_the_points_so_far():
    calls = []

    def log_prior(model):
        calls.append(model)
        if len(calls) == 4:
            raise KeyboardInterrupt
        return 0.0

    with pytest.warns(RuntimeWarning, match="interrupted") as caught:
        result = only_q(np.linspace(30, 110, 9), log_prior=log_prior)
    assert [w.filename for w in caught] == [__file__]
    np.testing.assert_allclose(result.values, [90, 100, 110])


@pytest.mark.slow
def test_ctrl_c_inside_a_fit_ends_the_profile(monkeypatch):
    wait, calls = jax.block_until_ready, []

    def pressed_in_the_second_fit(state):
        calls.append(hasattr(state, "points"))
        if calls[-2:] == [True, False]:
            raise KeyboardInterrupt
        return wait(state)

    monkeypatch.setattr(jax, "block_until_ready", pressed_in_the_second_fit)
    with pytest.warns(RuntimeWarning) as caught:
        result = profile(NILE, FLOWS, KALMAN, parameter="q", values=[20.0, 40.0, 80.0])
    assert [str(w.message) for w in caught] == [
        "profile was interrupted after 1 steps, and keeps those."
    ]
    assert result.values.tolist() == [80] and "Too few points" in result.summary()


@pytest.mark.slow
def test_fits_that_fall_short_give_one_warning():
    options = {"num_steps": 2, "standard_errors": False, "values": [20.0, 40.0, 80.0]}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", RuntimeWarning)
        result = profile(
            eqx.tree_at(lambda m: m.r, NILE, NILE.r / 1000), FLOWS, KALMAN, parameter="q", **options
        )
    assert len(caught) == 1 and "points did not converge" in str(caught[0].message)
    assert "not converged" in result.summary()


class Tied(jaxpf.models.LocalLevel):
    shares: jax.Array = jaxpf.parameter(constraints.simplex, default=(0.5, 0.3, 0.2))
    spread: jax.Array = jaxpf.parameter(constraints.positive_definite, default=((4, 1), (1, 1)))


def test_tied_components_are_rescaled():
    model = Tied(1, 1)
    shares = Target.find(model, "shares[0]")[0].moved(model, 0.75).shares
    np.testing.assert_allclose(shares, [0.75, 0.15, 0.1], rtol=1e-6)
    spread = Target.find(model, "spread[1, 1]")[0].moved(model, 0.01).spread
    np.testing.assert_allclose(spread, [[4, 0.1], [0.1, 0.01]], rtol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"parameter": "s"}, "Its parameters are: q, r"),
        ({"parameter": "shares"}, r"as in parameter=\"shares\[0\]"),
        ({"parameter": "shares[3]"}, r"has the shape \(3,\)"),
        ({"parameter": "spread[0, 1]"}, "cannot be fixed alone"),
        ({"parameter": "q", "values": [1.0, -1.0]}, "holds -1.0, which is outside"),
        ({"parameter": "q", "values": 1.0}, "must be a list"),
        ({"parameter": "initial_mean"}, "is frozen"),
        ({"parameter": "q", "steps": 3}, "unexpected keyword argument 'steps'"),
    ],
)
def test_refusals(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        profile(Tied(1, 1), FLOWS, KALMAN, **options)


class Rounded(jaxpf.StateSpaceModel):
    """It has no gradient in `mean`, about which the data have a variance of `1 + r²`."""

    mean: jax.Array = jaxpf.parameter()
    r: jax.Array = jaxpf.parameter(constraints.positive)

    def initial(self, step):
        return dist.Simulator(
            lambda key: jnp.round(100 * (self.mean + jax.random.normal(key, self.mean.shape))) / 100
        )

    def transition(self, x, step):
        return self.initial(step)

    def observation(self, x, step):
        return dist.Normal(x, self.r)


@pytest.mark.parametrize("size, options", [(1, {"scale": {"mean": 0.02, "r": 0.02}}), (2, {})])
@pytest.mark.long
def test_a_profile_by_iterated_filtering(size, options):
    ys = np.random.default_rng(0).normal(1.0, 2.0, (40, size))
    others = np.sum((ys - ys.mean(axis=0))[:, 1:] ** 2)

    def exact_profile(mean):
        return -ys.size / 2 * np.log(np.sum((ys[:, 0] - mean) ** 2) + others)

    result = profile(
        *(Rounded(np.zeros(size), 1.0), ys, jaxpf.ParticleFilter(1000)),
        key=KEY,
        parameter="mean[0]",
        method=jaxpf.iterated_filtering,
        num_iterations=40,
        **options,
    )
    # The interval is 1.1 wide.
    np.testing.assert_allclose(result.interval(), interval_of(exact_profile, -2, 4), atol=0.06)
    assert result.converged.all()
