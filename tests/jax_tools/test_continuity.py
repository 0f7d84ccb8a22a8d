"""The reader's verdict on one function of `z`, in which a parameter meets a random value."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpyro.distributions as nd
import pytest
from jax import lax
from jax.experimental.ode import odeint
from jax.extend.core import Primitive
from jax.scipy import special

from jaxpf import distributions as dist
from jaxpf._jax.continuity import POSITIVE, RANDOM, Analysis
from tests.checks import KEY

KNOTS = jnp.array([-1.0, 0.0, 0.5, 2.0])
MYSTERY = Primitive("mystery")
MYSTERY.def_abstract_eval(lambda x: x)


def read(fn):
    """`fn(z, a, key)`, with `z = x + a` and a positive parameter `a`."""
    labels = [frozenset({RANDOM}), frozenset({"a", POSITIVE}), frozenset({RANDOM})]
    return Analysis(lambda x, a, key: fn(x + a, a, key), (0.0, 1.0, KEY), labels)


def vector(z):
    return jnp.stack([z, 1 - z, 0.5 * z, z * z])


def matrix(z):
    return jnp.array([[2 + z * z, z], [z, 3.0]])


def solved(field, z, **options):
    term = diffrax.ODETerm(lambda t, y, args: field(y))
    return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 1, 0.1, z, **options).ys[0]


@jax.jit
def solve(z):
    return jnp.where(z > 0, 1.0, -1.0)


def ticks(z):
    return lax.while_loop(lambda c: c[0] < z, lambda c: (c[0] + 0.3, c[1] + 1.0), (0.0, 0.0))[1]


def arrivals(rate, key):
    def wait(carry):
        time, count = carry
        return time + jax.random.exponential(jax.random.fold_in(key, count)) / rate, count + 1

    options = {"max_steps": 64, "kind": "checkpointed"}
    return eqx.internal.while_loop(lambda c: c[0] < 1, wait, (0.0, 0), **options)[1]


JUMPS = {
    "events in a loop that has a rule": lambda z, a, k: 1.0 * arrivals(a, k),
    "no gap to the largest": lambda z, a, k: 1.0 * (vector(z) - vector(z).max() == 0),
    "equal to a maximum by hand": lambda z, a, k: 1.0 * (jnp.where(z > z * z, z, z * z) == z),
    "a product with a test is zero": lambda z, a, k: 1.0 * (z * (z > 0) == 0),
    "a jump inside a solver's start": lambda z, a, k: solved(lambda y: -y, jnp.sign(z)),
    "a helper with a trusted name": lambda z, a, k: solve(z),
    "argsort": lambda z, a, k: jnp.argsort(vector(z))[0] * 1.0,
    "equal to the largest": lambda z, a, k: (vector(z) == vector(z).max())[0] * 1.0,
    "a tiny jump, magnified": lambda z, a, k: 1e10 * jnp.where(z > 0, 1e-10, -1e-10),
    "a small jump on a slope": lambda z, a, k: jnp.where(z > 0, z + 0.01, z),
    "a jump far from zero": lambda z, a, k: jnp.where(z > 1e4, z + 10, z),
    "sides that meet only at a = 1": lambda z, a, k: jnp.where(z > 1, a * z, z),
    "a hard threshold": lambda z, a, k: z * (z > a),
    "a window": lambda z, a, k: 1.0 * (jnp.abs(z - 50) < 0.01),
    "sign": lambda z, a, k: jnp.sign(z),
    "over its own size": lambda z, a, k: z / jnp.abs(z),
    "copysign": lambda z, a, k: jnp.copysign(1.0, z),
    "heaviside": lambda z, a, k: jnp.heaviside(z, 0.5),
    "floor": lambda z, a, k: jnp.floor(z),
    "a cast": lambda z, a, k: KNOTS[z.astype(int)],
    "a remainder": lambda z, a, k: z % 1.0,
    "digitize": lambda z, a, k: 1.0 * jnp.digitize(z, KNOTS),
    "nearest knot": lambda z, a, k: KNOTS[jnp.argmin(jnp.abs(KNOTS - z))],
    "interp with a cliff": lambda z, a, k: jnp.interp(z, KNOTS, KNOTS**2, right=0.0),
    "a rectified value is zero": lambda z, a, k: 1.0 * (jax.nn.relu(z) == 0),
    "a rectified value is positive": lambda z, a, k: 1.0 * (jax.nn.relu(z) ** 2 > 0),
    "a cond": lambda z, a, k: lax.cond(z > 0, lambda: z + 1, lambda: z),
    "a switch": lambda z, a, k: lax.switch(jnp.int32(z > 0), [jnp.sin, jnp.cos], z),
    "a count of turns": lambda z, a, k: ticks(z),
    "in a scan": lambda z, a, k: lax.scan(lambda c, _: (c + (c > 0), None), z, length=3)[0],
    "the branch cut": lambda z, a, k: jnp.arctan2(z, -5.0),
    "arctan of a ratio": lambda z, a, k: jnp.arctan(1 / z),
    "top_k": lambda z, a, k: 1.0 * lax.top_k(vector(z), 2)[1],
    "an unknown primitive": lambda z, a, k: MYSTERY.bind(z),
    "a callback": lambda z, a, k: jax.pure_callback(abs, jax.ShapeDtypeStruct((), z.dtype), z),
    "a bare Bernoulli": lambda z, a, k: 1.0 * jax.random.bernoulli(k, a),
    "a bare Poisson": lambda z, a, k: 1.0 * jax.random.poisson(k, a),
    "a field that jumps": lambda z, a, k: solved(lambda y: jnp.where(y > a, 1.0, -2.0), z),
    "one key for two draws": lambda z, a, k: (
        dist.Poisson(a).sample(k) + dist.Poisson(2.0).sample(k)
    ),
    "one key in a loop": lambda z, a, k: lax.fori_loop(
        0, 3, lambda i, n: n + dist.Poisson(a).sample(k), 0
    ),
    "one key in a batch": lambda z, a, k: jax.vmap(lambda r: dist.Poisson(r).sample(k))(a + KNOTS),
}
KINKED = {
    "a product with a test": lambda z, a, k: z * (z > 0),
    "a cond": lambda z, a, k: lax.cond(z > 0, lambda: z, lambda: 0.0),
    "a soft threshold": lambda z, a, k: jnp.sign(z) * jnp.maximum(jnp.abs(z) - a, 0),
    "a hinge": lambda z, a, k: jnp.where(z > a, 3 * (z - a), 0) + z,
    "two products": lambda z, a, k: (z > 0) * z + (z <= 0) * a * z,
    "a clip by hand": lambda z, a, k: jnp.where(z > a, a, jnp.where(z < -a, -a, z)),
    "a guarded root": lambda z, a, k: jnp.where(z > 0, jnp.sqrt(jnp.where(z > 0, z, 1)), 0),
    "a guarded power": lambda z, a, k: jnp.where(z > 0, jnp.abs(z) ** 0.3, 0),
    "piecewise": lambda z, a, k: jnp.piecewise(z, [z < 0, z >= 0], [jnp.sin, lambda z: 2 * z]),
    "select": lambda z, a, k: jnp.select([z < 0, z < 1], [0.0, z], 1.0),
    "interp": lambda z, a, k: jnp.interp(z, KNOTS, a * KNOTS**2),
    "interp on moving knots": lambda z, a, k: jnp.interp(z, a * KNOTS, KNOTS**2),
    "a vector's interp": lambda z, a, k: jnp.interp(vector(z), KNOTS, KNOTS**2),
    "interp by hand": lambda z, a, k: (
        (1 - z % 1) * jnp.sin(jnp.floor(z)) + z % 1 * jnp.sin(jnp.floor(z) + 1)
    ),
    "a triangle wave": lambda z, a, k: jnp.abs(z % 2 - 1),
    "interp twice": lambda z, a, k: jnp.interp(jnp.interp(z, KNOTS, a + KNOTS), KNOTS, a + KNOTS),
    "interp on random heights": lambda z, a, k: jnp.interp(z, KNOTS, jax.random.normal(k, (4,))),
    "a hinge with a tied intercept": lambda z, a, k: (
        lambda b: jnp.where(z > 1, b * z, b + 2 * b * (z - 1))
    )(jax.random.normal(k)),
    "sort": lambda z, a, k: jnp.sort(vector(z)),
    "median": lambda z, a, k: jnp.median(vector(z)),
    "the largest, by its index": lambda z, a, k: vector(z)[jnp.argmax(vector(z))],
    "abs": lambda z, a, k: jnp.abs(z),
    "clip": lambda z, a, k: jnp.clip(z, -1, 1),
    "a Laplace density": lambda z, a, k: nd.Laplace(z, 0.5).log_prob(1.0),
    "MLP": lambda z, a, k: eqx.nn.MLP(4, 2, 8, 2, key=KEY)(vector(z)),
    "PReLU": lambda z, a, k: eqx.nn.PReLU()(vector(z)),
    "MaxPool": lambda z, a, k: eqx.nn.MaxPool1d(2)(vector(z)[None]),
    **{
        name: lambda z, a, k, name=name: getattr(jax.nn, name)(vector(z))
        for name in ("relu", "relu6", "leaky_relu", "selu", "hard_tanh", "hard_silu")
    },
}
SMOOTH = {
    "Huber": lambda z, a, k: jnp.where(jnp.abs(z) < a, z * z / 2, a * (jnp.abs(z) - a / 2)),
    "a squared hinge": lambda z, a, k: jnp.maximum(z, 0) ** 2,
    "a series near zero": lambda z, a, k: jnp.where(jnp.abs(z) < 1e-3, 1 + z / 2, jnp.expm1(z) / z),
    "softplus by hand": lambda z, a, k: jnp.where(z > 20, z, jnp.log1p(jnp.exp(z))),
    "a wrapped angle's cosine": lambda z, a, k: jnp.cos((z + jnp.pi) % (2 * jnp.pi) - jnp.pi),
    "a bearing's sine": lambda z, a, k: jnp.sin(jnp.arctan2(z, -5.0)),
    "a bearing ahead": lambda z, a, k: jnp.arctan2(z, 5.0),
    "a floor that is never reached": lambda z, a, k: jnp.maximum(a * jnp.exp(z), 0),
    "a test for NaN": lambda z, a, k: jnp.nan_to_num(z),
    "a jump that stays put": lambda z, a, k: z * jnp.sign(jax.random.normal(k)),
    "a branch on the parameter": lambda z, a, k: jnp.where(a > 2, z, -z),
    "a norm": lambda z, a, k: jnp.linalg.norm(vector(z)),
    "logsumexp": lambda z, a, k: jax.nn.logsumexp(vector(z)),
    "logaddexp": lambda z, a, k: jnp.logaddexp(z, a),
    "sinc": lambda z, a, k: jnp.sinc(z),
    "error_if": lambda z, a, k: eqx.error_if(z, z < -100, "too low"),
    "gamma noise": lambda z, a, k: z * dist.Gamma(1 / a**2, 1 / a**2).sample(k),
    "JAX's gamma": lambda z, a, k: jax.random.gamma(k, jnp.exp(z)),
    "a scored draw": lambda z, a, k: dist.Poisson(jnp.exp(z)).sample(k),
    "NumPyro's scored draw": lambda z, a, k: dist.draw(nd.Bernoulli(logits=z), k),
    "one key in two branches": lambda z, a, k: lax.cond(
        a > 1, dist.Poisson(a).sample, dist.Poisson(2 * a).sample, k
    ),
    "cholesky": lambda z, a, k: jnp.linalg.cholesky(matrix(z)),
    "solve": lambda z, a, k: jnp.linalg.solve(matrix(z), jnp.ones(2)),
    "inv": lambda z, a, k: jnp.linalg.inv(matrix(z)),
    "det": lambda z, a, k: jnp.linalg.det(matrix(z)),
    "odeint": lambda z, a, k: odeint(lambda y, t: -a * y, z, jnp.array([0.0, 1.0])),
    "diffrax": lambda z, a, k: solved(lambda y: -a * y, z),
    "adaptive diffrax": lambda z, a, k: solved(
        lambda y: -a * y, z, stepsize_controller=diffrax.PIDController(1e-4, 1e-6)
    ),
    "GRUCell": lambda z, a, k: eqx.nn.GRUCell(4, 4, key=KEY)(vector(z), vector(z)),
    "LSTMCell": lambda z, a, k: eqx.nn.LSTMCell(4, 4, key=KEY)(vector(z), (vector(z), vector(z))),
    "LayerNorm": lambda z, a, k: eqx.nn.LayerNorm(4)(vector(z)),
    "Conv": lambda z, a, k: eqx.nn.Conv1d(1, 1, 2, key=KEY)(vector(z)[None]),
    "Dropout": lambda z, a, k: eqx.nn.Dropout(0.5)(vector(z), key=k),
    "attention": lambda z, a, k: eqx.nn.MultiheadAttention(1, 2, key=KEY)(*[matrix(z)] * 3),
    **{
        name: lambda z, a, k, name=name: getattr(jax.nn, name)(vector(z))
        for name in ("elu", "celu", "gelu", "softplus", "softmax", "log_sigmoid", "sparse_plus")
    },
    **{
        name: lambda z, a, k, name=name: getattr(special, name)(z)
        for name in ("ndtr", "log_ndtr", "gammaln", "erfc")
    },
}
# No verdict on their second derivatives is promised.
CONTINUOUS = {
    "a root with a floor": lambda z, a, k: jnp.where(z > 1e-12, jnp.sqrt(z), 0),
    "a batch of expm": lambda z, a, k: jax.vmap(lambda x: jax.scipy.linalg.expm(matrix(x)))(
        vector(z)
    ),
    "a truncated draw": lambda z, a, k: jax.random.truncated_normal(k, -z, jnp.inf),
    "a draw between bounds": lambda z, a, k: jax.random.truncated_normal(k, z, z + a),
    "NumPyro's truncated draw": lambda z, a, k: nd.TruncatedNormal(z, a, low=0.0).sample(k),
    "NumPyro's two-sided one": lambda z, a, k: nd.TruncatedNormal(z, a, low=0.0, high=2.0).sample(
        k
    ),
    "our truncated draw": lambda z, a, k: dist.TruncatedNormal(z, a, low=0.0).sample(k),
    "beta": lambda z, a, k: jax.random.beta(k, a, jnp.exp(z)),
    "dirichlet": lambda z, a, k: jax.random.dirichlet(k, jnp.exp(vector(z))),
    "t": lambda z, a, k: z + jax.random.t(k, a),
    "chisquare": lambda z, a, k: jax.random.chisquare(k, jnp.exp(z)),
    "triangular": lambda z, a, k: jax.random.triangular(k, z - 1, z, z + a),
    "laplace": lambda z, a, k: z + a * jax.random.laplace(k),
    "hypot": lambda z, a, k: jnp.hypot(z, a),
    "ndtri": lambda z, a, k: special.ndtri(jax.nn.sigmoid(z)),
    "betaln": lambda z, a, k: special.betaln(jnp.exp(z), a),
    "xlogy": lambda z, a, k: special.xlogy(jax.nn.relu(z), a),
    "entr": lambda z, a, k: special.entr(jnp.exp(z)),
    "i0": lambda z, a, k: special.i0(z),
    "expm": lambda z, a, k: jax.scipy.linalg.expm(matrix(z)),
    "a larger det": lambda z, a, k: jnp.linalg.det(jnp.diag(vector(z)) + 1),
    "slogdet": lambda z, a, k: jnp.linalg.slogdet(jnp.diag(vector(z)) + 1)[1],
    "pinv": lambda z, a, k: jnp.linalg.pinv(matrix(z)),
    "lstsq": lambda z, a, k: jnp.linalg.lstsq(matrix(z), jnp.ones(2))[0],
    "eigh": lambda z, a, k: jnp.linalg.eigh(matrix(z)),
    "qr": lambda z, a, k: jnp.linalg.qr(matrix(z)),
    "std": lambda z, a, k: jnp.std(vector(z)),
    "a guarded direction": lambda z, a, k: jnp.where(
        jnp.linalg.norm(vector(z)) > 0, vector(z) / jnp.linalg.norm(vector(z)), 0
    ),
    "an implicit diffrax solver": lambda z, a, k: (
        diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, _: -a * y),
            diffrax.Kvaerno3(),
            *(0, 1, 0.1, z),
            stepsize_controller=diffrax.PIDController(1e-4, 1e-6),
        ).ys
    ),
}


@pytest.mark.parametrize("name", JUMPS)
def test_a_jump_is_found(name):
    assert any(b.is_certain and b.sources == {"a"} for b in read(JUMPS[name]).jumps)


@pytest.mark.parametrize("name", KINKED)
def test_a_kink_spoils_only_the_second_derivative(name):
    reading = read(KINKED[name])
    assert reading.jumps == []
    assert any(b.is_certain for b in reading.kinks)


@pytest.mark.parametrize("name", SMOOTH)
def test_code_with_a_continuous_slope_passes(name):
    reading = read(SMOOTH[name])
    assert reading.jumps == []
    assert reading.kinks == []


@pytest.mark.parametrize("name", CONTINUOUS)
def test_continuous_code_passes(name):
    assert read(CONTINUOUS[name]).jumps == []


def test_a_break_names_its_line_and_an_unknown_primitive():
    (found,) = read(lambda z, a, k: solve(z)).jumps
    assert found.place == f"{__file__}:{solve.__wrapped__.__code__.co_firstlineno + 2}"
    assert "`mystery`" in str(read(JUMPS["an unknown primitive"]).jumps[0])
