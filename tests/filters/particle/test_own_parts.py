"""A user's move, selection or potential, alone and together, on each kind of model."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jaxpf
from jaxpf import distributions as dist
from jaxpf.proposals import LocallyOptimal
from jaxpf.smoothing import Genealogy
from tests import checks, exact, models
from tests.checks import KEY
from tests.filters.own_filters import Learned, metropolis, net
from tests.models import YS, M, SecondOrder, SimulatedM, variant

GAPS = np.array([1.0, np.nan, 3.0, 2.0, np.nan])
PF = jaxpf.ParticleFilter


def sharpened(model, x, y, step):
    """The observation's density with less scale, so that a proposal's weights stay bounded."""
    return dist.Normal(x, 0.7 * model.r).log_prob(y)


OPTIONS = {
    "move": {"rejuvenation": metropolis},
    "move, always": {"rejuvenation": metropolis, "ess_threshold": 1},
    "selection": {"resampler": Learned(net()), "ess_threshold": 1},
    "potential": {"log_potential": sharpened},
    "all": {
        "rejuvenation": metropolis,
        "resampler": Learned(net()),
        "log_potential": sharpened,
        "proposal": LocallyOptimal(auxiliary=True),
        "ess_threshold": 0.9,
    },
}


def answer(ys, name, a=0.5, q=1.0, r=1.0, b=0.0):
    return models.second_order(ys, a, q, r * (0.7 if "log_potential" in OPTIONS[name] else 1), b)


@pytest.mark.slow
@pytest.mark.sampled(1)
@pytest.mark.parametrize("name", OPTIONS)
@pytest.mark.parametrize("model", [M(), SecondOrder()], ids=["plain", "memory"])
def test_the_likelihood_and_its_gradient(model, name):
    truth = exact.with_gradient(
        lambda *p: answer(GAPS, name, *p)[0], *np.array(checks.flat(model), float)
    )
    checks.assert_close(
        checks.value_and_gradient(PF(3000, **OPTIONS[name]), model, GAPS, 128), truth, 0.03
    )


@pytest.mark.long
@pytest.mark.parametrize("name", ["move, always", "all"])
def test_reverse_mode_gives_what_forward_mode_does(name):
    pf = PF(200, **OPTIONS[name])
    by_run = jax.grad(lambda m: pf.run(m, GAPS, key=KEY).log_likelihood)(SecondOrder())
    checks.assert_same(by_run, jax.grad(pf.log_likelihood)(SecondOrder(), GAPS, key=KEY), 1e-3)


@pytest.mark.slow
@pytest.mark.sampled(1)
@pytest.mark.parametrize("method", [None, Genealogy()], ids=["backward", "genealogy"])
@pytest.mark.parametrize("name", ["move, always", "all"])
def test_smoothing_and_its_gradient(name, method):
    def first_mean(model, key):
        return jaxpf.smooth(model, YS, PF(3000, **OPTIONS[name]), key=key, method=method).mean()[1]

    found = checks.replicate(
        lambda k: checks.flat(jax.value_and_grad(first_mean)(SecondOrder(), k)),
        128,
    )
    truth = exact.with_gradient(lambda *p: answer(YS, name, *p).means[1, 0], 0.5, 1, 1, 0.3)
    checks.assert_close(found, truth, 0.02)


@pytest.mark.parametrize("name", ["move, always", "selection"])
def test_the_likelihood_is_unbiased_with_four_particles(name):
    pf = PF(4, **OPTIONS[name])
    values = checks.replicate(lambda key: pf.log_likelihood(M(), GAPS / 2, key=key), 20_000)
    checks.assert_close(np.exp(values - answer(GAPS / 2, name)[0]), 1.0, 0.01)


@pytest.mark.slow
def test_a_move_parts_the_copies_and_the_result_has_the_ess_from_before():
    result = PF(500, **OPTIONS["move, always"]).run(M(r=0.5), YS, key=KEY)
    assert len(np.unique(result.particles[-1])) > 1.3 * len(np.unique(result.ancestors[-1]))
    assert np.ptp(result.log_weights[-1]) == 0 and result.ess[-1] < 250


@pytest.mark.slow
def test_a_gibbs_move_of_counts_in_a_dict():
    def transition(self, x, step):
        return {"n": dist.Binomial(4, jax.nn.sigmoid(self.a * (x["n"] - 2)))}

    def gibbs(key, x, target):
        logits = jax.vmap(lambda n: target.log_density({"n": n}))(jnp.arange(5))
        return {"n": jax.random.categorical(key, logits)}

    def truth(a, q, r):
        counts = np.arange(5)
        moves = stats.binom.pmf(counts[None], 4, 1 / (1 + np.exp(-a * (counts[:, None] - 2))))
        return exact.forward(moves[2], moves, stats.norm.pdf(YS[:, None], counts, r))[0]

    model = variant(
        initial=lambda self, step: transition(self, {"n": 2}, step),
        transition=transition,
        observation=lambda self, x, step: dist.Normal(x["n"], self.r),
    )
    found = checks.value_and_gradient(PF(1000, rejuvenation=gibbs, ess_threshold=1), model, YS)
    checks.assert_close(found, exact.with_gradient(truth, 0.5, 1, 1), 0.02)


def test_a_simulator_may_be_moved_but_not_differentiated():
    def redraw(key, x, target):
        model, (key, coin) = target.model, jax.random.split(key)
        is_first = target.previous is None
        law = (
            model.initial(target.step)
            if is_first
            else model.transition(target.previous, target.step)
        )
        new = law.sample(key)
        gain = -jnp.diff(
            jnp.array([model.observation(z, target.step).log_prob(target.y) for z in (new, x)])
        )[0]
        return jnp.where(jnp.log(jax.random.uniform(coin)) < gain, new, x)

    pf = PF(2000, rejuvenation=redraw, ess_threshold=1)
    values = checks.replicate(lambda key: pf.log_likelihood(SimulatedM(), YS, key=key))
    checks.assert_close(values, models.LOG_LIKELIHOOD, 0.01)
    with pytest.raises(ValueError, match=r"SimulatedM\.transition has none"):
        jax.grad(pf.log_likelihood)(SimulatedM(), YS, key=KEY)


class Power(eqx.Module):
    exponent: jax.Array

    def __call__(self, model, x, y, step):
        return -self.exponent * (x - y) ** 2 / 2


def test_a_potential_has_its_own_gradient():
    def found(key):
        def value(exponent):
            return PF(2000, log_potential=Power(exponent)).log_likelihood(SimulatedM(), YS, key=key)

        return jnp.array(jax.value_and_grad(value)(0.5))

    def truth(exponent):
        return exact.autoregression(YS, 0.5, 1, exponent**-0.5)[0] + 1.5 * np.log(
            2 * np.pi / exponent
        )

    checks.assert_close(checks.replicate(found), exact.with_gradient(truth, 0.5), 0.01)


def test_a_rare_event_and_a_threshold_that_has_no_gradient():
    def above(model, x, y, step):
        return jnp.where(x > model.r, 0, -jnp.inf)

    pf = PF(5000, log_potential=above)
    values = checks.replicate(lambda key: pf.log_likelihood(M(a=0.0), np.zeros(6), key=key))
    checks.assert_close(values, 6 * stats.norm.logsf(1), 0.02)
    with pytest.raises(ValueError, match="gradient of M in `r`"):
        jax.grad(pf.log_likelihood)(M(), np.zeros(2), key=KEY)


@pytest.mark.long
def test_the_other_verbs_follow_the_potential():
    ys, grid = 3 * np.sin(np.arange(20.0) ** 2), np.linspace(0.05, 7, 140)
    terms = [exact.autoregression(ys, 0.5, 1, 0.7 * r)[0] for r in grid] + stats.lognorm.logpdf(
        grid, 0.5
    )
    options = {"key": KEY, "progress": False}
    chains = jaxpf.particle_gibbs(
        *(M(), ys, PF(16, **OPTIONS["all"] | {"proposal": None})),
        **{"prior": {"r": dist.LogNormal(0.0, 0.5)}, "num_samples": 300, "num_chains": 16},
        **options,
    )
    weights = np.exp(terms - np.max(terms))
    checks.assert_close(chains.samples.r.mean(axis=1), weights @ grid / weights.sum(), 0.03)
    best = optimize.minimize_scalar(lambda r: -exact.autoregression(ys, 0.5, 1, 0.7 * r)[0], (2, 3))
    found = jaxpf.iterated_filtering(
        M(r=5.0), ys, PF(1000, **OPTIONS["all"]), frozen=["a", "q"], **options
    )
    assert exact.autoregression(ys, 0.5, 1, 0.7 * found.model.r)[0] > -best.fun - 0.3


@pytest.mark.slow
def test_a_network_in_a_resampler_is_trained_only_if_it_asks():
    class Trained(Learned):
        has_own_derivative = True

    def gradient(selection):
        def value(own):
            return PF(100, resampler=own, ess_threshold=1).log_likelihood(M(), YS, key=KEY)

        return checks.flat(eqx.filter_grad(value)(selection))

    assert not gradient(Learned(net())).any()
    assert np.isfinite(found := gradient(Trained(net()))).all() and found.any()


class Sharpened(jaxpf.resampling.AbstractResampler):
    net: eqx.nn.MLP

    def ancestors(self, key, log_weights):
        return jax.random.categorical(key, log_weights + 0 * self.net(1.0), shape=log_weights.shape)


@pytest.mark.slow
def test_a_plain_resampler_may_hold_a_network():
    pf = PF(2000, resampler=Sharpened(net()))
    values = jax.vmap(lambda key: pf.log_likelihood(M(), YS, key=key))(jax.random.split(KEY, 32))
    checks.assert_close(values, models.LOG_LIKELIHOOD, 0.02)


class Greedy(jaxpf.resampling.AbstractSelection):
    def log_priorities(self, log_weights, particles):
        return jnp.where(particles > 0, log_weights, -jnp.inf)


@pytest.mark.parametrize(
    "options", [{"resampler": Greedy()}, {"rejuvenation": lambda k, x, _: x * jnp.nan}]
)
def test_a_part_that_would_bias_the_filter_fails_it(options):
    with pytest.warns(RuntimeWarning, match="failed"):
        assert np.isnan(PF(50, ess_threshold=1, **options).log_likelihood(M(), YS, key=KEY))


class WithMethod(PF):
    def log_potential(self, model, x, y, step):
        return 0.0


@pytest.mark.parametrize(
    "call, cause",
    [
        (lambda: WithMethod(8), "an argument of ParticleFilter"),
        (lambda: PF(8, log_potential=1.0), "must be a function"),
        (lambda: PF(8, rejuvenation=metropolis, resampler=jaxpf.resampling.Kernel()), "parent"),
        (lambda: PF(8, rejuvenation=metropolis, gradient=jaxpf.gradients.Pathwise()), "Marginal"),
        (lambda: jaxpf.RaoBlackwellisedFilter(8, linear="x", resampler=Greedy()), "hold laws"),
        (lambda: PF(8, rejuvenation=lambda k, x, _: (x, x)).run(M(), YS, key=KEY), "a state of M"),
    ],
)
def test_bad_input(call, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        call()
