"""The tails of the gamma and beta laws, which are those of the counts and of Student's t too.

In `log x`, or in `logit x`, each density is log-concave. The tail away from its peak is the density
at `x`, in saddle-point form, times the integral of a function that falls from 1. A fixed quadrature
rule finds that at the same cost for any parameters, and has derivatives of every order in them.

Each function is given the distance from the peak as `excess`, because its caller can work that out
with no cancellation. All arrays have one type and one rank.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxpf._jax.numerics.special import exp_remainder
from jaxpf.distributions._counts.saddle_point import deviance, log_peak
from jaxpf.distributions._tails.interface import Tails

# The logarithms of the shortest and longest range of integration, and the halvings between them.
_SHORTEST, _LONGEST, _HALVINGS = -80.0, 30.0, 10
# Beyond this, an exponential swamps what is added to it, and may soon overflow.
_STEEP = 40.0


@jax.jit
def gamma_tails(a: Array, x: Array, excess: Array) -> Tails:
    """Of a gamma law with concentration `a` and rate 1. `excess` is `a - x`."""
    is_before, is_after = x <= 0, x == jnp.inf
    is_end = is_before | is_after
    x, excess = jnp.where(is_end, 1, x), jnp.where(is_end, a - 1, excess)
    log_density = jnp.log(a) + log_peak(a) - deviance(a, excess, jnp.log(a) - jnp.log(x))
    tails = _tails(log_density, excess, lambda s: x * exp_remainder(s))
    return tails.at_ends(is_before, is_after)


@jax.jit
def beta_tails(a: Array, b: Array, log_odds: Array, excess: Array) -> Tails:
    """Of a beta law, at the `p` with these odds. `excess` is `a - (a + b) p`."""
    is_before, is_after = log_odds == -jnp.inf, log_odds == jnp.inf
    is_end = is_before | is_after
    log_odds, excess = jnp.where(is_end, 0, log_odds), jnp.where(is_end, (a - b) / 2, excess)
    # Not `log_sigmoid`, whose derivative rounds to zero in the tail.
    is_likely = log_odds > 0
    against = jnp.where(is_likely, -log_odds, log_odds)
    log_likelier = -jnp.log1p(jnp.exp(against))
    log_p, log_q = Tails(against + log_likelier, log_likelier).swapped(is_likely)
    p, q, n = jnp.exp(log_p), jnp.exp(log_q), a + b
    log_a_share, log_b_share = -jnp.log1p(b / a), -jnp.log1p(a / b)
    log_density = (
        (jnp.log(a) + log_b_share)
        + (log_peak(a) + log_peak(b) - log_peak(n))
        - deviance(a, excess, log_a_share - log_p)
        - deviance(b, -excess, log_b_share - log_q)
    )

    def bend(s: Array) -> Array:
        is_far = jnp.maximum(-p * s, q * s) > _STEEP
        t = jnp.where(is_far, 0, s)
        near = jnp.log1p(q * exp_remainder(-p * t) + p * exp_remainder(q * t))
        return n * jnp.where(is_far, jnp.logaddexp(log_q - p * s, log_p + q * s), near)

    return _tails(log_density, excess, bend).at_ends(is_before, is_after)


def _tails(log_density: Array, slope: Array, bend: Callable[[Array], Array]) -> Tails:
    """Of a law whose log-density at a distance `s` is `log_density + slope * s - bend(s)`."""
    num_nodes, depth = (96, 38.0) if log_density.dtype == jnp.float64 else (28, 19.0)
    is_above = slope < 0

    def fall(distance: Array) -> Array:
        s = jnp.where(is_above, distance, -distance)
        return bend(s) - slope * s

    def halve(log_reach: Array, step: Array) -> tuple[Array, None]:
        is_short = lax.stop_gradient(fall(jnp.exp(log_reach - step))) < depth
        return jnp.where(is_short, log_reach, log_reach - step), None

    steps = (_LONGEST - _SHORTEST) / 2.0 ** np.arange(1, _HALVINGS + 1)
    longest = jnp.full_like(log_density, _LONGEST)
    log_reach = lax.scan(halve, longest, jnp.asarray(steps, longest.dtype))[0]
    reach = jnp.exp(log_reach)

    def add_node(total: Array, node: Float[Array, "2"]) -> tuple[Array, None]:
        return total + node[1] * jnp.exp(-fall(reach * node[0])), None

    # Squaring crowds the nodes near zero, where a law of small concentration bends.
    nodes, weights = np.polynomial.legendre.leggauss(num_nodes)
    roots = (nodes + 1) / 2
    rule = jnp.asarray(np.stack([roots**2, weights * roots], axis=1), reach.dtype)
    total = lax.scan(add_node, jnp.zeros_like(reach), rule)[0]
    return Tails.of(log_density + jnp.log(reach * total), is_above)
