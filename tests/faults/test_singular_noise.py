"""Gaussian noise with no density: of rank one, over a gap of zero, or absent from some parts."""

from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as nd
import pytest
from scipy import stats

import jaxpf
from jaxpf import distributions as dist
from jaxpf.gradients import Marginal, Pathwise
from jaxpf.proposals import Laplace, LocallyOptimal
from jaxpf.smoothing import BackwardSampling, FixedLag, Genealogy
from tests import checks, exact, models
from tests.checks import KEY

slow = pytest.mark.slow
KALMAN = jaxpf.KalmanFilter()
YS = np.array([0.1, 0.9, 2.2, 2.8])
EVEN, UNEVEN = np.ones(4), np.array([1.0, 0.7, 0.0, 1.3])
POINT = 1.0, 1.0, 0.5


class Tracker(jaxpf.StateSpaceModel):
    """A position and a velocity, which one kick moves together. The input is the time gap."""

    damping: jax.Array = jaxpf.parameter(default=POINT[0])
    q: jax.Array = jaxpf.parameter(jaxpf.constraints.positive, default=POINT[1])
    r: jax.Array = jaxpf.parameter(jaxpf.constraints.positive, default=POINT[2])
    normal: type = eqx.field(static=True, default=dist.MultivariateNormal)

    def initial(self, step):
        return self.normal(jnp.zeros(2), jnp.eye(2))

    def transition(self, x, step):
        kick = self.q * jnp.array([step.input**2 / 2, step.input])
        mean = jnp.array([x[0] + step.input * x[1], self.damping * x[1]])
        return self.normal(mean, jnp.outer(kick, kick))

    def observation(self, x, step):
        return dist.Normal(x[0], self.r)


def tracked(gaps, damping=POINT[0], q=POINT[1], r=POINT[2]):
    moves = [np.array([[1, gap], [0, damping]]) for gap in gaps]
    noises = [q**2 * np.outer([gap**2 / 2, gap], [gap**2 / 2, gap]) for gap in gaps]
    return exact.smoothed(YS, moves, noises, np.eye(1, 2), r**2, np.eye(2))


def value_and_gradient(gaps):
    return exact.with_gradient(lambda *p: tracked(gaps, *p).log_likelihood, *POINT)


@pytest.mark.parametrize("normal", [dist.MultivariateNormal, nd.MultivariateNormal])
def test_the_usual_tracking_model(normal):
    pf = jaxpf.ParticleFilter(5000)
    found = checks.replicate(
        lambda key: pf.log_likelihood(Tracker(normal=normal), YS, key=key, inputs=EVEN)
    )
    checks.assert_close(found, -5.0490, 0.01)


@pytest.mark.slow
@pytest.mark.sampled(1)
@pytest.mark.parametrize(
    "normal", [dist.MultivariateNormal, pytest.param(nd.MultivariateNormal, marks=slow)]
)
def test_the_kalman_filter(normal):
    found = jax.value_and_grad(KALMAN.log_likelihood)(Tracker(normal=normal), YS, inputs=UNEVEN)
    checks.assert_same(checks.flat(found), value_and_gradient(UNEVEN))


@pytest.mark.long
@pytest.mark.parametrize(
    "pf, normal",
    [
        (jaxpf.ParticleFilter(20_000), dist.MultivariateNormal),
        (jaxpf.ParticleFilter(20_000), nd.MultivariateNormal),
        (jaxpf.ParticleFilter(20_000, gradient=Pathwise()), dist.MultivariateNormal),
        (jaxpf.ParticleFilter(20_000, gradient=Marginal()), dist.MultivariateNormal),
        (jaxpf.ParticleFilter(20_000, proposal=LocallyOptimal()), dist.MultivariateNormal),
        (jaxpf.ParticleFilter(20_000, proposal=LocallyOptimal(True)), nd.MultivariateNormal),
        (jaxpf.ParticleFilter(20_000, proposal=Laplace()), dist.MultivariateNormal),
        (jaxpf.EnsembleKalmanFilter(20_000), dist.MultivariateNormal),
    ],
)
def test_gradients_of_the_sampling_filters(pf, normal):
    found = checks.value_and_gradient(pf, Tracker(normal=normal), YS, inputs=UNEVEN)
    checks.assert_close(found, value_and_gradient(UNEVEN), 0.03)


