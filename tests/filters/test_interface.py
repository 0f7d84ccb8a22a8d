"""What every filter promises: results, batches, online use and compilation."""

import dataclasses
import subprocess
import sys
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpf
from jaxpf import distributions as dist
from tests import checks
from tests.checks import KEY
from tests.models import YS, M, SecondOrder, variant

PF = jaxpf.ParticleFilter(200)
LONG = np.sin(np.arange(12.0))


class Remembering(SecondOrder):
    observation_memory = 1

    def observation(self, x, step):
        return jaxpf.distributions.Normal(x + 0.2 * step.past_observations[0], self.r)


@pytest.mark.slow
def test_a_result_agrees_with_itself():
    result = PF.run(M(), LONG, key=KEY)
    weights = np.exp(result.log_weights)
    assert result.particles.shape == weights.shape == (12, 200)
    assert result.failed_at == -1
    assert result.gradient == jaxpf.gradients.Windowed(2)
    checks.assert_same(weights.sum(axis=1), np.ones(12))
    checks.assert_same(result.ess, 1 / np.sum(weights**2, axis=1))
    checks.assert_same(result.mean(), np.sum(weights * result.particles, axis=1))
    checks.assert_same(result.log_likelihood_increments.sum(), result.log_likelihood)
    checks.assert_same(PF.log_likelihood(M(), LONG, key=KEY), result.log_likelihood)

    brief = PF.run(M(), LONG, key=KEY, summary=lambda sample: sample.quantile(0.9))
    checks.assert_same(brief.summary, result.quantile(0.9))
    assert brief.particles is None
    with pytest.raises(ValueError, match="summary"):
        brief.mean()


