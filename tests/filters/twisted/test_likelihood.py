"""The twisted likelihood is unbiased, quiet where it can be, and no worse where it cannot."""

import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpf
from jaxpf import distributions as dist
from tests import models
from tests.checks import KEY, assert_close, replicate
from tests.filters.twisted.problems import POINT, PROBLEMS, YS, SharedKey, linear
from tests.models import M

PF = jaxpf.TwistedFilter(100)


def estimates(pf, model, ys, inputs=None, num_keys=400):
    return replicate(lambda key: pf.log_likelihood(model, ys, key=key, inputs=inputs), num_keys)


def assert_unbiased(values, exact, max_standard_error):
    assert_close(np.exp(np.asarray(values, float) - exact), 1, max_standard_error)


@pytest.mark.parametrize(
    "name",
    [
        "density",
        *(pytest.param(name, marks=pytest.mark.slow) for name in ("simulator", "counts")),
        *(pytest.param(name, marks=pytest.mark.long) for name in list(PROBLEMS)[3:]),
    ],
)
def test_it_is_unbiased_under_a_good_twist_and_under_wrong_ones(name):
    model, ys, exact, inputs = PROBLEMS[name]()
    # A wrong twist has heavy tails, most of all where the inputs put the data far out.
    num_keys = 200_000 if name == "inputs" else 12_000
    run = eqx.filter_jit(lambda pf: estimates(pf, model, ys, inputs, num_keys))
    good = PF.adapt(model, ys, key=KEY, inputs=inputs)
    quiet, plain = run(good), run(jaxpf.ParticleFilter(100))
    assert_unbiased(quiet, exact, 0.005)
    assert quiet.var() < plain.var() / 4
    assert good.gain > 2

    # Counts say less of the state, so it takes more to spoil their twist.
    error = 0.35 if name == "counts" else 0.1
    other = PF.adapt(model, np.round((1 + 1.5 * error) * ys + 0.5), key=KEY, inputs=inputs)
    rng = np.random.default_rng(0)
    spoilt = jax.tree.map(
        lambda x: x * rng.uniform(1 - error, 1 + error, x.shape).astype(x.dtype), good
    )
    for wrong in map(run, (other, spoilt)):
        assert wrong.var() > 1.5 * quiet.var()
        assert_unbiased(wrong, exact, 0.03)


@pytest.mark.slow
def test_a_call_learns_from_other_noise_than_it_runs_on():
    pf = jaxpf.TwistedFilter(4)
    assert_unbiased(estimates(pf, M(*POINT), YS, num_keys=300), linear(*POINT), 0.02)


def test_a_twist_that_holds_nan_steers_nothing():
    lost = jax.tree.map(lambda x: x * np.nan, PF.adapt(M(*POINT), YS, key=KEY))
    assert_unbiased(estimates(lost, M(*POINT), YS), linear(*POINT), 0.06)


def test_padding_adds_nothing_even_under_a_twist_for_data_that_go_on():
    pf, padded = PF.adapt(M(*POINT), YS, key=KEY), np.r_[YS[:5], [np.nan] * 3]
    assert_unbiased(estimates(pf, M(*POINT), padded), linear(*POINT, YS[:5]), 0.02)
    assert pf.log_likelihood(M(*POINT), np.full(8, np.nan), key=KEY) == 0


@pytest.mark.long
def test_draws_that_share_a_key_keep_their_law():
    pf = PF.adapt(SharedKey(*POINT), YS, key=KEY)
    assert_unbiased(estimates(pf, SharedKey(*POINT), YS, num_keys=4000), linear(*POINT), 0.03)


def test_a_kept_twist_is_saved_and_refuses_other_shapes(tmp_path):
    pf, model = PF.adapt(M(*POINT), YS, key=KEY), M(*POINT)
    eqx.tree_serialise_leaves(tmp_path / "twist.eqx", pf)
    like = eqx.filter_eval_shape(lambda: PF.adapt(model, YS, key=KEY))
    value = pf.log_likelihood(model, YS, key=KEY)
    for loaded in (
        eqx.tree_deserialise_leaves(tmp_path / "twist.eqx", like),
        pickle.loads(pickle.dumps(pf)),
    ):
        assert loaded.log_likelihood(model, YS, key=KEY) == value
    assert PF.log_likelihood(model, YS, key=KEY) == value
    assert PF.gain is None
    with pytest.raises(ValueError, match="length 8, but these have length 5"):
        pf.log_likelihood(model, YS[:5], key=KEY)
    with pytest.raises(ValueError, match="differ from those of SecondOrder"):
        pf.log_likelihood(models.SecondOrder(), YS, key=KEY)


@pytest.mark.long
def test_a_batch_learns_a_twist_for_each_member(precision, strict):
    ys, model = jnp.asarray(np.stack([YS, -YS, YS[::-1]]), float), M(*POINT)
    keys, exact = jax.random.split(KEY, 3), [linear(*POINT, np.asarray(own)) for own in ys]
    kept = jax.vmap(lambda ys, key: PF.adapt(model, ys, key=key))(ys, keys)
    values = jax.vmap(lambda pf, ys, key: pf.log_likelihood(model, ys, key=key))(kept, ys, keys)
    np.testing.assert_allclose(values, exact, atol=0.15)
    with pytest.raises(ValueError, match="batch of twists"):
        kept.log_likelihood(model, ys[0], key=KEY)


@pytest.mark.long
@pytest.mark.parametrize("seed", [2, 3])
def test_two_modes_do_no_harm(seed):
    model = jaxpf.models.NonlinearGrowth()
    ys = jaxpf.simulate(model, 50, key=jax.random.key(seed))[1]
    twisted, plain = (
        estimates(kind(1000), model, ys) for kind in (jaxpf.TwistedFilter, jaxpf.ParticleFilter)
    )
    assert twisted.var() < 1.5 * plain.var()
    assert twisted.mean() > plain.mean() - 4 * plain.std() / 200**0.5


@pytest.mark.long
def test_a_pilot_that_fails_does_not_fail_the_run():
    """One particle in 2,000 can explain the second observation, and a pilot has 256."""
    model = models.variant(
        transition=lambda self, x, step: dist.Normal(0.0, 1.0),
        observation=lambda self, x, step: dist.Uniform(x - 1, x + 1),
    )
    pf, ys = jaxpf.TwistedFilter(50_000), np.array([0.0, 4.3, 0.0])
    masses = np.diff(jax.scipy.stats.norm.cdf(ys[:, None] + np.array([-1, 1]))) / 2
    assert_unbiased(estimates(pf, model, ys, num_keys=100), np.log(masses).sum(), 0.03)
    with pytest.warns(RuntimeWarning, match="failed at step 1"):
        assert pf.log_likelihood(model, np.array([0.0, 1e6, 0.0]), key=KEY) == -np.inf


def test_what_it_cannot_do_is_refused_by_name():
    wide = models.variant(initial=lambda self, step: dist.Normal(jnp.zeros(300), 1.0))
    with pytest.raises(ValueError, match=r"up to 256 entries.*has 300"):
        PF.adapt(wide, np.zeros((5, 300)), key=KEY)
    with pytest.raises(ValueError, match=r"Learning a twist for 8 steps.*max_bytes"):
        jaxpf.TwistedFilter(10, max_bytes=1000).adapt(M(), YS, key=KEY)
    with pytest.raises(TypeError, match="lacks `init` and `step`"):
        PF.init(M(), 1.0, key=KEY)
    with pytest.raises(ValueError, match="compares parents"):
        jaxpf.TwistedFilter(10, gradient=jaxpf.gradients.Marginal(2))
