"""The log-density of one value, some or all of which may be missing."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpyro.distributions as nd
from jaxtyping import Array, Bool, Float, PyTree
from numpyro.distributions import constraints

from jaxpf._jax import autodiff, trees
from jaxpf.distributions._reading import gaussian
from jaxpf.distributions._reading.kinds import Distribution, core, is_discrete, is_numpyro, shape_of

_INDEXED_BY_VALUE = (nd.CategoricalProbs, nd.CategoricalLogits)


def log_density(d: Distribution, value: PyTree) -> Float[Array, ""]:
    return _sum(_log_densities(d, value))


def observed_log_density(d: Distribution, y: PyTree, *, marginalise: bool) -> Float[Array, ""]:
    """The log-density of what is not NaN in `y`.

    Independent components drop out one by one. A partly missing joint value gives NaN, unless it is
    multivariate normal and `marginalise` asks for its marginal, which costs a factorisation.
    """
    if not eqx.is_array(y):
        missing = jnp.concatenate([jnp.isnan(leaf).ravel() for leaf in jax.tree.leaves(y)])
        return _drop(log_density(d, jax.tree.map(jnp.nan_to_num, y)), missing)
    if not eqx.is_inexact_array(y):
        return log_density(d, y)
    missing = jnp.isnan(y)
    # Replace the NaN before the density sees it: masking afterwards would leave a NaN gradient.
    filled = jnp.where(missing, _feasible(d, y), y)
    if marginalise and can_marginalise(d):
        return jnp.sum(gaussian.marginal_log_prob(core(d), filled, missing))
    return _drop(_log_densities(_hold_where(missing, d), filled), missing)


def can_marginalise(d: Distribution) -> bool:
    return type(core(d)) is nd.MultivariateNormal


def is_joint(d: Distribution, y: PyTree) -> bool:
    """Whether the components of `y` have one log-density between them."""
    size = sum(leaf.size for leaf in jax.tree.leaves(y))
    return jax.eval_shape(lambda y: _log_densities(d, y), y).size < size


def _drop(terms: Array, missing: Bool[Array, "..."]) -> Float[Array, ""]:
    if terms.shape != missing.shape[: terms.ndim]:
        terms = jnp.sum(terms)
    axes = tuple(range(terms.ndim, missing.ndim))
    kept = jnp.where(missing.any(axes), jnp.nan, terms) if axes else terms
    return _sum(jnp.where(missing.all(axes), 0, kept))


def _sum(terms: Array) -> Float[Array, ""]:
    return trees.fold(jnp.add, jnp.sum, terms)


def _feasible(d: Distribution, y: Array) -> Array:
    try:
        inside = core(d).support.feasible_like(y)
    except (AttributeError, NotImplementedError):
        return jnp.zeros_like(y)
    return jax.lax.stop_gradient(jnp.asarray(inside).astype(y.dtype))


def _hold_where(missing: Array, d: Distribution) -> Distribution:
    """Cuts the derivative of each missing component's own parameters, which may be infinite."""
    if not is_numpyro(d) or missing.ndim == 0:
        return d

    def hold(leaf: Array) -> Array:
        is_own = eqx.is_inexact_array(leaf) and leaf.shape == missing.shape
        return autodiff.differentiate_if(~missing, leaf) if is_own else leaf

    return d if core(d).event_shape else jax.tree.map(hold, core(d))


def _log_densities(d: Distribution, value: PyTree) -> Array:
    """One term for each independent component."""
    if not is_numpyro(d):
        return trees.as_float(d.log_prob(value)).astype(float)
    d = core(d)
    if isinstance(d, _INDEXED_BY_VALUE):
        terms = jnp.where(jnp.asarray(d.support(value)), d.log_prob(value.astype(int)), -jnp.inf)
    elif hasattr(d, "is_invalid_draw"):
        return d.log_prob(value).astype(float)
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