@pytest.mark.long
def test_two_trackers_in_one_vector():
    def transition(s, x, step):
        pair = [Tracker.transition(s, half, step) for half in x.reshape(2, 2)]
        covariance = jax.scipy.linalg.block_diag(*(d.covariance_matrix for d in pair))
        return dist.MultivariateNormal(jnp.concatenate([d.mean for d in pair]), covariance)

    model = models.variant(
        Tracker,
        initial=lambda s, step: dist.Normal(jnp.zeros(4), 1.0),
        transition=transition,
        observation=lambda s, x, step: dist.Normal(x[2], s.r),
    )
    for pf in (KALMAN, jaxpf.ParticleFilter(10_000)):
        found = checks.value_and_gradient(pf, model, YS, inputs=UNEVEN)
        checks.assert_close(found, value_and_gradient(UNEVEN), 0.03)


@slow
def test_the_particle_gradient_in_reverse_mode():
    def log_likelihood(point, key):
        model = models.variant(Tracker, __annotations__={"more": jax.Array}, more=0.0)
        model = eqx.tree_at(lambda m: (m.damping, m.q, m.r, m.more), model, (*point, jnp.ones(9)))
        return jaxpf.ParticleFilter(20_000).log_likelihood(model, YS, key=key, inputs=UNEVEN)

    found = checks.replicate(lambda key: jax.grad(log_likelihood)(jnp.array(POINT), key))
    checks.assert_close(found, value_and_gradient(UNEVEN)[1:], 0.03)


@pytest.mark.sampled(3)
@slow
@pytest.mark.parametrize(
    "pf, method",
    [
        (jaxpf.ParticleFilter(10_000), None),
        (jaxpf.ParticleFilter(2000), BackwardSampling(200, exact=True)),
        (jaxpf.ParticleFilter(10_000), Genealogy()),
        (jaxpf.ParticleFilter(10_000), FixedLag(3)),
        (KALMAN, BackwardSampling(10_000)),
    ],
)
def test_sampling_smoothers(pf, method):
    def moments(key):
        result = jaxpf.smooth(Tracker(), YS, pf, key=key, inputs=UNEVEN, method=method)
        return jnp.array([result.mean(), result.expectation(jnp.square)])

    _, means, variances = tracked(UNEVEN)
    checks.assert_close(checks.replicate(moments), [means, variances + means**2], 0.04)


@pytest.mark.long
def test_the_kalman_smoother_and_its_gradient():
    def summary(model):
        law = jaxpf.smooth(model, YS, KALMAN, inputs=UNEVEN)
        return jnp.sum(law.mean() * law.variance())

    truth = exact.with_gradient(lambda *p: np.prod(tracked(UNEVEN, *p)[1:], axis=0).sum(), *POINT)
    checks.assert_same(checks.flat(jax.value_and_grad(summary)(Tracker())), truth, 1e-4)


@pytest.mark.long
def test_a_variance_of_zero_has_derivatives():
    """The state starts certain, and the parameter raises the rank of its covariance."""

    def model(variance):
        return models.variant(
            initial=lambda s, step: dist.Delta(jnp.ones(2), event_dim=1),
            transition=lambda s, x, step: dist.MultivariateNormal(
                models.PLANE[0] @ x, variance * jnp.eye(2)
            ),
            observation=lambda s, x, step: dist.Normal(x[0], 1.0),
        )

    def summaries(variance):
        law = jaxpf.smooth(model(variance), YS, KALMAN)
        return jnp.array([law.log_likelihood, law.mean().sum(), law.variance().sum()])

    def truth(variance):
        matrices = models.PLANE[0], variance * np.eye(2), np.eye(1, 2), 1.0, np.zeros((2, 2))
        return np.array([np.sum(x) for x in exact.smoothed(YS, *matrices, m0=1.0)])

    checks.assert_same(jax.jacfwd(summaries)(0.0), exact.with_gradient(truth, 0.0)[1], 1e-4)
    curvature = (truth(1e-4) - 2 * truth(0) + truth(-1e-4))[0] / 1e-8
    found = jax.hessian(lambda v: KALMAN.log_likelihood(model(v), YS))(0.0)
    checks.assert_same(found, curvature, 1e-4)


@pytest.mark.sampled(1)
@slow
@pytest.mark.parametrize("size", [1, 2])
def test_a_variance_that_dies_away(size):
    """It passes through the smallest numbers that float32 has."""
    ys, matrix = np.ones(120), models.PLANE[0][:size, :size]

    def log_likelihood(rate):
        model = models.variant(
            initial=lambda s, step: dist.Normal(jnp.zeros(size), 1.0),
            transition=lambda s, x, step: dist.Delta(rate * matrix @ x),
            observation=lambda s, x, step: dist.Normal(x[0], 1.0),
        )
        return KALMAN.log_likelihood(model, ys)

    def slope(rate):
        def truth(rate):
            return exact.smoothed(ys, rate * matrix, 0 * matrix, np.eye(1, size), 1, np.eye(size))[
                0
            ]

        return exact.with_gradient(truth, rate, step=1e-4)[1]

    found = jax.jvp(jax.grad(log_likelihood), (0.6,), (1.0,))
    checks.assert_same(np.array(found), exact.with_gradient(slope, 0.6, step=1e-4), 1e-3)


