"""Scores and smoothed sums, one observation at a time."""

import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from scipy import optimize, signal, stats

import jaxpf
from jaxpf import constraints
from jaxpf import distributions as dist
from tests import checks, exact, models
from tests.checks import KEY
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


def exact_scores():
    def gradient(ys):
        return exact.with_gradient(lambda *p: exact.autoregression(ys, *p)[0], 0.5, 1, 1)[1:]

    return np.diff([gradient(YS[: t + 1]) for t in range(len(YS))], axis=0, prepend=0)


def test_the_kalman_score_is_exact_and_survives_saving(tmp_path):
    rows = [pd.Series({"flow": y}) for y in YS]
    like = state = KALMAN.init(M(), rows[0], score=True)
    found = [state.score]
    for row in rows[1:]:
        eqx.tree_serialise_leaves(tmp_path / "state.eqx", pickle.loads(pickle.dumps(state)))
        state = KALMAN.step(M(), eqx.tree_deserialise_leaves(tmp_path / "state.eqx", like), row)
        found.append(state.score)
    checks.assert_same(np.stack(list(map(checks.flat, found))), exact_scores(), 1e-4)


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


@pytest.mark.slow
@pytest.mark.parametrize("model", [M(), pytest.param(models.SimulatedM(), marks=pytest.mark.slow)])
def test_scores_and_sums_together(model):
    found = checks.replicate(
        lambda key: followed(PF, model, YS, key, both, score=True, summand=products)
    )
    sums = [exact_products(YS[: t + 1]) for t in range(len(YS))]
    checks.assert_close(found, np.hstack([exact_scores(), sums]), 0.03)


@pytest.mark.sampled(1)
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
        return {"count": dist.Poisson(self.rate), "last": dist.Delta(0.0)}

    def transition(self, x, step):
        mean = self.rate * jnp.sqrt(x["last"]) + step.input
        return {"count": dist.Poisson(mean), "last": dist.Delta(x["count"].astype(float))}

    def observation(self, x, step):
        return dist.Normal(x["count"], self.noise)


@pytest.mark.slow
def test_the_score_of_counts():
    def log_likelihood(rate):
        count, last = np.divmod(np.arange(15**2), 15)
        moves = stats.poisson.pmf(count, rate * np.sqrt(last)[:, None] + 0.5)
        moves *= last == count[:, None]
        seen = np.nan_to_num(stats.norm.pdf(YS[:, None], count), nan=1)
        return exact.forward(stats.poisson.pmf(count, rate) * (last == 0), moves, seen)[0]

    found = checks.replicate(lambda key: scores(PF, Dying(), YS, key, np.full(len(YS), 0.5)))
    checks.assert_close(found.sum(axis=1), [exact.with_gradient(log_likelihood, 0.7)[1], 0], 0.02)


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
