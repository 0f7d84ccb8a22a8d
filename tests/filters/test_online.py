"""Scores and smoothed sums, one observation at a time."""

import functools
import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize, signal

import jaxpf
from jaxpf import constraints
from jaxpf import distributions as dist
from tests import checks, exact, models
from tests.checks import KEY
from tests.filters.particle import test_rao_blackwellised as switching
from tests.models import M, variant

YS = np.array([1.0, 2.0, np.nan, 0.5, -1.0, -1.5, 0.3, 1.1])
PF, KALMAN = jaxpf.ParticleFilter(2000), jaxpf.KalmanFilter()


def followed(pf, model, ys, key, read, inputs=None, **wanted):
    """`read` of each state in a stream."""

    def body(state, row):
        state = pf.step(model, state, row[0], input=row[1])
        return state, read(state)

    first, rest = (jax.tree.map(lambda x, i=i: x[i], (ys, inputs)) for i in (0, slice(1, None)))
    state = pf.init(model, first[0], key=key, input=first[1], **wanted)
    return jnp.concatenate([read(state)[None], jax.lax.scan(body, state, rest)[1]])


def scores(pf, model, ys, key=None, inputs=None):
    return followed(pf, model, ys, key, lambda s: checks.flat(s.score), inputs, score=True)


def exact_scores(log_likelihood, *point):
    totals = [
        exact.with_gradient(functools.partial(log_likelihood, YS[: t + 1]), *point)[1:]
        for t in range(len(YS))
    ]
    return np.diff(totals, axis=0, prepend=0)


def first_order(ys, *point):
    return exact.autoregression(ys, *point).log_likelihood


def second_order(ys, *point):
    return models.second_order(ys, *point).log_likelihood


def test_the_kalman_score_is_exact(precision, strict):
    checks.assert_same(scores(KALMAN, M(), YS), exact_scores(first_order, 0.5, 1, 1), 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "pf, model, truth",
    [
        (PF, models.SecondOrder(), (second_order, 0.5, 1, 1, 0.3)),
        (jaxpf.EnsembleKalmanFilter(2000), M(), (first_order, 0.5, 1, 1)),
    ],
)
def test_each_observations_score(pf, model, truth):
    found = checks.replicate(lambda key: scores(pf, model, YS, key))
    checks.assert_close(found, exact_scores(*truth), 0.02)


@pytest.mark.slow
def test_the_rao_blackwellised_score():
    pf = jaxpf.RaoBlackwellisedFilter(1000, linear="level")
    found = checks.replicate(lambda key: scores(pf, switching.Switching(), switching.YS, key))
    truth = exact.with_gradient(lambda *p: switching.enumerated(*p)[0], 0.8, 0.9, 0.5)
    checks.assert_close(found.sum(axis=1), truth[1:], 0.03)


def products(previous, x, y, step):
    return {"lagged": previous * x, "error": jnp.where(jnp.isnan(y), 0, (y - x) ** 2)}


def exact_products(ys):
    """From the precision matrix of all the states."""
    differences, seen = np.eye(len(ys)) - 0.5 * np.eye(len(ys), k=-1), ~np.isnan(ys)
    covariance = np.linalg.inv(differences.T @ differences + np.diag(seen))
    mean = covariance @ np.nan_to_num(ys)
    errors = (ys - mean) ** 2 + np.diag(covariance)
    return np.nansum(errors[1:]), np.trace(covariance + np.outer(mean, mean), 1)


def both(state):
    return checks.flat((state.score, state.smoothed_sum))


@pytest.mark.parametrize("model", [M(), pytest.param(models.SimulatedM(), marks=pytest.mark.slow)])
def test_scores_and_sums_together(model):
    found = checks.replicate(
        lambda key: followed(PF, model, YS, key, both, score=True, summand=products)
    )
    sums = [exact_products(YS[: t + 1]) for t in range(len(YS))]
    checks.assert_close(found, np.hstack([exact_scores(first_order, 0.5, 1, 1), sums]), 0.03)


@pytest.mark.slow
@pytest.mark.parametrize("model", [M(), models.SimulatedM()])
def test_a_long_sum_does_not_degenerate(model):
    ys, pf = 2 * np.sin(np.arange(1000.0)), jaxpf.ParticleFilter(500)

    def last(key):
        return followed(pf, model, ys, key, lambda s: checks.flat(s.smoothed_sum), summand=products)

    errors = checks.replicate(last, 16)[:, -1] - np.array(exact_products(ys))
    # One path's sums have deviations of 55 and 25, and the genealogy is soon little more than one.
    assert np.all(np.sqrt(np.mean(errors**2, axis=0)) < [14, 7])


class Dying(jaxpf.StateSpaceModel):
    """Its count reaches 0, where the square root's slope is infinite."""

    rate: jax.Array = jaxpf.parameter(constraints.positive, default=0.7)
    noise: jax.Array = jaxpf.parameter(constraints.positive, frozen=True, default=1.0)

    def initial(self, step):
        return {"count": dist.Poisson(self.rate), "root": dist.Delta(0.0)}

    def transition(self, x, step):
        count = x["count"].astype(float)
        return {"count": dist.Poisson(self.rate * count + step.input), "root": dist.Delta(count)}

    def observation(self, x, step):
        return dist.Normal(jnp.sqrt(x["root"]) + x["count"], self.noise)


