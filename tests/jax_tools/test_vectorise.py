"""The rewrite of a simulator gives what `vmap` gives, however the simulator is written."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, random

import jaxpf
from jaxpf import distributions as dist
from jaxpf._jax.random import prng
from jaxpf._jax.vectorise import columns, fusing, over_particles, power, scans
from tests import checks
from tests.checks import KEY
from tests.models import YS, variant

K = 12
MIXING = np.float32([[0.5, 0.2, 0], [0.1, 0.6, 0.3], [0, 0.4, 0.7]])
RAIN = jnp.linspace(0.5, 1.5, K)


def drift(a, x, key, rain=1.0):
    return x + 0.1 * (rain - jnp.abs(x) ** a) + 0.2 * a * random.normal(key, jnp.shape(x))


def keys_as_rows(a, x, key):
    def substep(x, row):
        return {"u": drift(a, x["u"], *row), "sum": x["sum"] + x["u"]}, x["u"]

    return lax.scan(substep, {"u": x, "sum": 0.0}, (random.split(key, K), RAIN))


def key_in_the_carry(a, x, key):
    def substep(carry, _):
        x, key, t = carry
        key, now = random.split(key)
        return (drift(a, x, now, jnp.sin(a * t)), key, t + 0.5), t

    (x, key, t), times = lax.scan(substep, (x, key, 0.0), length=K)
    return x + random.uniform(key), t, times


def counted(a, x, key):
    return lax.fori_loop(0, K, lambda i, x: drift(a, x, random.fold_in(key, i), RAIN[i]), x)


def vector(a, x, key):
    def substep(x, key):
        first, *rest = drift(a, x, key)
        x = jnp.array([*rest, first * jnp.exp(-(x.sum() ** 2))])[::-1]
        x = MIXING @ x @ MIXING
        return x.at[1].add(x @ x / 90).reshape(1, 3).T[:, 0], None

    return lax.scan(substep, x * jnp.arange(3.0), random.split(key, K), reverse=True)[0]


def noise_drawn_first(a, x, key):
    noise = random.normal(key, (K, 20))
    return lax.scan(lambda x, e: (jnp.tanh(a * x + e), None), jnp.full(20, x), noise)[0]


def nested(a, x, key):
    def day(x, row):
        key, rain = row
        return lax.cond(rain > 1, lambda: counted(a, x, key), lambda: a * x), None

    x = lax.scan(jax.checkpoint(day), x, (random.split(key, K), RAIN))[0]
    return lax.cond(x > 1, lambda: counted(a, x, key), lambda: x)


def counts(a, x, key):
    def substep(x, key):
        noise, moves, births = random.split(key, 3)
        rate = dist.Gamma(a, a).sample(noise)
        gone = dist.EulerMultinomial(x[0], [0.3, 0.1], 0.2).sample(moves)
        return (x[0] - gone.sum() + dist.Poisson(3.0).sample(births), x[1] + rate), None

    return lax.scan(substep, (jnp.array(40), x), random.split(key, 3))[0]


def rejection(a, x, key):
    """Its test holds again after it has failed, which must not restart a particle."""

    def propose(carry):
        return carry[0] + 1, random.uniform(random.fold_in(key, carry[0]))

    return a * x * lax.while_loop(lambda c: c[1] < 0.3 * (c[0] % 4), propose, (1, 0.0))[1]


def key_through_other_code(a, x, key):
    return counted(a, x, random.wrap_key_data(random.key_data(key), impl=random.key_impl(key)))


def key_into_other_code(a, x, key):
    opaque = jax.custom_jvp(lambda key: random.uniform(key))
    opaque.defjvp(lambda keys, _: (opaque(*keys), 0.0))
    return counted(a, x, key) + opaque(key) + jax.vmap(random.normal)(random.split(key))


def rejection_under_vmap(a, x, key):
    noises = jax.vmap(dist.Gamma(3.0 * a).sample)(random.split(key, 3))
    return noises.sum() + jax.vmap(functools.partial(rejection, a, x))(random.split(key, 2))


WRITINGS = [
    *(keys_as_rows, key_in_the_carry, counted, vector, noise_drawn_first, nested, counts),
    *(rejection, rejection_under_vmap, key_through_other_code, key_into_other_code),
]


def both_ways(simulate, reverse, keys=None):
    """The outputs and the gradient of their sum, rewritten and by `vmap`."""
    xs = jnp.linspace(0.1, 2.0, 50)
    keys = prng.particle_keys(prng.mixed_key_data(KEY), 50) if keys is None else keys

    def total(a, xs, rewrite):
        def one(x, key):
            return simulate(a, x, key)

        out = (
            columns.joined(
                over_particles(one, xs, noise=[keys], usable=xs > 0 if reverse else None)
            )
            if rewrite
            else jax.vmap(one)(xs, keys)
        )
        return sum(jnp.sum(x) for x in jax.tree.leaves(out)), out

    fn = jax.jit(
        (jax.grad if reverse else jax.jacfwd)(total, (0, 1), has_aux=True), static_argnums=2
    )
    return fn(1.3, xs, True), fn(1.3, xs, False)


@pytest.mark.slow
@pytest.mark.sampled(2)
@pytest.mark.parametrize("simulate", WRITINGS)
def test_each_writing_keeps_its_draws_and_its_gradient(simulate):
    checks.assert_same(*both_ways(simulate, reverse=True), 2e-4)


@pytest.mark.slow
def test_several_counts_in_a_substep():
    def substep(x, key):
        return x + sum(dist.Poisson(x / 9).sample(k) for k in random.split(key, 4)), None

    def simulate(a, x, key):
        return lax.scan(substep, 9, random.split(key, 3))[0] * a * x

    checks.assert_same(*both_ways(simulate, reverse=True), 2e-4)


@pytest.mark.slow
@pytest.mark.parametrize("simulate", [keys_as_rows, key_in_the_carry])
def test_forward_mode_and_standard_keys(simulate):
    checks.assert_same(*both_ways(simulate, reverse=False, keys=random.split(KEY, 50)), 2e-4)


@pytest.mark.slow
@pytest.mark.sampled(1)
@pytest.mark.parametrize(("limit", "size"), [("AHEAD", 0), ("AHEAD", 900), ("OF_CARRIES", 0)])
@pytest.mark.parametrize(
    "simulate", [key_in_the_carry, pytest.param(vector, marks=pytest.mark.slow)]
)
def test_blocks_of_substeps_change_nothing(monkeypatch, simulate, limit, size):
    monkeypatch.setattr(scans, f"_BYTES_{limit}", size)
    checks.assert_same(*both_ways(simulate, reverse=True), 2e-4)


@pytest.mark.slow
def test_checkpoints_in_a_loop_of_prime_length(monkeypatch):
    def backwards(a, x, key):
        return lax.scan(
            lambda x, key: (drift(a, x, key), x), x, random.split(key, 11), reverse=True
        )

    monkeypatch.setattr(scans, "_BYTES_OF_CARRIES", 0)
    checks.assert_same(*both_ways(backwards, reverse=True), 2e-4)


@pytest.mark.long
@pytest.mark.parametrize("num_substeps", [1000, 997])
def test_the_memory_is_bounded_for_many_substeps_and_particles(num_substeps):
    def transition(s, x, step):
        def simulate(key):
            keys = random.split(key, num_substeps)
            return lax.scan(lambda x, key: (drift(s.a, x, key), None), x, keys)[0]

        return dist.Simulator(simulate)

    def in_arrays(fn):
        compiled = jax.jit(fn).lower(variant(transition=transition)).compile()
        return compiled.memory_analysis().temp_size_in_bytes / 4e6

    pf = jaxpf.ParticleFilter(10**6)
    assert in_arrays(lambda m: pf.log_likelihood(m, YS, key=KEY)) < 20
    assert in_arrays(jax.grad(lambda m: pf.run(m, YS, key=KEY).log_likelihood)) < 200


def test_fusing_keeps_every_bit(precision):
    odd = np.array([0, -0.0, 1, -3.5, np.inf, -np.inf, np.nan], precision)
    arrays = [odd, odd[::-1], odd.astype(np.float32), np.arange(7), odd[:3], odd[2]]
    for found, given in zip(jax.jit(fusing.fused)(arrays), arrays, strict=True):
        assert np.asarray(found).tobytes() == np.asarray(jnp.asarray(given)).tobytes()


@pytest.mark.slow
def test_a_fused_substep_has_the_usual_derivatives_at_ties_and_of_second_order():
    def substep(a, pair):
        x, y = pair
        return jnp.minimum(jnp.maximum(x, y), a) / (a + y * y), jnp.log(a * x + y)

    def total(a, over):
        def one(x, y):
            return lax.scan(lambda pair, _: (substep(a, pair), None), (a * x, y), length=3)[0]

        return sum(map(jnp.sum, over(one, jnp.array([1.0, 0.5, 0.6]), jnp.array([1.0, 1, 2]))))

    def derivatives(over):
        slope = jax.grad(lambda a: total(a, over))
        return jax.jit(jax.vmap(jax.value_and_grad(slope)))(jnp.array([2.0, 3.0]))

    found = derivatives(lambda *args: over_particles(*args, usable=jnp.ones(3, bool)))
    assert np.isfinite(found).all()
    checks.assert_same(found, derivatives(lambda fn, *args: jax.vmap(fn)(*args)), 1e-4)


SPOILT_BY_A_NEGATIVE = {
    "masked": lambda a, x: jnp.sqrt(a * x) * jnp.exp(a),
    "in a loop": lambda a, x: lax.scan(lambda x, _: (jnp.sqrt(a * x), None), x, length=3)[0],
    "with a shared array": lambda a, x: jnp.sqrt(a * jnp.arange(1.0, 30) * x).sum(),
    "unreadable": lambda a, x: (jax.debug.callback(lambda: None), jnp.sqrt(a * x))[1],
}


@pytest.mark.parametrize("name", SPOILT_BY_A_NEGATIVE)
def test_unusable_particles_spoil_no_derivative(name):
    one, xs = SPOILT_BY_A_NEGATIVE[name], jnp.array([-1, 0.5, jnp.nan, 2, 0])
    usable = np.asarray(xs > 0)

    def rewritten(a, xs):
        return jnp.where(usable, over_particles(lambda x: one(a, x), xs, usable=usable), 0).sum()

    def derivatives(total):
        curvature = jax.grad(jax.grad(total)), jax.jacfwd(jax.grad(total))
        return jax.jit(lambda *args: [f(*args) for f in (jax.grad(total, (0, 1)), *curvature)])

    expected = derivatives(lambda a, xs: jax.vmap(one, (None, 0))(a, xs[usable]).sum())
    checks.assert_same(derivatives(rewritten)(1.3, xs), expected(1.3, xs), 1e-4)


def test_the_quick_logarithm_over_all_of_float32():
    x = np.float32([*np.geomspace(1.2e-38, 3.4e38, 10**5), *np.linspace(0.5, 2, 10**5), np.inf])
    found = jax.jit(power._LOG_SIZE.bind)(x)
    np.testing.assert_allclose(found, np.log(x.astype(float)), rtol=2.4e-7)


def test_the_power_at_every_kind_of_argument():
    x = np.float32([0, -0.0, 1, -1, 1e-12, 0.3, 7, -2, 3e6, np.inf, -np.inf, np.nan])[:, None]
    a = np.float32([0, 1, 2, 3, 4, 0.5, 0.976, 2.5, -1, -2, -3, -0.3, np.nan])[None]
    x, a = np.broadcast_arrays(x, a)
    quick = jax.jit(power.POWER.bind)
    with np.errstate(all="ignore"):
        found, expected = np.asarray(quick(x, a)), np.vectorize(np.float_power)(x, a)
    np.testing.assert_allclose(found, expected, rtol=5e-6, atol=1e-37)
    is_number = ~np.isnan(expected)
    np.testing.assert_array_equal(np.signbit(found[is_number]), np.signbit(expected[is_number]))
    bases, exponents = np.mgrid[-200:200, :32].astype(float)
    is_held = np.abs(bases**exponents) <= 2**24
    found = quick(np.float32(bases), np.float32(exponents))
    np.testing.assert_array_equal(found[is_held], (bases**exponents)[is_held])

    x, a = (v[[0, 2, 5, 6, 8], :-1] for v in (x, a))
    slopes = [
        jax.jit(jax.grad(lambda x, a, f=f: f(x, a).sum(), (0, 1)))(x, a) for f in (quick, lax.pow)
    ]
    is_finite = np.isfinite(slopes[1])
    np.testing.assert_allclose(
        np.array(slopes[0])[is_finite], np.array(slopes[1])[is_finite], rtol=1e-5
    )
