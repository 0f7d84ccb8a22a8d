"""Exact gamma draws, with derivatives of every order in the concentration."""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtri
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PRNGKeyArray, UInt

from jaxpf._jax.derivatives import primitives
from jaxpf._jax.numerics.special import exp_remainder, polynomial
from jaxpf._jax.programs import declarations
from jaxpf._jax.random import lifting, prng
from jaxpf._jax.random.gamma_quantile import gamma_from
from jaxpf._jax.trees import computed_once
from jaxpf.distributions._counts.noise import normal_quantile, split_uniform
from jaxpf.distributions._counts.saddle_point import stirling_error


@declarations.smooth
@partial(jax.jit, static_argnames="shape")
def standard_gamma(
    key: PRNGKeyArray, concentration: Float[Array, "..."], shape: tuple[int, ...]
) -> Float[Array, "..."]:
    """Draws at rate one, or NaN where the concentration is not positive and finite."""
    concentration = lax.broadcast_to_rank(concentration, len(shape))
    valid = (concentration > 0) & jnp.isfinite(concentration)
    if lifting.is_lifting.value:
        normals = jax.random.normal(key, (2, *shape), concentration.dtype)
        draw = gamma_from(jnp.where(valid, concentration, 1.0), normals)
        return jnp.where(valid, draw, jnp.nan)
    # Gamma(a) is Gamma(a + 1) times U^(1/a).
    is_small = valid & (concentration < 1)
    small = jnp.where(is_small, concentration, 1.0)
    large = jnp.where(is_small, concentration + 1, jnp.where(valid, concentration, 1.0))
    large = jnp.broadcast_to(large, shape)
    draw = _MOVING_WITH.bind(large, _rejection_sample(key, lax.stop_gradient(large)))
    log_uniform = _log_uniform(jax.random.fold_in(key, 0), draw)
    draw = jnp.where(is_small, draw * jnp.exp(log_uniform / small), draw)
    return declarations.opaque(jnp.where(valid, draw, jnp.nan), concentration)


def _words(key: PRNGKeyArray, shape: tuple[int, ...], like: Array) -> UInt[Array, "..."]:
    return jax.random.bits(key, shape, f"uint{jnp.finfo(like.dtype).bits}")


def _log_uniform(key: PRNGKeyArray, like: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
    below, above = split_uniform(_words(key, like.shape, like), like.dtype)
    # The second term makes up for the rounding of `below`, at half the cost of a `log1p`.
    return jnp.log(below) + jnp.where(below < 0.5, 0, (1 - below) - above)


def _normal(word: UInt[Array, "*batch"], like: Array) -> Float[Array, "*batch"]:
    below, above = split_uniform(word, like.dtype)
    if like.dtype == jnp.float32:
        return normal_quantile(below, above)
    return jnp.copysign(ndtri(jnp.minimum(below, above)), below - above)


def _uniform(word: UInt[Array, "*batch"], dtype: DTypeLike) -> Float[Array, "*batch"]:
    bits = jnp.iinfo(word.dtype).bits
    return ((word >> 1).astype(f"int{bits}").astype(dtype) + 0.5) * 2.0 ** (1 - bits)


def _log_remainder(t: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
    """`log(1 + t) - t + t^2 / 2 - t^3 / 3`."""
    terms = 16 if t.dtype == jnp.float64 else 7
    series = -(t**4) * polynomial([1 / (j + 4) for j in range(terms)], -t)
    return jnp.where(
        jnp.abs(t) < 0.1, series, jnp.log(1 + t) - t * polynomial([1, -1 / 2, 1 / 3], t)
    )


def _rejection_sample(key: PRNGKeyArray, a: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
    """Marsaglia and Tsang (2000), for `a >= 1`. Each round accepts 95% or more."""
    d = a - 1 / 3
    if jax.random.key_data(key).shape == (4,):
        # Under `vmap`, an RBG key draws from the first member's alone, and would repeat for ever
        # once that member had left the loop.
        key = prng.derived_key(key)

    def propose(attempt: Array, draw: Array) -> tuple[Array, Array]:
        words = _words(jax.random.fold_in(key, attempt), (2, *a.shape), a)
        z, uniform = _normal(words[0], a), _uniform(words[1], a.dtype)
        t = z * lax.rsqrt(d) / 3
        # d (1 + t)^3, without rounding 1 + t.
        proposal = jnp.where(t > -0.25, d + d * t * (3 + t * (3 + t)), d * (1 + t) ** 3)
        accepted = (t > -1) & (jnp.log(uniform) < 3 * d * _log_remainder(t))
        return attempt + 1, computed_once(jnp.where((draw == 0) & accepted, proposal, draw))

    start = jnp.uint32(1), jnp.zeros_like(a)
    return lax.while_loop(lambda state: jnp.any(state[1] == 0), lambda s: propose(*s), start)[1]


# The draw, as a function of `a` that keeps its quantile (Figurnov, Mohamed and Mnih, 2018).
_MOVING_WITH = primitives.elementwise(
    "gamma_draw", lambda a, draw: draw, lambda da, draw, a, _: _velocity(a, draw) * da
)


def _velocity(a: Float[Array, "*batch"], x: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
    """`dx/da` at a fixed quantile, for `a >= 1`.

    With `t = x exp(s)`, it is `x` times the integral of `(log t - digamma(a)) exp(a s + x - t)`
    over `s` from zero into the nearer tail. A fixed Gauss-Legendre rule, unlike the usual series,
    costs the same at every `a` and can itself be differentiated.
    """
    num_nodes, depth = (48, 36.0) if x.dtype == jnp.float64 else (16, 17.0)
    nodes, weights = np.polynomial.legendre.leggauss(num_nodes)
    reach = lax.stop_gradient(_reach(a, x, depth))
    log_ratio = jnp.where(2 * x > a, jnp.log1p(jnp.maximum((x - a) / a, -0.6)), jnp.log(x / a))
    _, stirling_slope = jax.jvp(stirling_error, (a,), (jnp.ones_like(a),))
    score = log_ratio + 0.5 / a - stirling_slope

    def add_node(total: Array, node: Array) -> tuple[Array, None]:
        s = reach * node[0]
        return total + node[1] * (score + s) * jnp.exp((a - x) * s - x * exp_remainder(s)), None

    rule = jnp.asarray(np.stack([(nodes + 1) / 2, weights / 2], axis=1), x.dtype)
    return x * reach * lax.scan(add_node, jnp.zeros_like(x), rule)[0]


def _reach(a: Array, x: Array, depth: float) -> Array:
    """The `s` at which the log of the integrand has fallen by `depth`, by Newton's method."""
    s = 2 * depth / (jnp.abs(x - a) + jnp.hypot(x - a, math.sqrt(2 * depth) * jnp.sqrt(x)))
    s = jnp.where(x > a, jnp.log1p(s), -s)
    for _ in range(2):
        remainder = exp_remainder(s)
        s -= ((x - a) * s + x * remainder - depth) / (x - a + x * (remainder + s))
    return s
