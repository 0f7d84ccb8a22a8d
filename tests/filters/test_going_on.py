"""`run(state=...)`, a result's ancestors, and a state with other particles."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxpf
from jaxpf import distributions as dist
from tests import checks, exact, models
from tests.checks import KEY
from tests.filters import own_filters
from tests.filters.particle.test_rao_blackwellised import Switching
from tests.filters.test_interface import LONG, PF, Remembering
from tests.models import YS, M, SecondOrder, SimulatedM, variant

COUNTS = np.array([1, 2, 4, 5, 3, 6, 7, 5])
CASES = {
    "memory": (PF, Remembering(), LONG),
    "kalman": (jaxpf.KalmanFilter(), models.plane(), np.tile(models.PLANE_YS, (2, 1))),
    "ensemble": (jaxpf.EnsembleKalmanFilter(20), M(), LONG),
    "counts": (PF, jaxpf.models.SIR(0.8, 0.3, population=1000), COUNTS),
    "mixture": (jaxpf.RaoBlackwellisedFilter(20, linear="level"), Switching(), LONG),
    "own": (own_filters.Bootstrap(20), M(), np.where(LONG > 0.9, np.nan, LONG)),
}


@pytest.mark.slow
@pytest.mark.sampled(1)
@pytest.mark.parametrize("name", CASES)
def test_two_runs_make_one(name):
    pf, model, ys = CASES[name]
    whole, earlier = pf.run(model, ys, key=KEY), pf.run(model, ys[:3], key=KEY)
    later = pf.run(model, ys[3:], state=earlier.state)
    checks.assert_same(later.state, whole.state, 1e-4)
    checks.assert_same(later.mean(), jax.tree.map(lambda x: x[3:], whole.mean()), 1e-4)
    checks.assert_same(earlier.log_likelihood + later.log_likelihood, whole.log_likelihood)


@pytest.mark.slow
@pytest.mark.sampled(1)
@pytest.mark.parametrize("model", [M(), SimulatedM(), M(q=0.02)], ids=["held", "path", "followed"])
def test_the_gradient_passes_through_a_state(model):
    pf, ys = jaxpf.ParticleFilter(2000), np.array([1.0, 2.0, 1.0, np.nan, 0.5, np.nan])

    def later(model, key):
        return pf.run(model, ys[2:], state=pf.run(model, ys[:2], key=key).state).log_likelihood

    def truth(*point):
        return exact.autoregression(ys, *point)[0] - exact.autoregression(ys[:2], *point)[0]

    found = checks.replicate(lambda key: checks.flat(jax.value_and_grad(later)(model, key)))
    checks.assert_close(
        found, exact.with_gradient(truth, *np.array(checks.flat(model), float)), 0.03
    )


@pytest.mark.slow
def test_ancestors_name_each_particles_parent():
    model = variant(transition=lambda self, x, step: dist.Delta(x + 1))
    result = PF.run(model, 3 * LONG, key=KEY)
    parents = np.take_along_axis(result.particles[:-1], result.ancestors[1:], axis=1)
    checks.assert_same(parents + 1, result.particles[1:])
    assert len(np.unique(result.ancestors[1:], axis=0)) > 1
    blending = jaxpf.ParticleFilter(8, resampler=jaxpf.resampling.Kernel())
    assert blending.run(M(), YS, key=KEY).ancestors is None


@pytest.mark.slow
def test_a_state_takes_other_particles():
    pf = jaxpf.ParticleFilter(2000)

    def from_the_prior(key):
        state = pf.run(M(), [4.0], key=key).state
        drawn = 2 * jax.random.normal(jax.random.fold_in(key, 7), (2000,))
        log_weights = dist.Normal().log_prob(drawn) - dist.Normal(0, 2).log_prob(drawn) + 30
        return pf.run(M(), YS, state=state.with_particles(drawn, log_weights)).log_likelihood

    truth = exact.autoregression([np.nan, *YS], 0.5, 1, 1)[0]
    checks.assert_close(checks.replicate(from_the_prior), truth, 0.01)


@pytest.mark.slow
def test_a_state_keeps_its_past_and_its_weights_and_may_take_a_new_key():
    state = PF.run(SecondOrder(), YS, key=KEY).state
    results = [
        PF.run(SecondOrder(), YS, state=state),
        PF.run(SecondOrder(), YS, state=state.with_particles(np.asarray(state.filtered.particles))),
        PF.run(SecondOrder(), YS, state=state, key=jax.random.key(1)),
    ]
    checks.assert_same(results[0].mean(), results[1].mean())
    assert results[0].log_likelihood != results[2].log_likelihood


@pytest.mark.long
def test_columns_are_matched_and_a_failure_is_placed():
    frame, pf = pd.DataFrame(models.PLANE_YS, columns=["a", "b"]), jaxpf.KalmanFilter()
    state = pf.run(models.plane(), frame[:2]).state
    later = pf.run(models.plane(), frame[2:][["b", "a"]], state=state)
    checks.assert_same(later.state.log_likelihood, exact.smoothed(frame, *models.PLANE)[0])

    state = PF.run(models.Bounded(), [0.5, 0.5], key=KEY).state
    with pytest.warns(RuntimeWarning, match="failed at step 3"):
        state = PF.run(models.Bounded(), [0.5, 5.0], state=state).state
    assert PF.run(models.Bounded(), [0.5, 0.5], state=state).log_likelihood == -np.inf


@pytest.mark.slow
def test_bad_input():
    state, scored = PF.init(M(), 1.0, key=KEY), PF.init(M(), 1.0, key=KEY, score=True)
    for call, cause in [
        (
            lambda: state.with_particles(jnp.zeros(3)),
            r"like those that they replace, float32\[200\]",
        ),
        (lambda: state.with_particles({"x": jnp.zeros(200)}), "like those"),
        (lambda: state.with_particles(jnp.zeros(200), jnp.zeros(3)), "`log_weights`"),
        (lambda: jaxpf.KalmanFilter().init(M(), 1.0).with_particles(0.0), "no plain particles"),
        (lambda: scored.with_particles(jnp.zeros(200)), "score"),
        (lambda: PF.run(M(), YS, state=scored), "score"),
        (lambda: PF.run(M(), YS, state=state.filtered), "must come from"),
        (lambda: jaxpf.ParticleFilter(8).run(M(), YS, state=state), "200 particles"),
    ]:
        with pytest.raises((TypeError, ValueError), match=cause):
            call()
