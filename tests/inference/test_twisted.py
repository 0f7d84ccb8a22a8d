"""The verbs renew a twist as they move."""

import jax
import numpy as np
import pytest
from scipy import optimize, special

import jaxpf
from jaxpf import distributions as dist
from tests import exact
from tests.checks import KEY, assert_close, flat
from tests.models import M

START = M(0.4, 1.5, 0.02)
# The observations are so sharp that a plain filter has no hope.
YS = np.asarray(jaxpf.simulate(M(0.8, 1.0, 0.02), 60, key=jax.random.key(1))[1])
OPTIONS = {"key": KEY, "frozen": ["r"], "progress": False}


def log_likelihood(a, q, batch=(YS,)):
    return sum(exact.autoregression(ys, a, q, 0.02).log_likelihood for ys in batch)


def shortfall(model, batch=(YS,)):
    best = optimize.minimize(lambda x: -log_likelihood(*x, batch), [0.8, 1.0], method="Nelder-Mead")
    return -best.fun - log_likelihood(*map(float, flat(model)[:2]), batch)


@pytest.mark.slow
def test_fit_twists_a_noisy_filter_before_it_adds_particles(tmp_path):
    def fit():
        return jaxpf.fit(
            START, YS, jaxpf.ParticleFilter(200), checkpoint=tmp_path / "fit.npz", **OPTIONS
        )

    fitted = fit()
    assert fitted.converged
    assert fitted.num_particles <= 200
    assert "went on with a TwistedFilter" in fitted.verdict
    assert "twisted for a gain of" in fitted.summary()
    assert shortfall(fitted.model) < 0.05
    assert abs(fitted.log_likelihood - log_likelihood(*map(float, flat(fitted.model)[:2]))) < 0.1
    assert fit().summary() == fitted.summary()


@pytest.mark.long
def test_fit_keeps_a_filter_whose_particles_may_not_grow():
    with pytest.warns(RuntimeWarning, match="Not converged"):
        fitted = jaxpf.fit(START, YS, jaxpf.ParticleFilter(200), max_particles=200, **OPTIONS)
    assert "wisted" not in fitted.summary()


@pytest.mark.long
@pytest.mark.parametrize("call", [lambda fn: fn, jax.jit])
def test_fit_renews_a_twist_that_was_kept_far_away(call):
    pf = jaxpf.TwistedFilter(100).adapt(START, YS + 3, key=KEY)
    fitted = call(lambda model: jaxpf.fit(model, YS, pf, **OPTIONS))(START)
    assert fitted.converged
    assert shortfall(fitted.model) < 0.05
    assert abs(fitted.standard_errors.q / fitted.model.q * 118**0.5 - 1) < 0.1


@pytest.mark.long
@pytest.mark.parametrize("batch_size", [None, 2])
def test_each_dataset_of_a_batch_has_its_own_twist(batch_size):
    batch = YS.reshape(3, 20)
    fitted = jaxpf.fit(
        START, batch, jaxpf.TwistedFilter(100), batched=True, batch_size=batch_size, **OPTIONS
    )
    assert fitted.converged
    assert shortfall(fitted.model, batch) < 0.05


@pytest.mark.long
@pytest.mark.parametrize("frozen", [["r"], ["r", "q"]])
def test_a_profile_is_the_exact_one(frozen):
    values, options = [0.5, 0.7, 0.9], OPTIONS | {"frozen": frozen}
    found = jaxpf.profile(
        START, YS, jaxpf.TwistedFilter(100), parameter="a", values=values, **options
    )
    qs = np.linspace(0.7, 1.6, 91) if len(frozen) == 1 else [1.5]
    wanted = [max(log_likelihood(a, q) for q in qs) for a in values]
    np.testing.assert_allclose(found.log_likelihood, wanted, atol=0.1)


@pytest.mark.slow
@pytest.mark.sampled(1)
@pytest.mark.parametrize("use_gradient", [False, True])
def test_pmmh_is_exact_with_few_particles(use_gradient):
    a, q = np.meshgrid(np.linspace(0.3, 1, 25), np.linspace(0.6, 1.8, 25))
    masses = special.softmax(np.vectorize(log_likelihood)(a, q) + np.where(a == 1, np.log(0.5), 0))
    result = jaxpf.pmmh(
        START,
        YS,
        jaxpf.TwistedFilter(20),
        key=KEY,
        prior={"a": dist.Uniform(0, 1), "q": dist.Uniform(0, 3)},
        num_samples=800,
        num_warmup=300,
        num_chains=16,
        num_paths=16 * use_gradient,
        use_gradient=use_gradient,
        progress=False,
    )
    own = result.samples
    found = np.stack([own.a, own.q, (own.q - 1) ** 2], axis=-1).mean(axis=1)
    assert_close(found, [np.sum(masses * x) for x in (a, q, (q - 1) ** 2)], 0.005)
    if use_gradient:
        assert np.abs(result.paths.particles - YS[:, None]).max() < 0.12
