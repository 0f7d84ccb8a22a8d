"""What the second release saved still opens. Never save these fixtures again."""

import dataclasses
import pickle
import shutil
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxpf
from tests import checks, exact, models
from tests.checks import KEY
from tests.filters.particle import test_rao_blackwellised as switching
from tests.models import YS, M, SecondOrder

FIXTURES = Path(__file__).parent / "fixtures" / "second"
LEVEL = jaxpf.models.LocalLevel


def product(previous, x, y, step):
    return previous * x


# Each with the log-likelihood that the release itself went on to.
STATES = {
    "particle": (jaxpf.ParticleFilter(500), SecondOrder(), YS, -5.9427457),
    "kalman": (jaxpf.KalmanFilter(), SecondOrder(), YS, -5.9423823),
    "ensemble": (jaxpf.EnsembleKalmanFilter(500), SecondOrder(), YS, -5.9677677),
    "quasi": (jaxpf.QuasiMonteCarloFilter(512), SecondOrder(), YS, -5.9431596),
    "rao_blackwellised": (
        jaxpf.RaoBlackwellisedFilter(300, linear="level"),
        *(switching.Switching(), switching.YS, -8.260389),
    ),
}


def resumed(name, pf, model, ys, **options):
    like = eqx.filter_eval_shape(pf.init, model, 0.0, key=KEY, **options)
    return pf.step(model, eqx.tree_deserialise_leaves(FIXTURES / f"{name}_state.eqx", like), ys[-1])


def test_a_model():
    loaded = eqx.tree_deserialise_leaves(FIXTURES / "model.eqx", LEVEL(9, 9))
    assert eqx.tree_equal(loaded, LEVEL(1, 2, 5, 3))


@pytest.mark.parametrize("name", STATES)
def test_a_state(name):
    *problem, released = STATES[name]
    # Another JAX may round to other ancestors. A step adds over 1, with an error under 0.05.
    assert abs(resumed(name, *problem).log_likelihood - released) < (
        1e-4 if name == "kalman" else 0.2
    )


def test_a_state_with_a_score_and_a_sum():
    def increment(*point):
        return exact.autoregression(YS, *point)[0] - exact.autoregression(YS[:2], *point)[0]

    score = exact.with_gradient(increment, 0.5, 1, 1)[1:]
    state = resumed("kalman_score", jaxpf.KalmanFilter(), M(), YS, score=True)
    checks.assert_same(checks.flat(state.score), score, 1e-4)
    state = resumed(
        "score_and_sum", jaxpf.ParticleFilter(1000), M(), YS, score=True, summand=product
    )
    np.testing.assert_allclose(checks.flat(state.score), score, atol=0.4)
    assert abs(state.smoothed_sum - 3.8063822) < 0.5


@pytest.mark.filterwarnings("ignore:.*another machine or release")
@pytest.mark.parametrize(
    "name, pf", [("fit", jaxpf.KalmanFilter()), ("particle_fit", jaxpf.ParticleFilter(500))]
)
def test_a_checkpoint(name, pf, tmp_path):
    path, flows = shutil.copy(FIXTURES / f"{name}.npz", tmp_path), jaxpf.datasets.nile()
    fitted = jaxpf.fit(LEVEL(200, 30, 1000, 500), flows, pf, key=KEY, checkpoint=path)
    with np.load(FIXTURES / f"{name}.npz") as saved:
        assert saved["jaxpf_fit_format"] == 3
        np.testing.assert_array_equal(fitted.history[:30], saved["state[0].history"][:30])
    assert jaxpf.KalmanFilter().log_likelihood(fitted.model, flows) > -639.7117 - 0.2


@pytest.mark.slow
def test_a_checkpoint_without_standard_errors_keeps_its_500_steps(tmp_path):
    problem = LEVEL(200, 30, 1000, 500), jaxpf.datasets.nile(), jaxpf.KalmanFilter()
    brief = jaxpf.fit(*problem, standard_errors=False)
    assert len(brief.history) == 150 and brief.converged
    assert brief.log_likelihood == pytest.approx(-639.7117, abs=0.01)
    options = {"standard_errors": False, "checkpoint": tmp_path / "fit.npz"}
    saved = jaxpf.fit(*problem, num_steps=500, **options)
    np.testing.assert_array_equal(jaxpf.fit(*problem, **options).history, saved.history)


@pytest.fixture(scope="module")
def things():
    return pickle.loads((FIXTURES / "everything.pickle").read_bytes())


def test_every_pickle_is_whole(things):
    found = jax.tree.leaves(list(things.values()), is_leaf=lambda x: isinstance(x, eqx.Module))
    modules = [thing for thing in found if isinstance(thing, eqx.Module)]
    assert len(modules) > 40
    for module in modules:
        assert all(field.name in vars(module) for field in dataclasses.fields(module))
        assert eqx.tree_equal(*map(jax.tree.structure, (module, jax.tree.map(lambda x: x, module))))
    assert all(fn is getattr(jaxpf, fn.__name__) for fn in things["functions"])
    for name in ("unconstrained", "unconstrained_traced"):
        checks.assert_same(jaxpf.constrain(things[name]), LEVEL(1, 2, 5, 3))
    for name in ("fit", "profile", "pmmh", "smc2", "diagnostics"):
        assert len(things[name].summary()) > 50
    for name in ("result", "kalman_result", "smoothed", "kalman_smoothed", "mixture_smoothed"):
        assert np.isfinite(checks.flat(things[name].mean())).all()
    assert things["result"].ancestors is None


@pytest.mark.slow
def test_pickled_filters_and_states_go_on(things):
    model, pf, plane = LEVEL(1, 1), jaxpf.ParticleFilter(32), models.plane()
    truth = exact.smoothed([*YS, 4.0], 1.0, 1.0, 1.0, 1.0, 1.0)[0]
    # With 64 or 32 particles, the error is about 0.25.
    assert abs(things["filters"][0].log_likelihood(model, [*YS, 4.0], key=KEY) - truth) < 1
    assert (
        abs(pf.run(model, [4.0], state=things["result"].state).state.log_likelihood - truth) < 1.5
    )
    state = jaxpf.KalmanFilter().step(model, things["kalman_result"].state, 4.0)
    checks.assert_same(state.log_likelihood, truth)
    states = [
        pf.step(model, things["score_state"], 3.0),
        pf.step(plane, things["plane_score_state"], models.PLANE_YS[1]),
        pf.step(plane, things["labelled_state"], models.PLANE_YS[0]),
        things["filters"][1].step(switching.Switching(), things["mixture_result"].state, 1.0),
    ]
    assert all(state.failed_at == -1 for state in states)