@pytest.mark.slow
def test_run_has_the_gradient_of_log_likelihood():
    from_run = jax.value_and_grad(lambda model: PF.run(model, LONG, key=KEY).log_likelihood)(M())
    checks.assert_same(from_run, jax.value_and_grad(PF.log_likelihood)(M(), LONG, key=KEY), 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("size", [200, 20_000])
def test_vmap_gives_what_a_loop_gives(size):
    pf = jaxpf.ParticleFilter(size)
    keys, data, slopes = (
        jax.random.split(KEY, 3),
        np.stack([YS, -YS, YS / 2]),
        np.array([0.1, 0.5, 0.9]),
    )

    def one(a, ys, key):
        return pf.log_likelihood(M(a), ys, key=key)

    fn = one
    for axis in (2, 1, 0):
        fn = jax.vmap(fn, [0 if i == axis else None for i in range(3)])
    looped = [[[one(a, ys, key) for key in keys] for ys in data] for a in slopes]
    # Rounding may move one ancestor in many thousands, which moves the estimate by a hair.
    checks.assert_same(fn(slopes, data, keys), np.array(looped), 1e-5 if size == 200 else 2e-3)


@pytest.mark.slow
def test_vmap_of_a_gradient_gives_what_a_loop_gives():
    keys, data = jax.random.split(KEY, 2), np.stack([LONG, -LONG])
    gradient = jax.jit(lambda ys, key: checks.flat(jax.grad(PF.log_likelihood)(M(), ys, key=key)))
    looped = np.stack(list(map(gradient, data, keys)))
    checks.assert_same(jax.vmap(gradient)(data, keys), looped, 1e-4)
    total = jax.grad(
        lambda m: jax.vmap(lambda y, k: PF.log_likelihood(m, y, key=k))(data, keys).sum()
    )
    checks.assert_same(checks.flat(total(M())), looped.sum(axis=0), 1e-4)


@pytest.mark.slow
def test_new_values_do_not_recompile(caplog):
    def use(a, ys, seed):
        model = M(a, 1 + a, 2)
        PF.log_likelihood(model, ys, key=jax.random.key(seed))
        state = PF.init(model, ys[0], key=jax.random.key(seed))
        for y in ys[1:]:
            state = PF.step(model, state, y)

    use(0.5, [1.0, 2.0, 3.0], 0)
    with jax.log_compiles():
        use(0.25, [0.0, np.nan, 1.5], 1)
        assert not caplog.records
        PF.log_likelihood(M(), np.ones(31), key=KEY)
        assert caplog.records


@pytest.mark.slow
def test_the_likelihood_keeps_no_history():
    def working_bytes(length):
        fn = jax.jit(lambda ys: jaxpf.ParticleFilter(1000).log_likelihood(M(), ys, key=KEY))
        return fn.lower(jnp.zeros(length)).compile().memory_analysis().temp_size_in_bytes

    assert working_bytes(1000) < working_bytes(10) + 16 * 1000


@pytest.mark.slow
@pytest.mark.sampled(2)
@pytest.mark.parametrize("pf", [PF, jaxpf.KalmanFilter(), jaxpf.EnsembleKalmanFilter(50)])
def test_steps_reproduce_run(pf):
    model, result = Remembering(), pf.run(Remembering(), LONG, key=KEY)
    states = [pf.init(model, LONG[0], key=KEY)]
    for y in LONG[1:]:
        states.append(pf.step(model, states[-1], y))
    checks.assert_same(np.array([state.filtered.mean() for state in states]), result.mean())
    checks.assert_same(states[-1], result.state)
    assert jax.tree.map(jnp.shape, states[0]) == jax.tree.map(jnp.shape, states[-1])


@pytest.mark.slow
def test_steps_have_the_gradient_of_run():
    def online(model):
        state = PF.init(model, LONG[0], key=KEY)
        state, _ = jax.lax.scan(lambda s, y: (PF.step(model, s, y), None), state, LONG[1:])
        return state.log_likelihood

    checks.assert_same(jax.grad(online)(M()), jax.grad(PF.log_likelihood)(M(), LONG, key=KEY), 1e-4)


@pytest.mark.slow
def test_a_saved_state_resumes_in_another_process(tmp_path):
    eqx.tree_serialise_leaves(tmp_path / "state.eqx", PF.run(M(), YS[:2], key=KEY).state)
    program = f"""
import equinox as eqx, jax, jaxpf
from tests.models import M
pf = jaxpf.ParticleFilter(200)
like = eqx.filter_eval_shape(pf.init, M(), 0.0, key=jax.random.key(99))
print(pf.step(M(), eqx.tree_deserialise_leaves(r"{tmp_path}/state.eqx", like), 3.0).log_likelihood)
"""
    printed = subprocess.check_output(
        [sys.executable, "-c", program], cwd=Path(__file__).parents[2]
    )
    checks.assert_same(float(printed), PF.log_likelihood(M(), YS, key=KEY))


def test_a_state_belongs_to_its_filter():
    state = PF.init(M(), 1.0, key=KEY)
    with pytest.raises(ValueError, match="200 particles"):
        dataclasses.replace(PF, num_particles=300).step(M(), state, 1.0)
    with pytest.raises(ValueError, match="not made by a KalmanFilter"):
        jaxpf.KalmanFilter().step(M(), state, 1.0)


def test_a_strategy_that_returns_the_wrong_shape_is_named():
    class Few(jaxpf.resampling.AbstractResampler):
        def ancestors(self, key, log_weights):
            return jax.random.categorical(key, log_weights)

    class Summed(jaxpf.gradients.AbstractGradient):
        def moved(self, key, move):
            return move.log_weights.sum()

    class Last(jaxpf.smoothing.AbstractSmoother):
        def select(self, key, history):
            return history.lineage(), history.log_weights[-1]

    with pytest.raises(AssertionError, match=r"Few\.ancestors"):
        jaxpf.ParticleFilter(8, resampler=Few()).log_likelihood(M(), YS, key=KEY)
    with pytest.raises(AssertionError, match=r"Summed\.moved"):
        jax.grad(jaxpf.ParticleFilter(8, gradient=Summed()).log_likelihood)(M(), YS, key=KEY)
    with pytest.raises(AssertionError, match=r"Last\.select"):
        jaxpf.smooth(M(), YS, jaxpf.ParticleFilter(8), key=KEY, method=Last())


def test_an_error_in_the_model_says_what_it_was_given():
    model = variant(transition=lambda self, x, step: dist.Normal(x + step.input["dose"]))
    with pytest.raises(TypeError, match="no inputs were passed"):
        PF.log_likelihood(model, YS, key=KEY)
    with pytest.raises(TypeError, match=r"dict\(frame\)"):
        PF.log_likelihood(model, YS, key=KEY, inputs=np.ones((3, 2)))


def test_a_warning_points_at_the_users_call():
    model = variant(observation=lambda self, x, step: dist.Uniform(8.0, 9.0))
    with pytest.warns(RuntimeWarning, match="failed at step 0") as caught:
        PF.log_likelihood(model, YS, key=KEY)
    assert caught[0].filename == __file__


@pytest.mark.parametrize("pf", [jaxpf.ExtendedKalmanFilter(), jaxpf.EnsembleKalmanFilter(10)])
def test_a_gaussian_filter_refuses_an_angle(pf):
    model = variant(observation=lambda self, x, step: dist.VonMises(x, 100.0))
    with pytest.raises(ValueError, match="cannot wrap an angle"):
        pf.log_likelihood(model, YS, key=KEY)
