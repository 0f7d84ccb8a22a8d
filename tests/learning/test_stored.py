"""The backward pass that a small run with a network gets, against Kalman's and the replayed one."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpf
from jaxpf import distributions as dist
from jaxpf import gradients, resampling
from jaxpf._jax.speed import switch
from tests import checks, exact
from tests.checks import KEY

WIDTH, NAN = 17, np.nan
YS = np.array([[0.5, -1.0, NAN, 2.0, 1.0], [1.0, 0.3, 0.8, NAN, NAN]], np.float32)
INPUTS = np.array([[1, 1, 1, 1, 1], [1, 1, 1, NAN, NAN]], np.float32)


def layer(weights, x):
    """`x` times the mean weight, by way of a product of matrices."""
    return jnp.mean(weights @ jnp.full(WIDTH, x)) / WIDTH


def weights(value):
    return jnp.full((WIDTH, WIDTH), value)


class Wide(jaxpf.StateSpaceModel):
    a: jax.Array
    r: jax.Array

    def initial(self, step):
        return dist.Normal(0.0, 1.0)

    def transition(self, x, step):
        return dist.Normal(layer(self.a, x * step.input), 1.0)

    def observation(self, x, step):
        return dist.Normal(x, self.r)


class Harsh(Wide):
    """A particle below -1 dies, and its slope is then NaN. All die of an observation of 99."""

    def transition(self, x, step):
        return dist.Normal(layer(self.a, jnp.sqrt(x + 1) * step.input) - 1, 0.7)


def harsh_potential(model, x, y, step):
    slope = layer(model.a, jnp.sqrt(x + 1))
    return jnp.where((x > -1) & (y < 99), -((y - slope) ** 2) / model.r, -jnp.inf)


class Simulated(Wide):
    def transition(self, x, step):
        def draw(key):
            first, second = jax.random.split(key)
            count = dist.Poisson(jnp.exp(layer(self.a, jnp.tanh(x) * step.input))).sample(first)
            return count / 2 + jax.random.normal(second)

        return dist.Simulator(draw)


class Remembering(Wide):
    state_memory = 2

    def initial(self, step):
        return {"x": dist.Normal(0.0, 1.0), "h": dist.Delta(0.0)}

    def transition(self, x, step):
        h = jnp.tanh(layer(self.a, x["h"] + step.past_states["x"][1] * step.input))
        return {"x": dist.Normal(h + x["x"] / 2, 1.0), "h": dist.Delta(h)}

    def observation(self, x, step):
        return dist.Normal(x["x"], self.r)


class Guide(jaxpf.proposals.AbstractProposal):
    gain: jax.Array

    def transition(self, model, x, y, step):
        return dist.Normal(layer(model.a, x) / 2 + layer(self.gain, y), 0.9)


class Peering(Guide):
    def look_ahead(self, model, x, y, step):
        return -(layer(self.gain, y - x) ** 2)


def total(pair, ys, key, method="log_likelihood"):
    def one(ys, inputs, key):
        found = getattr(pair[1], method)(pair[0], ys, key=key, inputs=inputs)
        if method == "run":
            seen = jnp.isfinite(ys) & (found.failed_at < 0)
            return jnp.where(seen, found.kernel_log_density(ys, 0.5), 0).sum()
        return jnp.where(jnp.isfinite(found), found, 0)

    return jax.vmap(one)(ys, INPUTS, jax.random.split(key)).sum()


def is_stored(fn, *args):
    return "jaxpf_any_sharer" in str(eqx.filter_make_jaxpr(fn)(*args)[0])


@pytest.mark.parametrize("proposal", [None, Guide(weights(0.4))])
def test_the_gradient_of_a_padded_batch_is_kalmans(proposal):
    pf = jaxpf.ParticleFilter(500, proposal=proposal)

    def estimate(key):
        model = Wide(weights(0.7), jnp.array(0.8))
        value, slopes = jax.value_and_grad(lambda model: total((model, pf), YS, key))(model)
        return jnp.stack([value, slopes.a.sum(), slopes.r])

    def truth(a, r):
        return sum(exact.autoregression(ys, a, 1.0, r).log_likelihood for ys in YS)

    assert is_stored(estimate, KEY)
    checks.assert_close(checks.replicate(estimate, 128), exact.with_gradient(truth, 0.7, 0.8), 0.03)


GUIDE, HARSH = Guide(weights(0.4)), {"log_potential": harsh_potential}
KERNEL = resampling.Kernel(np.array(0.3, np.float32))
# A path meets the jump at which a particle dies.
BOUND = HARSH | {"gradient": gradients.Pathwise(0, check=False)}
PATHS = HARSH | {"gradient": gradients.Pathwise(check=False)}
CASES = {
    "dying": (Harsh, HARSH, "log_likelihood"),
    "the bound": (Harsh, BOUND | {"proposal": GUIDE}, "run"),
    "wake": (Harsh, HARSH | {"proposal": GUIDE, "gradient": gradients.Wake()}, "log_likelihood"),
    "taught": (Wide, {"proposal": Peering(GUIDE.gain), "gradient": gradients.Wake()}, "run"),
    "peering": (Wide, {"proposal": Peering(GUIDE.gain), "gradient": gradients.Pathwise()}, "run"),
    "supervised": (Harsh, HARSH, "run"),
    "soft": (Harsh, PATHS | {"resampler": resampling.Soft()}, "run"),
    "kernel": (Wide, PATHS | {"resampler": KERNEL}, "run"),
    "transport": (Harsh, PATHS | {"resampler": resampling.OptimalTransport(0.5, 5)}, "run"),
    "simulator": (Simulated, {}, "log_likelihood"),
    "memory": (Remembering, {}, "log_likelihood"),
}


@pytest.mark.slow
@pytest.mark.sampled(3)
@pytest.mark.parametrize("case", CASES)
def test_it_gives_what_a_replay_gives_even_beside_a_failed_run(case):
    kind, options, method = CASES[case]
    pair = (
        kind(weights(0.7), jnp.array(0.8)),
        jaxpf.ParticleFilter(16, ess_threshold=0.9, **options),
    )
    stored, replayed = (eqx.filter_jit(eqx.filter_value_and_grad(total)) for _ in range(2))
    # Only an observation kills, and a particle that should have died would fail the run.
    sound = np.where(np.isnan(YS) & (INPUTS == 1), 0.1, YS) if pair[1].log_potential else YS
    for ys in (sound, np.where(YS == 2, 99, sound)):
        found = stored(pair, ys, KEY, method)
        with switch.without("storing"):
            expected = replayed(pair, ys, KEY, method)
        assert np.isfinite(checks.flat(found)).all()
        assert np.any(found[1][0].a != 0)
        checks.assert_same(found, expected, 2e-4)


@pytest.mark.slow
def test_a_second_derivative():
    pf = jaxpf.ParticleFilter(2000, gradient=gradients.Marginal(1))

    def curvature(key):
        return jax.hessian(lambda a: total((Wide(weights(a), jnp.array(0.8)), pf), YS, key))(0.7)

    def truth(a):
        return sum(exact.autoregression(ys, a, 1.0, 0.8).log_likelihood for ys in YS)

    expected = (truth(0.701) - 2 * truth(0.7) + truth(0.699)) / 1e-6
    checks.assert_close(checks.replicate(curvature), expected, 0.1)


def test_a_large_batch_is_replayed():
    pf = jaxpf.ParticleFilter(500)

    def summed(model, keys):
        return jax.vmap(lambda k: pf.log_likelihood(model, YS[0], key=k, inputs=INPUTS[0]))(
            keys
        ).sum()

    keys = jax.random.split(KEY, 100_000)
    assert not is_stored(jax.grad(summed), Wide(weights(0.7), jnp.array(0.8)), keys)


def test_an_observation_is_encoded_once_for_all_particles():
    class Encoding(jaxpf.proposals.AbstractProposal):
        matrix: jax.Array

        def transition(self, model, x, y, step):
            return dist.Normal(x + jnp.tanh(self.matrix @ jnp.full(23, y)).mean(), 1.0)

    def bound(proposal):
        pf = jaxpf.ParticleFilter(37, proposal=proposal, gradient=gradients.Pathwise(0))
        return total((Wide(weights(0.7), jnp.array(0.8)), pf), YS, KEY)

    for fn in (bound, jax.grad(bound)):
        lines = jax.jit(fn).lower(Encoding(jnp.ones((29, 23)))).as_text().splitlines()
        encoded = [line for line in lines if "stablehlo.tanh" in line]
        assert encoded
        assert not any("37x" in line.split(":")[-1] for line in encoded)


def test_a_batch_norm_before_the_filter_gets_its_gradient():
    features = np.random.default_rng(0).normal(3, 2, (2, 5, 1)).astype(np.float32)
    norm, state = eqx.nn.make_with_state(eqx.nn.BatchNorm)(1, ("batch", "time"), mode="batch")

    def estimate(norm, key):
        each = jax.vmap(norm, (0, None), (0, None), axis_name="time")
        inputs = jax.vmap(each, (0, None), (0, None), axis_name="batch")(features, state)[0][..., 0]
        model, pf = Wide(weights(0.7), jnp.array(0.8)), jaxpf.ParticleFilter(500)
        run = jax.vmap(lambda ys, own, key: pf.log_likelihood(model, ys, key=key, inputs=own))
        return run(YS, inputs, jax.random.split(key)).sum()

    def truth(scale, shift):
        gains = 0.7 * (scale * (features - features.mean()) / features.std() + shift)
        runs = (
            exact.smoothed(y, list(a), 1.0, 1.0, 0.64, 1.0) for y, a in zip(YS, gains, strict=True)
        )
        return sum(run.log_likelihood for run in runs)

    found = checks.replicate(
        lambda key: checks.flat(eqx.filter_value_and_grad(estimate)(norm, key))
    )
    checks.assert_close(found, exact.with_gradient(truth, 1.0, 0.0), 0.03)


def test_a_model_with_a_potential_needs_no_observation():
    class Unseen(Wide):
        def observation(self, x, step):
            raise NotImplementedError

    def potential(model, x, y, step):
        return dist.Normal(x, model.r).log_prob(y)

    pf, model = jaxpf.ParticleFilter(20_000, log_potential=potential), Unseen(weights(0.7), 0.8)
    found = [
        pf.log_likelihood(model, YS[1], key=k, inputs=INPUTS[1]) for k in jax.random.split(KEY, 16)
    ]
    checks.assert_close(found, exact.autoregression(YS[1], 0.7, 1.0, 0.8).log_likelihood, 0.01)
