"""Which models the exact filters take, and what they make of them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import sparse
from scipy import special, stats

import jaxpf
from jaxpf import distributions as dist
from jaxpf._jax.programs import linearity
from jaxpf._jax.programs.linearity import Degree
from jaxpf._jax.programs.true_slope import slope_and_value
from tests import checks, exact
from tests.checks import KEY
from tests.models import variant

KALMAN, YS = jaxpf.KalmanFilter(), np.array([0.3, 1.2])
MATRIX = np.array([[2.0, 0.5, 0.0], [0.3, 1.0, 0.1], [0.0, -0.4, 1.5]], np.float32)
POINT = np.array([0.3, -0.2, 0.9], np.float32)


def walk(transition):
    return variant(transition=transition, observation=lambda s, x, step: dist.Normal(x, 0.7))


def with_forward_rule(fn, slope):
    ruled = jax.custom_jvp(fn)
    ruled.defjvp(lambda x, dx: (fn(*x), slope * dx[0]))
    return ruled


def with_reverse_rule(fn):
    ruled = jax.custom_vjp(fn)
    ruled.defvjp(lambda x: (fn(x), None), lambda _, dy: (-dy,))
    return ruled


@jax.jit
def solve(x):
    return jnp.where(x > 50, 0, x)


AFFINE = {
    "stop_gradient": lambda x: lax.stop_gradient(2 * x) + x,
    "a false forward rule": with_forward_rule(lambda x: 2 * x, 0.0),
    "a false reverse rule": with_reverse_rule(lambda x: 2 * x),
    "a rule under jit": jax.jit(jax.checkpoint(lambda x: lax.stop_gradient(x) / 3)),
    "scan": lambda x: lax.scan(lambda c, a: (a * lax.stop_gradient(c), None), x, MATRIX + 1)[0],
    "while": lambda x: lax.while_loop(
        lambda c: c[0] < 3, lambda c: (c[0] + 1, MATRIX @ lax.stop_gradient(c[1])), (0, x)
    )[1],
    "cond": lambda x: lax.cond(jnp.sin(1.0) > 0, lax.stop_gradient, jnp.negative, x),
    "solve": lambda x: jnp.linalg.solve(MATRIX, x),
    "cho_solve": lambda x: jax.scipy.linalg.cho_solve((jnp.tril(MATRIX), True), x),
    "indexing": lambda x: jnp.roll(x, 1).at[0].set(-x.sum()).at[jnp.array([1, 1])].add(x[:2]),
    "stacking": lambda x: jnp.stack([x.mean(), *jnp.diff(jnp.cumsum(x))]) + jnp.tile(x[:1], 3),
    "choosing": lambda x: jnp.where(jnp.arange(3) > 0, x, jnp.maximum(POINT, 0.1) * x[::-1]),
    "convolution": lambda x: jnp.convolve(x, POINT, "same") + jnp.fft.fft(x).real,
    "sparse": lambda x, matrix=sparse.BCOO.fromdense(MATRIX): matrix @ x,  # noqa: B008
}
CURVED = {
    "a product with itself held": lambda x: x * lax.stop_gradient(x),
    "a curve held": lambda x: x + lax.stop_gradient(jnp.sin(x) - x),
    "a rule that says linear": with_forward_rule(jnp.floor, 1.0),
    "a helper with a trusted name": solve,
    "an integer": lambda x: x.astype(int).astype(float),
    "an index": lambda x: x[jnp.argmax(x)] + x,
    "sort": jnp.sort,
    "a divisor": lambda x: 1 / x,
    "a matrix to solve": lambda x: jnp.linalg.solve(jnp.diag(x), POINT),
    "apply": lambda x: x.at[0].apply(jnp.sin),
    "a later turn": lambda x: lax.fori_loop(0, 3, lambda _, c: (c[0] * c[1], x), (POINT, POINT))[0],
    "a stopping time": lambda x: lax.while_loop(lambda c: c[0] < 3, lambda c: c + 1, x),
    "a branch": lambda x: lax.cond(x[0] > 0, jnp.positive, jnp.negative, x),
    "a callback": lambda x: jax.pure_callback(np.sin, jax.ShapeDtypeStruct((3,), x.dtype), x),
}


@pytest.mark.parametrize("name", AFFINE)
def test_affine_code_has_the_slope_of_its_values(name):
    fn = AFFINE[name]
    assert linearity.degrees(fn, POINT) == Degree.AFFINE

    @jax.jit
    def both(x):
        rises = jax.vmap(lambda h: fn(x + h) - fn(x), out_axes=1)(jnp.eye(3))
        return slope_and_value(lambda x: (fn(x), None), x)[0], rises

    checks.assert_same(*both(POINT))


@pytest.mark.parametrize("name", CURVED)
def test_other_code_is_refused(name):
    assert linearity.degrees(CURVED[name], jnp.array(POINT)) == Degree.OTHER


def test_curved_code_keeps_its_rule():
    slope, _ = slope_and_value(lambda x: (lax.stop_gradient(jax.nn.softplus(x)), 0), jnp.zeros(1))
    checks.assert_same(slope, 0.5)


@pytest.mark.parametrize(
    "pf, transition",
    [
        (KALMAN, lambda s, x, step: dist.Normal(lax.stop_gradient(x), 0.4 * s.q)),
        (KALMAN, lambda s, x, step: dist.Normal(x, jnp.maximum(0.4 * s.q, 0.1))),
        pytest.param(
            jaxpf.ExtendedKalmanFilter(),
            lambda s, x, step: dist.Normal(lax.stop_gradient(x), 0.4 * s.q),
            marks=pytest.mark.slow,
        ),
    ],
)
def test_a_random_walk_in_disguise(pf, transition):
    value, gradient = jax.value_and_grad(pf.log_likelihood)(walk(transition), YS)
    truth = exact.with_gradient(lambda q: exact.smoothed(YS, 1, (0.4 * q) ** 2, 1, 0.49, 1)[0], 1.0)
    checks.assert_same(np.array([value, gradient.q]), truth)


def test_a_variance_that_reads_a_held_state_is_refused():
    model = walk(lambda s, x, step: dist.Normal(x, jnp.exp(lax.stop_gradient(x))))
    with pytest.raises(ValueError, match=r"variance of Variant\.transition depends on the state"):
        KALMAN.log_likelihood(model, YS)


def volatile(transition=lambda s, x: dist.Normal(s.a * x["h"], 0.5)):
    return variant(
        initial=lambda s, step: {"h": dist.Normal(), "z": dist.Normal()},
        transition=lambda s, x, step: {"h": transition(s, x), "z": dist.Normal(x["z"], 0.3 * s.q)},
        observation=lambda s, x, step: dist.Normal(x["z"], s.r * jnp.exp(x["h"] / 2)),
    )


def volatile_by_quadrature(a, q, r):
    nodes, weights = special.roots_hermitenorm(60)
    first, kick = np.meshgrid(nodes, nodes, indexing="ij")
    noise, later_noise = r**2 * np.exp(first), r**2 * np.exp(a * first + 0.5 * kick)
    spread = np.sqrt(noise / (1 + noise) + (0.3 * q) ** 2 + later_noise)
    densities = stats.norm.pdf(YS[0], 0, np.sqrt(1 + noise))
    densities *= stats.norm.pdf(YS[1], YS[0] / (1 + noise), spread)
    return np.log(weights @ densities @ weights / (2 * np.pi))


@pytest.mark.slow
def test_a_sampled_part_may_set_a_variance():
    pf = jaxpf.RaoBlackwellisedFilter(2000, linear="z")
    found = checks.replicate(lambda key: pf.log_likelihood(volatile(), YS, key=key))
    checks.assert_close(found, volatile_by_quadrature(0.5, 1, 1), 0.002)


@pytest.mark.slow
def test_the_gradient_when_a_sampled_part_sets_a_variance():
    found = checks.value_and_gradient(
        jaxpf.RaoBlackwellisedFilter(5000, linear="z"), volatile(), YS
    )
    checks.assert_close(found, exact.with_gradient(volatile_by_quadrature, 0.5, 1, 1), 0.005)


def test_a_sampled_part_may_not_read_a_held_linear_one():
    model = volatile(lambda s, x: dist.Normal(lax.stop_gradient(x["z"]), 0.5))
    with pytest.raises(ValueError, match="sampled entry depends on a linear one"):
        jaxpf.RaoBlackwellisedFilter(4, linear="z").log_likelihood(model, YS, key=KEY)