@pytest.mark.slow
def test_the_scores_add_up_to_the_gradient_of_a_run():
    pf, inputs = jaxpf.ParticleFilter(100), np.linspace(0.1, 1, len(YS))
    whole = jax.grad(pf.log_likelihood)(Dying(), YS, key=KEY, inputs=inputs)
    assert whole.rate != 0 == whole.noise
    checks.assert_same(scores(pf, Dying(), YS, KEY, inputs).sum(axis=0), checks.flat(whole), 1e-3)


@pytest.mark.slow
def test_an_optimiser_follows_a_stream_to_the_maximum():
    length, noise = 20_000, np.random.default_rng(0).normal(size=(2, 20_000))
    ys = signal.lfilter([1.0], [1, -0.8], noise[0]) + noise[1]
    optimizer, pf = optax.sgd(lambda t: (t + 100) ** -0.6), jaxpf.ParticleFilter(300)

    def learn(carry, y):
        free, memory, state = carry
        model, pull_back = jax.vjp(jaxpf.constrain, free)
        state = pf.step(model, state, y)
        ascent, memory = optimizer.update(
            jax.tree.map(jnp.negative, *pull_back(state.score)), memory
        )
        return (optax.apply_updates(free, ascent), memory, state), checks.flat(model)

    def loss(point):
        """By the steady state of the Kalman filter."""
        a, q, r = point
        variance = np.roots([1, r**2 * (1 - a**2) - q**2, -((q * r) ** 2)]).max()
        gain, total = variance / (variance + r**2), variance + r**2
        errors = signal.lfilter([1, -a], [1, -a * (1 - gain)], ys)
        return np.mean(errors**2) / total + np.log(total)

    start = M(0.3, 2.0, 0.7)
    free = jaxpf.unconstrain(start)
    carry = free, optimizer.init(free), pf.init(start, ys[0], key=KEY, score=True)
    path = jax.lax.scan(learn, carry, ys[1:])[1]
    # The maximum's own standard errors are about 0.007, 0.017 and 0.014.
    gap = path[length // 4 :].mean(axis=0) - optimize.minimize(loss, [0.8, 1, 1]).x
    assert np.all(np.abs(gap) < [0.02, 0.05, 0.04])


def test_a_saved_state_goes_on_with_its_score(tmp_path):
    pd = pytest.importorskip("pandas")
    model = variant(observation=lambda s, x, step: {"y": dist.Normal(x, s.r)})
    rows = [{"y": y} for y in YS[:2]]
    first = KALMAN.init(model, rows[0], input=None, score=True)
    eqx.tree_serialise_leaves(tmp_path / "state.eqx", first)
    like = jax.tree.map(jnp.zeros_like, first)
    state = KALMAN.step(model, eqx.tree_deserialise_leaves(tmp_path / "state.eqx", like), rows[1])
    truth = exact_scores(first_order, 0.5, 1, 1)[1]
    checks.assert_same(checks.flat(state.score), truth, 1e-4)

    model, row = jaxpf.models.LinearGaussian(*[[[1.0]]] * 4, [0.0], [[1.0]]), pd.Series({"y": 1.0})
    labelled = pickle.loads(pickle.dumps(KALMAN.init(model, row, score=True)))
    assert KALMAN.step(model, labelled, row).score.transition_matrix != 0


def test_a_failed_filter_has_no_score_and_no_sum():
    pf = jaxpf.ParticleFilter(10)
    with pytest.warns(RuntimeWarning, match="step 0"):
        state = pf.init(M(), 1e30, key=KEY, score=True, summand=products)
    np.testing.assert_array_equal(both(state), [0, 0, 0, np.nan, np.nan])


def test_what_is_refused():
    def start(pf=PF, model=M(), **wanted):  # noqa: B008
        return eqx.filter_eval_shape(pf.init, model, 1.0, key=KEY, **wanted)

    def jumping(self, x, step):
        return dist.Simulator(lambda key: x + (jax.random.uniform(key) < self.a))

    soft = jaxpf.ParticleFilter(9, resampler=jaxpf.resampling.Soft())
    for call, message in (
        (lambda: start(KALMAN).score, "score=True"),
        (lambda: start(KALMAN).smoothed_sum, "summand="),
        (lambda: start(KALMAN, summand=products), "ParticleFilter"),
        (lambda: start(soft, summand=products), "Soft may bias"),
        (lambda: start(summand=lambda *args: None), "must return an array"),
        (lambda: start(model=variant(transition=jumping), score=True), "`a`"),
        (lambda: start(jaxpf.ParticleFilter(99, max_bytes=99), score=True), "3 derivatives"),
        (lambda: jax.grad(lambda m: KALMAN.init(m, 1.0, score=True).score.r)(M()), "jax.vjp"),
        (lambda: KALMAN.step(models.SecondOrder(), KALMAN.init(M(), 1.0, score=True), 1.0), "r, b"),
    ):
        with pytest.raises(ValueError, match=message):
            call()
