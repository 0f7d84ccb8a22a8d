"""Models that combine several features give the same answers with the rewrites on and off."""

import contextlib
import itertools
import os
import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, random

import jaxpf
from jaxpf import distributions as dist
from jaxpf._jax.programs import jaxprs
from jaxpf._jax.vectorise import particles
from tests import checks
from tests.checks import KEY
from tests.models import M

FEATURES = (
    "early start",
    "loops under vmap",
    "edits",
    "counts",
    "memory",
    "gaps",
    "batch",
    "no jit",
)


def combinations():
    """Seeded draws, of which the fewest are kept that hold every pair of features between them."""
    rng, pairs = np.random.default_rng(0), set(itertools.combinations(FEATURES, 2))
    drawn = [tuple(itertools.compress(FEATURES, rng.random(8) < 0.5)) for _ in range(40)]
    while pairs:
        best = max(drawn, key=lambda own: len(pairs & set(itertools.combinations(own, 2))))
        pairs -= set(itertools.combinations(best, 2))
        yield best
    yield from drawn[:6]


class Combined(M):
    """Seven parameters make its gradient a reverse one, and three a forward one."""

    drift: jax.Array = jaxpf.parameter(default=(0.1, -0.1, 0.2, 0.0))
    features: tuple = eqx.field(static=True, default=())

    @property
    def state_memory(self):
        return 2 * ("memory" in self.features)

    def initial(self, step):
        start = {"v": jnp.array([1.0, 0.5, 2.0]) * self.r, "n": jnp.array(5)}
        if "early start" in self.features:
            return jaxpf.transition_from(self, start, step)
        return {"v": dist.Normal(start["v"], 0.3), "n": dist.Poisson(5.0)}

    def transition(self, x, step):
        if "edits" in self.features:
            step.input["u"] *= 0.5
        if self.state_memory:
            x["v"] += 0.1 * step.past_states["v"][1]

        def substep(x, key):
            x = x if "edits" in self.features else dict(x)
            noise_key, loop_key, count_key = random.split(key, 3)
            pull = (1 + x["v"] ** 2) ** self.a
            x["v"] += 0.2 * (step.input["u"] + self.drift[:3] - jnp.tanh(x["v"]) * pull)
            x["v"] += 0.3 * self.q * random.normal(noise_key, (3,))
            if "loops under vmap" in self.features:
                x["v"] += 0.1 * jax.vmap(dist.Gamma(2 * self.r).sample)(random.split(loop_key, 3))
            if "counts" in self.features:
                x["n"] = dist.Binomial(x["n"] + 2, jax.nn.sigmoid(self.a)).sample(count_key)
            return x, None

        return dist.Simulator(lambda key: lax.scan(substep, x, random.split(key, 2))[0])

    def observation(self, x, step):
        return dist.Normal(x["v"][:2] - x["v"][2] + 0.1 * x["n"] + self.drift[3], self.r)


def answers(features, number):
    rng, pf = (
        np.random.default_rng(number),
        jaxpf.ParticleFilter(24, ess_threshold=(0.7, 1)[number % 2]),
    )
    ys, inputs = 1 + rng.normal(size=(2, 3, 2)), {"u": rng.normal(size=3)}
    if "gaps" in features:
        ys[0, 1], ys[1, 0, 1], ys[1, 2] = np.nan, np.nan, np.nan
    model = Combined(features=features)
    is_moved = jax.tree.map(lambda x: x.ndim == 0 or number % 3 != 1, model)

    def one(moved, ys, key):
        return pf.log_likelihood(eqx.combine(moved, model), ys, key=key, inputs=inputs)

    both, moved, keys = jax.value_and_grad(one), eqx.filter(model, is_moved), random.split(KEY)
    if "batch" in features:
        return lambda: jax.vmap(both, (None, 0, 0))(moved, ys, keys)
    return lambda: both(moved, ys[0], keys[0])


@pytest.mark.slow
@pytest.mark.sampled(3)
@pytest.mark.parametrize("number, features", list(enumerate(combinations())), ids=str)
def test_the_same_values_and_gradients(number, features, monkeypatch):
    applied, rewrite = [], particles._rewritten

    def noting(*args):
        applied.append(None)
        outputs = rewrite(*args)
        applied[-1] = True
        return outputs

    monkeypatch.setattr(particles, "_rewritten", noting)
    fn = answers(features, number)
    with jaxpf.disable_rewrites():
        plain = jax.jit(fn)()
    assert not applied
    with jax.disable_jit() if "no jit" in features else contextlib.nullcontext():
        rewritten = fn()
    assert applied and all(applied)
    assert np.isfinite(checks.flat(plain)).all() and checks.flat(plain).all()
    checks.assert_same(rewritten, plain, 5e-4)


@pytest.mark.slow
def test_the_switch_leaves_only_what_an_answer_needs():
    def primitives():
        return set(jaxprs.primitives_in(jax.make_jaxpr(answers(("batch",), 0))()))

    speedy = {"jaxpf_power", "jaxpf_fuse", "optimization_barrier", "custom_vmap_call"}
    with jaxpf.disable_rewrites():
        assert not primitives() & speedy
        with jaxpf.disable_rewrites(False):
            assert primitives() >= speedy


@pytest.mark.slow
def test_the_switch_for_a_whole_process():
    program = "from jaxpf._jax.speed.switch import *; assert not any(map(is_on, REWRITES))"
    environment = os.environ | {"JAXPF_DISABLE_REWRITES": "1"}
    subprocess.run([sys.executable, "-c", program], env=environment, check=True)
