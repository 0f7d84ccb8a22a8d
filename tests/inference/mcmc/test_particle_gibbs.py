"""Particle Gibbs, against quadrature and against the joint law of a model."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxpf
from jaxpf import distributions as dist
from jaxpf._model.series import Series
from jaxpf.inference._shared import progress_loop
from jaxpf.inference._shared.likelihood import Likelihood
from jaxpf.inference.mcmc._gibbs_sampler import Leaps, Walker, sweep
from jaxpf.inference.mcmc._posterior import Posterior
from tests import checks, exact
from tests.checks import KEY
from tests.inference.mcmc import regimes
from tests.inference.mcmc.regimes import batch_means
from tests.models import YS, M, SecondOrder, SimulatedM, variant

FEW = jaxpf.ParticleFilter(4)


class KnownStart(M):
    start: jax.Array = jaxpf.parameter(default=0.0)

    def initial(self, step):
        return dist.Delta(self.start)

    def transition(self, x, step):
        return dist.Normal(self.a * x, self.q * step.input)


def from_known_start(ys=YS, gaps=(1.0, 1.0, 1.0)):
    """Several tests share what this compiles."""
    return jaxpf.particle_gibbs(
        *(KnownStart(), np.asarray(ys), FEW),
        key=KEY,
        inputs=np.asarray(gaps),
        prior={"start": dist.Normal(), "q": dist.LogNormal(0, 0.5)},
        num_samples=10_000,
        num_paths=8000,
    )


@pytest.mark.slow
def test_a_linear_model_whose_start_is_a_parameter():
    points = [(x, q) for x in np.linspace(-4, 5, 30) for q in np.exp(np.linspace(-2.5, 2.5, 30))]
    runs = [exact.smoothed(YS, 0.5, q**2, 1.0, 1.0, 0.0, start) for start, q in points]
    (start, q), x = np.transpose(points), np.array([run.means[1, 0] for run in runs])
    log_prior = stats.norm.logpdf(start) + stats.norm.logpdf(np.log(q), 0, 0.5)
    weights = special.softmax([run.log_likelihood for run in runs] + log_prior)
    squares = x**2 + [run.variances[1, 0] for run in runs]
    expected = np.array([start, q, start**2, q**2, x, squares, start]) @ weights

    result = from_known_start()
    start, q, (first, x, _) = result.samples.start, result.samples.q, result.paths.particles
    checks.assert_close(
        batch_means(start, q, start**2, q**2, x, x**2, first),
        expected,
        [0.01, 0.01, 0.015, 0.04, 0.02, 0.06, 0.015],
    )
    assert result.r_hat.q < 1.02
    np.testing.assert_array_equal(result.to_arviz().posterior["q"], q)


def test_a_step_without_noise_is_refused():
    with pytest.raises(ValueError, match="needs a density for every step"):
        from_known_start(gaps=(1.0, 0.0, 1.0))


@pytest.mark.slow
def test_a_state_that_is_seldom_renewed_is_named():
    with pytest.warns(RuntimeWarning, match="state at step 2 was renewed in only"):
        from_known_start(ys=(1.0, 2.0, 60.0))


@pytest.mark.slow
def test_ctrl_c_keeps_the_draws_so_far(monkeypatch):
    repeat = progress_loop._repeat

    def pressed(body, state, size):
        if state.step > 600:
            raise KeyboardInterrupt
        return repeat(body, state, size)

    monkeypatch.setattr(progress_loop, "_repeat", pressed)
    with pytest.warns(RuntimeWarning, match="interrupted"):
        partial = from_known_start()
    assert partial.interrupted
    assert 100 < partial.samples.q.shape[1] < 10_000
    assert np.isfinite(partial.samples.q).all()


@pytest.mark.slow
def test_a_panel_of_discrete_states():
    regimes.assert_exact(regimes.sampled_by(jaxpf.particle_gibbs, regimes.Regimes(), FEW))


@pytest.mark.long
def test_the_reproduction_number(new_zealand_cases):
    result = jaxpf.particle_gibbs(
        *(jaxpf.models.Renewal(0.2), new_zealand_cases, jaxpf.ParticleFilter(32)),
        key=KEY,
        prior={"sigma": dist.Uniform(0, 1)},
        num_samples=3000,
        num_warmup=200,
    )
    draws = np.asarray(result.samples.sigma)
    batches = batch_means(draws, draws < 0.163, draws < 0.349)
    checks.assert_close(batches, [0.2415, 0.025, 0.975], [0.003, 0.01, 0.01])


class Tilted(jaxpf.proposals.AbstractProposal):
    def transition(self, model, x, y, step):
        return dist.Normal((x + step.input + y) / 3, 1.2 * model.q)


@pytest.mark.slow
def test_the_joint_law_survives_only_a_conditional_filter():
    """Geweke's test: from the model's joint law, take turns to sweep and to draw the data anew.

    The model has memory, a proposal, a gap, and padding whose inputs are NaN.
    """
    seen, inputs = np.array([1, 1, np.nan, 1, 1, np.nan]), jnp.array([0, 1, 0, -1, 2, np.nan])

    class Model(SecondOrder):
        def transition(self, x, step):
            return dist.Normal(super().transition(x, step).loc + step.input, self.q)

    prior = {"b": dist.Normal(0, 0.7), "q": dist.LogNormal(0, 0.3), "r": dist.LogNormal(-0.5, 0.3)}
    pf, series = jaxpf.ParticleFilter(3, proposal=Tilted()), Series(jnp.asarray(seen), inputs)
    posterior = Posterior.checked(Model(), Likelihood(pf, series), prior, None, ())
    leaps = Leaps(0.25 * jnp.eye(3), jnp.array(0.6), jnp.array(3))

    @jax.jit
    @jax.vmap
    def swept(walker, ys, key):
        return sweep(
            eqx.tree_at(lambda p: p.likelihood.series.ys, posterior, ys), leaps, walker, key
        )

    def features(point, xs, ys):
        q, r, b = np.exp(point[:, 0]), np.exp(point[:, 1]), point[:, 2]
        noise = (xs[:, 3] - 0.5 * xs[:, 2] - b * xs[:, 1] + 1) / q
        errors = ((ys - xs) / r[:, None])[:, [0, 1, 3, 4]]
        return np.column_stack([point, point**2, noise, noise**2, errors**2, xs[:, 0] ** 2])

    def after_sweeps(is_conditional, size=20_000):
        random = np.random.default_rng(0)
        point = random.normal([0, -0.5, 0], [0.3, 0.3, 0.7], (size, 3))
        xs = random.normal(size=(size, 6))
        for t in range(1, 6):
            mean = 0.5 * xs[:, t - 1] + (t > 1) * point[:, 2] * xs[:, t - 2] + float(inputs[t])
            xs[:, t] = mean + np.exp(point[:, 0]) * xs[:, t]
        first = point
        for key in jax.random.split(KEY, 6):
            ys = seen * (xs + np.exp(point[:, 1:2]) * random.normal(size=xs.shape))
            walker = Walker(jnp.asarray(point), jnp.asarray(xs), jnp.full(size, is_conditional))
            walker, report = swept(walker, jnp.asarray(ys), jax.random.split(key, size))
            point, xs = np.asarray(walker.point, float), np.asarray(walker.path, float)
        assert np.mean(point != first) > 0.9
        assert report.is_new.mean(axis=0).min() > 0.1
        return features(point, xs, ys)

    expected = [0, -0.5, 0, 0.09, 0.34, 0.49, 0, 1, 1, 1, 1, 1, 1]
    checks.assert_close(after_sweeps(True), expected, 0.011)
    with pytest.raises(AssertionError, match="off by"):
        checks.assert_close(after_sweeps(False), expected, 0.1)


def simulated_start(self, step):
    return dist.Simulator(lambda key: self.q * jax.random.normal(key))


@pytest.mark.parametrize(
    "model, pf, options, cause",
    [
        (SimulatedM(), FEW, {}, "SimulatedM.transition has none. Use pmmh"),
        (variant(initial=simulated_start), FEW, {}, "'q', because Variant.initial reads it"),
        (M(), jaxpf.KalmanFilter(), {}, "For a KalmanFilter, use pmmh"),
        (M(), jaxpf.ParticleFilter(1), {}, "at least 2 particles"),
        (M(), jaxpf.ParticleFilter(10**8), {}, "400,000,000 particles for 3 steps"),
        (M(), FEW, {"num_samples": 10**9}, "4 chains of 1,000,000,000 models"),
        (M(), FEW, {"max_bytes": 100}, "over the limit"),
        (M(), FEW, {"per_dataset": "q"}, "needs batched=True"),
    ],
)
def test_refusals(model, pf, options, cause):
    options = {"prior": {"q": dist.LogNormal()}, "num_samples": 10} | options
    with pytest.raises(ValueError, match=cause):
        jaxpf.particle_gibbs(model, YS, pf, key=KEY, **options)