def test_an_observation_with_no_noise():
    model = models.variant(observation=lambda s, x, step: dist.Delta(x))
    truth = stats.norm.logpdf(YS, 0.5 * np.r_[0, YS[:-1]]).sum()
    result = jaxpf.smooth(model, YS, KALMAN)
    checks.assert_same(
        (result.log_likelihood, result.mean(), result.variance()), (truth, YS, 0 * YS)
    )


@pytest.mark.long
def test_the_kalman_filter_inside_each_particle():
    def with_coin(part):
        return {"coin": dist.Bernoulli(0.5), "z": part}

    model = models.variant(
        Tracker,
        initial=lambda s, step: with_coin(Tracker.initial(s, step)),
        transition=lambda s, x, step: with_coin(Tracker.transition(s, x["z"], step)),
        observation=lambda s, x, step: Tracker.observation(s, x["z"], step),
    )
    pf = jaxpf.RaoBlackwellisedFilter(4, linear="z")
    found = jax.value_and_grad(pf.log_likelihood)(model, YS, key=KEY, inputs=UNEVEN)
    checks.assert_same(checks.flat(found), value_and_gradient(UNEVEN))


def test_draws_lie_on_the_line_of_a_rank_one_covariance():
    line = np.array([0.3, -0.7, 1e3])
    draws = np.asarray(dist.MultivariateNormal(0.0, np.outer(line, line)).sample(KEY, (20_000,)))
    np.testing.assert_allclose(draws, np.outer(draws[:, 0] / line[0], line), rtol=1e-5)
    checks.assert_close((draws / line) ** 2, 1, 0.02)


@pytest.mark.parametrize("size", [2, 6])
def test_covariances_of_every_rank(size):
    rng = np.random.default_rng(0)
    ranks = np.arange(600) % (size + 1)
    factors = rng.normal(size=(600, size, size)) * 10 ** rng.uniform(-12, 12, (600, size, 1))
    factors = (factors * (np.arange(size) < ranks[:, None, None])).astype(np.float32)
    covariances = factors @ factors.swapaxes(1, 2)
    found = np.asarray(dist.MultivariateNormal(0.0, covariances).scale_tril)
    scales = np.linalg.norm(factors, axis=2, keepdims=True)
    gaps = np.abs(found @ found.swapaxes(1, 2) - covariances)
    assert np.all(gaps <= 1e-5 * scales * scales.swapaxes(1, 2))
    assert np.all((np.diagonal(found, axis1=1, axis2=2) > 0).sum(axis=1) <= ranks)


def test_a_regular_covariance_gives_what_numpyro_does():
    ours, theirs = (m.MultivariateNormal(jnp.ones((3, 2)), models.PLANE[1]) for m in (dist, nd))
    found = [(d.sample(KEY), d.log_prob(jnp.zeros(2)), d.variance) for d in (ours, theirs)]
    checks.assert_same(*found)


def test_an_indefinite_matrix_is_no_covariance():
    matrix = np.array([[1.0, 1.01], [1.01, 1.0]])
    with pytest.raises(ValueError, match="invalid covariance_matrix"):
        dist.MultivariateNormal(0.0, matrix)
    assert np.isnan(jax.jit(lambda c: dist.MultivariateNormal(0.0, c).sample(KEY))(matrix)).all()


@slow
def test_smoothing_with_neither_a_density_nor_ancestors_is_reported():
    pf = jaxpf.ParticleFilter(50, resampler=jaxpf.resampling.Kernel())
    with pytest.warns(RuntimeWarning, match="singular.*picks indices"):
        assert np.isnan(jaxpf.smooth(Tracker(), YS, pf, key=KEY, inputs=EVEN).mean()).all()


def test_a_saved_covariance_is_not_taken_for_a_square_root():
    model, path = models.SecondOrder(), Path(__file__).parents[1] / "fixtures" / "kalman_state.eqx"
    state = eqx.tree_deserialise_leaves(path, eqx.filter_eval_shape(KALMAN.init, model, 0.0))
    ys = [*models.YS, -1.0]
    for state in (state, KALMAN.step(model, state, ys[int(state.t) + 1])):  # noqa: B020
        total, means, variances = models.second_order(ys[: int(state.t) + 1])
        found = state.log_likelihood, state.filtered.mean(), state.filtered.variance()
        checks.assert_same(found, (total, means[-1, 0], variances[-1, 0]))
