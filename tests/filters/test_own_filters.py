"""A user's filter works in every verb, or is told what it lacks."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special, stats

import jaxpf
from jaxpf import distributions as dist
from tests import checks, exact, models
from tests.checks import KEY
from tests.filters import own_filters as own
from tests.models import YS, M, SecondOrder, variant

GAPS = np.array([1.0, np.nan, 3.0, 2.0, np.nan])
SERIES = np.sin(np.arange(30.0) / 3) * 3
QUIET = {"key": KEY, "progress": False}
FILTERS = {
    "bootstrap": own.Bootstrap(2000),
    "kalman": own.ScalarKalman(),
    "wrapping": own.Wrapping(jaxpf.ParticleFilter(2000)),
}


def truth(ys):
    return exact.with_gradient(lambda *point: exact.autoregression(ys, *point)[0], 0.5, 1, 1)


@pytest.mark.slow
@pytest.mark.parametrize("pf", [*FILTERS.values(), own.Piloted(2000)], ids=[*FILTERS, "piloted"])
def test_the_likelihood_and_its_gradient(pf):
    checks.assert_close(checks.value_and_gradient(pf, M(), GAPS), truth(GAPS), 0.04)


@pytest.mark.slow
@pytest.mark.parametrize("name", FILTERS)
def test_run_smooth_forecast_and_diagnose(name):
    pf, smoothed = FILTERS[name], exact.autoregression([*YS, np.nan], 0.5, 1, 1)

    def means(key):
        found = pf.run(M(), YS, key=key), jaxpf.smooth(M(), YS, pf, key=key)
        future = jaxpf.forecast(M(), YS, pf, key=key, horizon=1)
        return jnp.concatenate([law.mean() for law in (*found, future.observations)])

    expected = [*models.FILTERED, *smoothed.means[:, 0]]
    checks.assert_close(checks.replicate(means, 24), expected, 0.02)
    found = jaxpf.diagnose(M(), YS, pf, key=KEY)
    # A mean of 2,000 or more draws, each of variance under 2.3, has an error under 0.04.
    np.testing.assert_allclose(found.predictive_mean, [0, 0.25, 0.588], atol=0.16)
    assert abs(found.log_likelihood - models.LOG_LIKELIHOOD) < 1e-4 + found.standard_error


def best_slope():
    found = optimize.minimize_scalar(
        lambda a: -exact.autoregression(SERIES, a, 1, 1)[0], bounds=(0.5, 1.1)
    )
    return found.x, -found.fun


@pytest.mark.slow
@pytest.mark.parametrize("pf", [own.ScalarKalman(), own.Delegating(), own.Bootstrap(500)], ids=str)
def test_fit_and_profile(pf):
    fitted = jaxpf.fit(M(), SERIES, pf, frozen=["q", "r"], **QUIET)
    assert fitted.converged
    assert exact.autoregression(SERIES, fitted.model.a, 1, 1)[0] > best_slope()[1] - 0.05
    values = [0.6, 0.9]
    found = jaxpf.profile(M(), SERIES, pf, parameter="a", values=values, frozen=["q", "r"], **QUIET)
    expected = [exact.autoregression(SERIES, a, 1, 1)[0] for a in values]
    # The mean of eight runs, each with an error under 0.4.
    np.testing.assert_allclose(found.log_likelihood, expected, atol=0.6 if pf.is_random else 1e-3)


@pytest.mark.slow
@pytest.mark.sampled(1)
@pytest.mark.parametrize("pf", [own.Delegating(), own.Bootstrap(100)], ids=str)
def test_pmmh_and_smc2(pf):
    grid, prior = np.linspace(-4, 4, 161), {"a": dist.Normal(0.0, 0.5)}
    terms = [exact.autoregression(YS, a, 1, 1)[0] for a in grid] + stats.norm.logpdf(grid, 0, 0.5)
    mean, evidence = special.softmax(terms) @ grid, special.logsumexp(terms) + np.log(0.05)
    options = {"num_samples": 500, "num_chains": 16, "num_paths": 8 * pf.is_random}
    chains = jaxpf.pmmh(M(), YS, pf, prior=prior, **options, **QUIET)
    checks.assert_close(chains.samples.a.mean(axis=1), mean, 0.02)
    assert not pf.is_random or chains.paths.particles.shape == (3, 8)

    def sequential(key):
        result = jaxpf.smc2(M(), YS, pf, key=key, prior=prior, num_samples=200)
        return jnp.array([result.mean().a, result.log_evidence])

    checks.assert_close(checks.replicate(sequential, 16), [mean, evidence], 0.04)


class OnlyLikelihood(jaxpf.AbstractFilter):
    is_random = False

    def log_likelihood(self, model, ys, *, key=None, inputs=None):
        return dist.Normal(model.a).log_prob(ys).sum()


VERBS = {
    "fit": lambda pf: jaxpf.fit(M(), YS, pf, **QUIET),
    "smc2": lambda pf: jaxpf.smc2(M(), YS, pf, prior={"a": dist.Normal()}, num_samples=8, **QUIET),
    "paths": lambda pf: jaxpf.pmmh(
        M(), YS, pf, prior={"a": dist.Normal()}, num_samples=1, num_paths=1, **QUIET
    ),
    "smooth": lambda pf: jaxpf.smooth(M(), YS, pf, key=KEY),
    "forecast": lambda pf: jaxpf.forecast(M(), YS, pf, key=KEY, horizon=1),
    "diagnose": lambda pf: jaxpf.diagnose(M(), YS, pf, key=KEY),
}


@pytest.mark.parametrize("verb", VERBS)
def test_a_missing_method_is_named(verb):
    with pytest.raises(TypeError, match="OnlyLikelihood lacks the method `update"):
        VERBS[verb](OnlyLikelihood())


def test_what_else_a_filter_cannot_do():
    with pytest.raises(TypeError, match=r"Piloted\.prepare needs a whole series"):
        VERBS["smc2"](own.Piloted(8))
    with pytest.raises(ValueError, match="no gradient for a filter whose `update`"):
        jax.grad(lambda m: jaxpf.smooth(m, YS, own.Bootstrap(8), key=KEY).mean()[0])(M())
    with pytest.raises(ValueError, match="no ancestors"):
        jaxpf.smooth(M(), YS, own.ScalarKalman(), key=KEY, method=jaxpf.smoothing.Genealogy())
    state = own.Bootstrap(8).init(SecondOrder(), 1.0, key=KEY)
    with pytest.raises(TypeError, match="holds no past states"):
        jaxpf.forecast(SecondOrder(), state, own.Bootstrap(8), key=KEY, horizon=1)


class Returning(jaxpf.AbstractFilter):
    fn: object

    def update(self, model, belief, y, step, key):
        return self.fn(belief, jaxpf.WeightedSample(jnp.zeros(4), jnp.zeros(4)))


@pytest.mark.parametrize(
    "fn, cause",
    [
        (lambda old, new: (new, 0.0), "must return .belief, increment, info"),
        (lambda old, new: (new.particles, 0.0, None), "The belief is a WeightedSample"),
        (lambda old, new: (new, new.log_weights, None), "one increment"),
        (lambda old, new: (new.map(lambda x: (x, x)) if old else new, 0.0, None), "must keep"),
    ],
)
def test_a_wrong_update_is_named(fn, cause):
    with pytest.raises((TypeError, ValueError), match=f"Returning.update.*{cause}"):
        Returning(fn).log_likelihood(M(), YS, key=KEY)


@pytest.mark.long
def test_a_law_of_the_users_keeps_its_summaries():
    model = variant(initial=lambda self, step: dist.Normal(jnp.zeros(8), 1.0))
    ys = np.tile(YS[:, None], 8)

    def found(key):
        result = own.Blocks(1000).run(model, ys, key=key)
        return jnp.array([result.log_likelihood / 8, *result.mean().mean(axis=1)])

    checks.assert_close(
        checks.replicate(found, 16), [models.LOG_LIKELIHOOD, *models.FILTERED], 0.01
    )


class Labelled(jaxpf.ParticleFilter):
    """With a field and an `__init__` of its own."""

    label: str = eqx.field(static=True, default="")

    def __init__(self, label):
        super().__init__(2000)
        self.label = label


class Shifted(Labelled):
    def update(self, model, belief, y, step, key):
        return super().update(model, belief, y - 1, step, key)


class Penalised(jaxpf.KalmanFilter):
    def log_likelihood(self, model, ys, **options):
        return super().log_likelihood(model, ys, **options) - 50 * model.a**2


@pytest.mark.parametrize("pf, ys", [(Labelled("a"), YS), (Shifted("b"), YS + 1)])
def test_smooth_keeps_a_subclass_whole(pf, ys):
    means = checks.replicate(lambda key: jaxpf.smooth(M(), ys, pf, key=key).mean(), 24)
    checks.assert_close(means, models.SMOOTHED, 0.02)


def test_a_subclass_with_memory_keeps_its_gradient():
    expected = exact.with_gradient(lambda *p: models.second_order(YS, *p)[0], 0.5, 1, 1, 0.3)
    checks.assert_close(
        checks.value_and_gradient(Shifted(""), SecondOrder(), YS + 1), expected, 0.04
    )


def test_fit_climbs_an_overridden_likelihood():
    fitted = jaxpf.fit(M(), SERIES, Penalised(), frozen=["q", "r"], **QUIET)
    best = optimize.minimize_scalar(
        lambda a: 50 * a**2 - exact.autoregression(SERIES, a, 1, 1)[0], (0, 0.5)
    )
    checks.assert_same((fitted.model.a, fitted.log_likelihood), (best.x, -best.fun), 2e-3)
