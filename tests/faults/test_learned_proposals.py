"""Proposals for a model with deterministic parts or gaps, as in a recurrent network."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxpf
from jaxpf import distributions as dist
from jaxpf.gradients import Pathwise, Windowed
from tests import checks, exact
from tests.checks import KEY

YS = np.array([0.5, -1.0, np.nan, 2.0, 0.3, 1.0])


class Recurrent(jaxpf.StateSpaceModel):
    a: jax.Array = jaxpf.parameter(default=0.7)

    def initial(self, step):
        return {"h": dist.Delta(0.0), "z": dist.Normal(0.0, 1.0)}

    def transition(self, x, step):
        return {"h": dist.Delta(self.a * x["h"] + self.a * x["z"]), "z": dist.Normal(0.0, 1.0)}

    def observation(self, x, step):
        return dist.Normal(x["h"] + x["z"], 1.0)


class Simulated(Recurrent):
    def initial(self, step):
        return {"h": dist.Simulator(lambda key: jnp.zeros(())), "z": dist.Normal(0.0, 1.0)}

    def transition(self, x, step):
        h = dist.Simulator(lambda key: self.a * (x["h"] + x["z"]))
        return {"h": h, "z": dist.Normal(0.0, 1.0)}


def truth(a, ys=YS):
    matrix, noise = np.array([[a, a], [0, 0]]), np.diag([0.0, 1.0])
    return exact.smoothed(ys[:, None], matrix, noise, np.ones((1, 2)), np.eye(1), noise)


def log_likelihood(a, ys=YS):
    return truth(a, ys).log_likelihood


class Partial(jaxpf.proposals.AbstractProposal):
    gain: jax.Array = jaxpf.parameter(default=0.4)

    def transition(self, model, x, y, step):
        return {"z": dist.Normal(self.gain * (y - model.a * (x["h"] + x["z"])), 0.9)}


class Restating(Partial):
    """With other rounding, and no derivative."""

    error: float = eqx.field(static=True, default=0.0)

    def transition(self, model, x, y, step):
        model = jax.lax.stop_gradient(model)
        h = dist.Delta(model.a * (x["h"] + x["z"]) + self.error)
        return super().transition(model, x, y, step) | {"h": h}


class InGaps(Partial):
    handles_missing = True

    def transition(self, model, x, y, step):
        return super().transition(model, x, jnp.nan_to_num(y, nan=1.0), step)


def test_a_restated_delta_kills_no_particle():
    pf, ys = jaxpf.ParticleFilter(1000, proposal=Restating()), np.zeros(30)
    found = checks.replicate(lambda key: pf.log_likelihood(Recurrent(), ys, key=key))
    assert log_likelihood(0.7, ys) == pytest.approx(-39.82, abs=0.01)
    checks.assert_close(found, log_likelihood(0.7, ys), 0.02)


CASES = {
    "restated": (Recurrent(), Restating(), None),
    "unchecked": (Recurrent(), Restating(), Windowed(check=False)),
    "partial": (Recurrent(), Partial(), None),
    "pathwise": (Recurrent(), Partial(), Pathwise()),
    "simulator": (Simulated(), Partial(), None),
    "in gaps": (Recurrent(), InGaps(), None),
}


@pytest.mark.slow
@pytest.mark.sampled(2)
@pytest.mark.parametrize("name", CASES)
def test_the_gradient_with_a_deterministic_part(name):
    model, proposal, gradient = CASES[name]
    pf = jaxpf.ParticleFilter(4000, proposal=proposal, gradient=gradient)
    found = checks.value_and_gradient(pf, model, np.append(YS, np.nan))
    checks.assert_close(found, exact.with_gradient(log_likelihood, 0.7), 0.01)


@pytest.mark.slow
def test_a_partial_proposal_can_be_trained_only_along_its_paths():
    def bound(proposal, key, gradient=None):
        pf = jaxpf.ParticleFilter(4, proposal=proposal, gradient=gradient, ess_threshold=0)
        return pf.log_likelihood(Recurrent(), YS, key=key)

    with pytest.raises(ValueError, match="To train a proposal"):
        jax.grad(bound)(Partial(), KEY)
    ends = [bound(Partial(gain), KEY) for gain in (0.39, 0.41)]
    slope = jax.grad(bound)(Partial(), KEY, Pathwise(0)).gain
    assert slope == pytest.approx(float(ends[1] - ends[0]) / 0.02, abs=0.01)


def test_a_real_disagreement_is_reported():
    pf = jaxpf.ParticleFilter(10, proposal=Restating(error=0.1))
    with pytest.warns(Warning, match="step 1.*a proposal's Delta that disagrees"):
        assert np.isnan(pf.log_likelihood(Recurrent(), YS, key=KEY))


@pytest.mark.parametrize(
    "parts, cause",
    [({"h": dist.Normal()}, r"\['h'\] is a Delta"), ({"x": dist.Normal()}, r"\['x'\] is no part")],
)
def test_a_part_that_cannot_be_proposed(parts, cause):
    class Wrong(jaxpf.proposals.AbstractProposal):
        def transition(self, model, x, y, step):
            return parts

    with pytest.raises(ValueError, match=cause):
        jaxpf.ParticleFilter(10, proposal=Wrong()).log_likelihood(Recurrent(), YS, key=KEY)


class Bridge(jaxpf.proposals.AbstractProposal):
    """Of a unit random walk that is seen only at its tenth step, as 10."""

    handles_missing = True

    def initial(self, model, y, step):
        return self.transition(model, 0.0, y, step)

    def transition(self, model, x, y, step):
        left = 11.0 - step.t
        return dist.Normal(x + (10 - x) / left, jnp.sqrt(1 - 1 / left))

    def look_ahead(self, model, x, y, step):
        return dist.Normal(x, jnp.sqrt(11.0 - step.t)).log_prob(10.0)


WALK, SEEN = jaxpf.models.LocalLevel(1.0, 1.0, 0.0, 1.0), np.where(np.arange(10) == 9, 10, np.nan)


@pytest.mark.parametrize("threshold, padding", [(0.5, 0), (1, 3)])
def test_a_bridge_over_missing_steps_has_no_variance(threshold, padding):
    pf = jaxpf.ParticleFilter(4, proposal=Bridge(), ess_threshold=threshold)
    ys = np.append(SEEN, [np.nan] * padding)
    found = checks.replicate(lambda key: pf.log_likelihood(WALK, ys, key=key))
    np.testing.assert_allclose(found, stats.norm.logpdf(10, 0, 11**0.5), atol=1e-4)


@pytest.mark.slow
def test_the_filter_and_a_stream_are_right_in_a_guided_gap():
    pf = jaxpf.ParticleFilter(2000, proposal=InGaps())

    def run(key):
        state = pf.init(Recurrent(), YS[0], key=key)
        state, _ = jax.lax.scan(lambda s, y: (pf.step(Recurrent(), s, y), None), state, YS[1:])
        return jnp.stack([state.log_likelihood, pf.run(Recurrent(), YS, key=key).mean()["z"][2]])

    checks.assert_close(checks.replicate(run), np.array([log_likelihood(0.7), 0]), 0.01)


@pytest.mark.long
def test_particle_gibbs_with_a_guided_gap():
    class Off(jaxpf.proposals.AbstractProposal):
        handles_missing = True

        def transition(self, model, x, y, step):
            return dist.Normal(x + 1, 1.5)

    ys, grid = np.array([0.0, np.nan, np.nan, 3.0]), np.linspace(0.5, 2, 301)
    densities = stats.norm.pdf(3, 0, np.sqrt(1.5 + 3 * grid**2))
    found = jaxpf.particle_gibbs(
        *(WALK, ys, jaxpf.ParticleFilter(3, proposal=Off())),
        prior={"q": dist.Uniform(0.5, 2.0)},
        num_samples=2000,
        num_chains=8,
        key=KEY,
    )
    means = np.reshape(found.samples.q, (8, -1)).mean(axis=1)
    checks.assert_close(means, np.average(grid, weights=densities), 0.01)


class Dropping(jaxpf.StateSpaceModel):
    a: jax.Array = jaxpf.parameter(default=0.5)

    def initial(self, step):
        return dist.Normal(0.0, 1.0)

    def transition(self, x, step):
        return dist.Normal(eqx.nn.Dropout(0.5)(self.a * x, key=step.input["key"]), 1.0)

    def observation(self, x, step):
        return dist.Normal(x, 1.0)


KEYS = jax.random.split(KEY, 8)
KEPT = np.asarray(jax.vmap(jax.random.bernoulli)(KEYS))


def dropped(a, length=6):
    """The mask is the same for all particles, so the model is linear."""
    mean, variance, total = 0.0, 0.0, 0.0
    for y, slope in zip(YS[:length], 2 * a * KEPT, strict=False):
        mean, variance = slope * mean, slope**2 * variance + 1
        if not np.isnan(y):
            total += stats.norm.logpdf(y, mean, np.sqrt(variance + 1))
            variance /= variance + 1
            mean += variance * (y - mean)
    return total


@pytest.mark.slow
@pytest.mark.parametrize("keys", [KEYS, np.asarray(jax.random.key_data(KEYS))], ids=["new", "raw"])
def test_keys_as_inputs(keys):
    pf, inputs = jaxpf.ParticleFilter(4000), {"key": keys[:6]}
    found = checks.value_and_gradient(pf, Dropping(), YS, inputs=inputs)
    checks.assert_close(found, exact.with_gradient(dropped, 0.5), 0.01)
    ys, inputs = jaxpf.pad([YS, YS[:4]], inputs=[inputs, {"key": keys[:4]}])
    each = jax.vmap(lambda ys, us: jaxpf.KalmanFilter().log_likelihood(Dropping(), ys, inputs=us))
    checks.assert_same(each(ys, inputs), np.array([dropped(0.5), dropped(0.5, 4)]))


@pytest.mark.long
def test_every_verb_takes_keys_as_inputs(tmp_path):
    pf, model, most = jaxpf.ParticleFilter(500), Dropping(), dropped(0.5)
    given = {"key": KEY, "inputs": {"key": KEYS[:6], "unused": YS}}
    ahead = {"horizon": 2, "future_inputs": {"key": KEYS[6:], "unused": YS[:2]}}
    state = pf.init(model, YS[0], key=KEY, input={"key": KEYS[0]})
    state = pf.step(model, state, YS[1], input={"key": KEYS[1]})
    assert state.log_likelihood == pytest.approx(dropped(0.5, 2), abs=0.2)
    for result in (
        pf.run(model, YS, **given),
        jaxpf.smooth(model, YS, pf, **given),
        jaxpf.diagnose(model, YS, pf, **given),
        jaxpf.TwistedFilter(500).run(model, YS, **given),
    ):
        assert result.log_likelihood == pytest.approx(most, abs=0.3)
    assert np.isfinite(jaxpf.simulate(model, 6, **given)[1]).all()
    assert np.isfinite(jaxpf.forecast(model, YS, pf, **given, **ahead).states.mean()).all()
    fitted = jaxpf.fit(model, YS, jaxpf.KalmanFilter(), checkpoint=tmp_path / "fit.npz", **given)
    assert dropped(float(fitted.model.a)) > max(map(dropped, np.linspace(-2, 2, 81))) - 0.01
    searched = jaxpf.iterated_filtering(model, YS, pf, **given).model
    assert dropped(float(searched.a)) > dropped(float(fitted.model.a)) - 0.5
    with pytest.raises(TypeError, match="`ys` holds random keys"):
        pf.log_likelihood(model, KEYS, key=KEY)
