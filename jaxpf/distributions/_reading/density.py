"""The log-density of one value, some or all of which may be missing."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpyro.distributions as nd
from jaxtyping import Array, Bool, Float, PyTree
from numpyro.distributions import constraints

from jaxpf._jax import trees
from jaxpf._jax.programs import declarations
from jaxpf._jax.random.marked_draws import Sum
from jaxpf.distributions._circular import TURN, is_circular, wrapped
from jaxpf.distributions._reading import gaussian
from jaxpf.distributions._reading.kinds import Distribution, is_discrete, is_numpyro, shape_of
from jaxpf.distributions._reading.masked import detached_where, hidden_by_masks, unwrapped
from jaxpf.distributions._tails.censored import Censored, IntervalCensoredDistribution

_INDEXED_BY_VALUE = (nd.CategoricalProbs, nd.CategoricalLogits)
# To either side. Enough for a proposal whose standard deviation is 10 radians.
_NUM_TURNS = 8


def _sum(terms: Array) -> Float[Array, ""]:
    return trees.fold(jnp.add, jnp.sum, terms)


def log_density(d: Distribution, value: PyTree, summed: Sum | None = None) -> Float[Array, "..."]:
    """Of a state. A mask changes nothing about a draw, and so nothing here."""
    return (summed or _sum)(_log_densities(d, value))


def prior_log_density(d: Distribution, value: Array) -> Float[Array, ""]:
    """Of a parameter. A mask makes the prior flat, and an angle is confined to one turn."""
    found = log_density(d, value)
    if hidden_by_masks(d) is not None:
        found = jnp.where(
            trees.any_nan(value), jnp.nan, observed_log_density(d, value, marginalise=False)
        )
    return jnp.where(jnp.all(d.support(value)), found, -jnp.inf) if is_circular(d) else found


def log_ratio(d: Distribution, origin: Distribution, value: PyTree) -> Float[Array, ""]:
    """The log-weight of a value that was drawn from `origin`, and should have been from `d`."""
    if not is_circular(d) or is_circular(origin):
        return log_density(d, value) - log_density(origin, value)
    # A proposal on the line has one way to reach the angle in each turn.
    turns = TURN * jnp.arange(-_NUM_TURNS, _NUM_TURNS + 1, dtype=value.dtype)
    if not is_joint(origin, value):
        ways = jax.vmap(lambda turn: _log_densities(origin, value + turn))(turns)
        return log_density(d, value) - _sum(jax.nn.logsumexp(ways, axis=0))
    # A joint one has too many to add up. Only the turn around its mean counts, which is unbiased.
    centre = getattr(origin, "mean", 0)
    is_nearest = jnp.all(jnp.abs(value - centre) <= TURN / 2)
    return jnp.where(is_nearest, log_density(d, value) - log_density(origin, value), -jnp.inf)


def observed_log_density(
    d: Distribution, y: PyTree, *, marginalise: bool, summed: Sum | None = None
) -> Float[Array, "..."]:
    """The log-density of what is neither NaN in `y` nor masked in `d`.

    Independent components drop out one by one. A partly missing joint value gives NaN, unless it is
    multivariate normal and `marginalise` asks for its marginal, which costs a factorisation.
    """
    if not eqx.is_array(y):
        terms = log_density(d, jax.tree.map(jnp.nan_to_num, y), summed and jnp.asarray)
        rows = jax.tree.leaves(y)[0].shape[:1] if summed else ()
        missing = [jnp.isnan(leaf).reshape(*rows, -1) for leaf in jax.tree.leaves(y)]
        return _drop(_by_row(terms, rows), jnp.concatenate(missing, axis=-1), summed)
    hidden, d = hidden_by_masks(d), unwrapped(d)
    if hidden is None and not eqx.is_inexact_array(y):
        return log_density(d, y, summed)
    if isinstance(d, IntervalCensoredDistribution):
        y = d.ends(y)
    missing = jnp.isnan(y)
    if hidden is not None:
        missing |= jnp.broadcast_to(hidden, missing.shape)
    # Replace the NaN before the density sees it: masking afterwards would leave a NaN gradient.
    filled = jnp.where(missing, _feasible(d, y), y)
    if marginalise and can_marginalise(d):
        return (summed or jnp.sum)(gaussian.marginal_log_prob(d, filled, missing))
    d = detached_where(missing, d, shared=hidden is not None)
    return _drop(_log_densities(d, filled), missing, summed)


def can_marginalise(d: Distribution) -> bool:
    d = unwrapped(d)
    return gaussian.is_gaussian(d) and isinstance(d, nd.MultivariateNormal)


def is_joint(d: Distribution, y: PyTree) -> bool:
    """Whether the components of `y` have one log-density between them."""
    size = sum(leaf.size for leaf in jax.tree.leaves(y))
    return jax.eval_shape(lambda y: _log_densities(d, y), y).size < size


def _drop(terms: Array, missing: Bool[Array, "..."], summed: Sum | None) -> Float[Array, "..."]:
    if terms.shape != missing.shape[: terms.ndim]:
        terms = jnp.sum(terms)
    axes = tuple(range(terms.ndim, missing.ndim))
    kept = jnp.where(missing.any(axes), jnp.nan, terms) if axes else terms
    return (summed or _sum)(jnp.where(missing.all(axes), 0, kept))


def _by_row(terms: Array, rows: tuple[int, ...]) -> Array:
    return terms.reshape(*rows, -1).sum(axis=-1) if rows and terms.shape[:1] == rows else terms


def _feasible(d: Distribution, y: Array) -> Array:
    try:
        inside = d.support.feasible_like(y)
    except (AttributeError, NotImplementedError):
        return jnp.zeros_like(y)
    return jax.lax.stop_gradient(jnp.asarray(inside).astype(y.dtype))


def _log_densities(d: Distribution, value: PyTree) -> Array:
    """One term for each independent component."""
    if not is_numpyro(d):
        return trees.as_float(d.log_prob(value)).astype(float)
    d = unwrapped(d)
    if isinstance(d, _INDEXED_BY_VALUE):
        terms = jnp.where(jnp.asarray(d.support(value)), d.log_prob(value.astype(int)), -jnp.inf)
    elif hasattr(d, "is_invalid_draw") or isinstance(d, Censored):
        return d.log_prob(value).astype(float)
    elif is_circular(d):
        terms = _periodic_log_prob(d, trees.as_float(value))
    elif type(d) is nd.Normal:
        return gaussian.normal_log_prob(d, trees.as_float(value)).astype(float)
    elif can_marginalise(d):
        return gaussian.log_prob(d, trees.as_float(value)).astype(float)
    else:
        keeps_type = is_discrete(d) or (
            isinstance(d, nd.Delta) and shape_of(d).dtype == value.dtype
        )
        value = value if keeps_type else trees.as_float(value)
        terms = trees.as_float(d.log_prob(value))
        if d.support is not None and not constraints.is_dependent(d.support):
            # NumPyro checks the support only while its validation is on.
            terms = jnp.where(d.support(value), terms, -jnp.inf)
    return _keep_faults(d, terms).astype(float)


@declarations.smooth
def _periodic_log_prob(d: Distribution, angle: Array) -> Array:
    return d.log_prob(wrapped(angle))


def _keep_faults(d: Distribution, terms: Array) -> Array:
    """NumPyro turns a NaN bound into `-inf`, and clips a probability. Both are faults to report."""
    faulty = (terms == -jnp.inf) & trees.any_nan(d)
    if isinstance(d, nd.BernoulliProbs | nd.BinomialProbs | nd.GeometricProbs):
        faulty |= jnp.broadcast_to(jnp.abs(trees.as_float(d.probs) - 0.5) > 0.5, terms.shape)
    if isinstance(d, nd.CategoricalProbs | nd.MultinomialProbs):
        probs = trees.as_float(d.probs)
        is_off = (jnp.abs(probs.sum(axis=-1) - 1) > 1e-3) | (probs < 0).any(axis=-1)
        faulty |= jnp.broadcast_to(is_off, terms.shape)
    return jnp.where(faulty, jnp.nan, terms)
