"""The tails and density of any scalar law. NumPyro's `cdf` rounds to 0 or 1 too soon to serve."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpyro.distributions as nd
from jax import lax
from jaxtyping import Array, Float
from numpyro.distributions import constraints

from jaxpf._jax import trees
from jaxpf._jax.programs import declarations
from jaxpf.distributions._counts.binomial import Binomial
from jaxpf.distributions._counts.gamma import Gamma
from jaxpf.distributions._counts.negative_binomial import NegativeBinomial
from jaxpf.distributions._counts.poisson import Poisson
from jaxpf.distributions._counts.precision import align, as_floats
from jaxpf.distributions._counts.saddle_point import log_or_minus_inf
from jaxpf.distributions._reading.kinds import Distribution
from jaxpf.distributions._tails.incomplete import beta_tails
from jaxpf.distributions._tails.interface import Tails, log_complement
from jaxpf.distributions._tails.normal import AnchoredNormal

_LOG_2, _LOG_HALF_PI = math.log(2), math.log(math.pi / 2)
# Below this logarithm, `x` is its own tangent and `1 - exp(-x)`, even in float64.
_LOG_SMALL = -40.0
# A tail of `exp(-exp(60))` is nothing, and its derivative can still be held.
_LOG_HUGE = 60.0


def log_tails(d: Distribution, x: Array) -> Tails:
    """At any `x`, inside the support or not."""
    if hasattr(d, "log_tails"):
        return d.log_tails(x)
    if isinstance(d, nd.ExpandedDistribution):
        return log_tails(d.base_dist, x)
    # A subclass with a `cdf` of its own may be anything.
    known = _COUNTS.keys() | _RULES.keys()
    owner = next((cls for cls in type(d).__mro__ if cls in known or "cdf" in vars(cls)), None)
    if owner in _COUNTS:
        return _COUNTS[owner](d).log_tails(x)
    try:
        return _within_support(d, _RULES.get(owner, _from_cdf), jnp.floor(x) if is_count(d) else x)
    except NotImplementedError as error:
        raise TypeError(
            f"{type(d).__name__} has no `cdf`, so it cannot be truncated or censored. Give it one "
            "in a subclass. Apply `.mask` and `.to_event` last, to the truncated or censored law."
        ) from error


def log_density(d: Distribution, x: Array) -> Float[Array, "..."]:
    """`d.log_prob(x)`, which outside the support is `-inf`, with a finite derivative."""
    if _support(d) is constraints.real or hasattr(d, "is_invalid_draw"):
        return d.log_prob(x)
    is_outside = ~jnp.asarray(_support(d)(x)) & ~jnp.isnan(x)
    return jnp.where(is_outside, -jnp.inf, d.log_prob(jnp.where(is_outside, inner_point(d, x), x)))


def inner_point(d: Distribution, like: Array) -> Array:
    """A harmless stand-in, for a branch that is not taken."""
    if isinstance(d, AnchoredNormal):
        return lax.stop_gradient(d.anchor)
    lower, upper = (getattr(_support(d), end, None) for end in ("lower_bound", "upper_bound"))
    if lower is None and upper is None:
        return jnp.zeros_like(like)
    lower = -jnp.inf if lower is None else trees.as_float(lower)
    upper = jnp.inf if upper is None else trees.as_float(upper)
    margin = 0 if is_count(d) else jnp.minimum((upper - lower) / 2, 1)
    return lax.stop_gradient(jnp.clip(0, lower + margin, upper - margin)).astype(like.dtype)


def is_count(d: Distribution) -> bool:
    return _support(d).is_discrete


def _support(d: Distribution) -> constraints.Constraint:
    support = getattr(d, "support", None)
    return constraints.real if support is None or constraints.is_dependent(support) else support


@declarations.smooth
def _within_support(d: Distribution, rule: Callable[..., Tails], x: Array) -> Tails:
    x, support = trees.as_float(x), _support(d)
    lower = getattr(support, "lower_bound", -jnp.inf)
    is_before = x < lower if is_count(d) else x <= lower
    is_after = x >= getattr(support, "upper_bound", jnp.inf)
    tails = rule(d, jnp.where(is_before | is_after, inner_point(d, x), x))
    return tails.at_ends(is_before, is_after).nan_unless(~jnp.isnan(tails.below))


def _from_cdf(d: Distribution, x: Array) -> Tails:
    p = jnp.clip(d.cdf(x), 0, 1)
    return Tails(log_or_minus_inf(p), log_or_minus_inf(1 - p)).nan_unless(~jnp.isnan(p))


def _score(x: Array, loc: Array | float, scale: Array) -> Array:
    return (x - loc) / jnp.where(scale > 0, scale, jnp.nan)


def _log_of_odd(fn: Callable[[Array], Array], log_x: Array) -> Array:
    """`log(fn(x))`, for a function that starts out as `x` does."""
    is_small = log_x < _LOG_SMALL
    return jnp.where(is_small, log_x, jnp.log(fn(jnp.exp(jnp.where(is_small, 0, log_x)))))


SYMMETRIC: dict[type, tuple[Callable[[Array], Array], Callable[[Array], Array]]] = {
    nd.Cauchy: (
        lambda z: jnp.log(jnp.arctan2(1.0, z) / math.pi),
        lambda t: 1 / jnp.tan(math.pi * jnp.exp(t)),
    ),
    nd.Laplace: (lambda z: -z - _LOG_2, lambda t: -t - _LOG_2),
    nd.Logistic: (lambda z: -z - jnp.log1p(jnp.exp(-z)), lambda t: log_complement(t) - t),
    nd.SoftLaplace: (
        lambda z: _log_of_odd(jnp.arctan, -z) - _LOG_HALF_PI,
        lambda t: -_log_of_odd(jnp.tan, t + _LOG_HALF_PI),
    ),
}
"""The log-tail beyond a standard score `z >= 0`, and its inverse."""


def _symmetric(family: type) -> Callable[..., Tails]:
    def rule(d: Distribution, x: Array) -> Tails:
        z = _score(x, d.loc, d.scale)
        return Tails.of(SYMMETRIC[family][0](jnp.where(z > 0, z, -z)), z > 0)

    return rule


def _normal(d: Distribution, x: Array) -> Tails:
    x, loc, scale = align(*as_floats(x, d.loc, d.scale))
    return AnchoredNormal(loc, scale, anchor=loc).log_tails(x)


def _student(d: Distribution, x: Array) -> Tails:
    """By the beta law with two equal parameters, which unlike the usual one is smooth at zero."""
    z, df = align(*as_floats(_score(x, d.loc, d.scale), d.df))
    angle = jnp.arcsinh(z / jnp.sqrt(df))
    return beta_tails(df / 2, df / 2, 2 * angle, -df / 2 * jnp.tanh(angle))


def _beta(d: Distribution, x: Array) -> Tails:
    x, a, b = align(*as_floats(x, d.concentration1, d.concentration0))
    return beta_tails(a, b, jnp.log(x) - jnp.log1p(-x), a * (1 - x) - b * x)


def _by_hazard(log_hazard: Array) -> Tails:
    """Of a law whose upper tail is `exp(-hazard)`."""
    above = -jnp.exp(jnp.minimum(log_hazard, _LOG_HUGE))
    return Tails(jnp.where(log_hazard < _LOG_SMALL, log_hazard, log_complement(above)), above)


def _gompertz(d: Distribution, x: Array) -> Tails:
    return _by_hazard(jnp.log(d.concentration) + d.rate * x + log_complement(-d.rate * x))


def _dagum(d: Distribution, x: Array) -> Tails:
    odds = d.sharpness * jnp.log(d.scale / x)
    is_small = odds < _LOG_SMALL
    log_softplus = jnp.where(is_small, odds, jnp.log(jax.nn.softplus(jnp.where(is_small, 0, odds))))
    return _by_hazard(jnp.log(d.concentration) + log_softplus).swapped(True)


def _half_normal(z: Array) -> Tails:
    is_near = z < 1
    near = jnp.log(lax.erf(jnp.where(is_near, z, 1) * 0.5**0.5))
    far = _normal(nd.Normal(), z).above + _LOG_2
    return Tails.of(jnp.where(is_near, near, far), ~is_near)


def _half_cauchy(d: Distribution, x: Array) -> Tails:
    z = _score(x, 0.0, d.scale)
    return Tails.of(jnp.log(jnp.arctan(jnp.where(z > 1, 1 / z, z))) - _LOG_HALF_PI, z > 1)


def _asymmetric_laplace(d: Distribution, x: Array) -> Tails:
    z, k = _score(x, d.loc, d.scale), d.asymmetry
    return Tails.of(jnp.where(z > 0, -z * k, z / k + 2 * jnp.log(k)) - jnp.log1p(k * k), z > 0)


def _transformed(d: Distribution, x: Array) -> Tails:
    is_reversed = False
    for transform in d.transforms[::-1]:
        x, is_reversed = transform.inv(x), is_reversed ^ (transform.sign < 0)
    return log_tails(d.base_dist, x).swapped(is_reversed)


def _mixture(d: Distribution, x: Array) -> Tails:
    if isinstance(d, nd.MixtureSameFamily):
        tails = log_tails(d.component_distribution, x[..., None])
    else:
        each = zip(*(log_tails(part, x) for part in d.component_distributions), strict=True)
        tails = [jnp.stack(jnp.broadcast_arrays(*side), axis=-1) for side in each]
    log_shares = log_or_minus_inf(trees.as_float(d.mixing_distribution.probs))

    def blend(tail: Array) -> Array:
        is_empty = jnp.all(tail + log_shares == -jnp.inf, axis=-1)
        terms = jnp.where(is_empty[..., None], 0, tail + log_shares)
        return jnp.where(is_empty, -jnp.inf, jax.nn.logsumexp(terms, axis=-1))

    below, above = map(blend, tails)
    return Tails.of(jnp.where(above < below, above, below), above < below)


_COUNTS: dict[type | None, Callable[[Distribution], Distribution]] = {
    nd.Poisson: lambda d: Poisson(d.rate),
    nd.BinomialProbs: lambda d: Binomial(d.total_count, d.probs),
    nd.BinomialLogits: lambda d: Binomial(d.total_count, logits=d.logits),
    nd.GammaPoisson: lambda d: NegativeBinomial(d.concentration / d.rate, d.concentration),
}

_RULES: dict[type | None, Callable[..., Tails]] = {
    **{family: _symmetric(family) for family in SYMMETRIC},
    nd.Normal: _normal,
    nd.StudentT: _student,
    nd.Beta: _beta,
    nd.Gamma: lambda d, x: Gamma(d.concentration, d.rate).log_tails(x),
    nd.Exponential: lambda d, x: Tails.of(-_score(x, 0.0, 1 / d.rate), True),
    nd.Weibull: lambda d, x: _by_hazard(d.concentration * jnp.log(x / d.scale)),
    nd.Gumbel: lambda d, x: _by_hazard(-_score(x, d.loc, d.scale)).swapped(True),
    nd.Gompertz: _gompertz,
    nd.Dagum: _dagum,
    nd.HalfNormal: lambda d, x: _half_normal(_score(x, 0.0, d.scale)),
    nd.Levy: lambda d, x: _half_normal(lax.rsqrt(_score(x, d.loc, d.scale))).swapped(True),
    nd.HalfCauchy: _half_cauchy,
    nd.AsymmetricLaplace: _asymmetric_laplace,
    nd.AsymmetricLaplaceQuantile: lambda d, x: _asymmetric_laplace(d._ald, x),  # noqa: SLF001
    nd.TransformedDistribution: _transformed,
    nd.MixtureSameFamily: _mixture,
    nd.MixtureGeneral: _mixture,
}
