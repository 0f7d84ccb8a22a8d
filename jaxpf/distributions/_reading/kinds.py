"""What kind of thing one distribution is."""

from collections.abc import Iterator
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpyro.distributions as nd
from jaxtyping import Array, PyTree
from numpyro.distributions import constraints

Distribution: TypeAlias = Any
"""One of NumPyro's, or a user's own object with `sample` or `log_prob`."""


def is_distribution(node: object) -> bool:
    return hasattr(node, "sample") or hasattr(node, "log_prob")


def is_numpyro(d: Distribution) -> bool:
    return isinstance(d, nd.Distribution)


def core(d: Distribution) -> Distribution:
    """Looks through `.to_event()` and `.expand()`."""
    while isinstance(d, nd.Independent | nd.ExpandedDistribution):
        d = d.base_dist
    return d


def has_density(d: Distribution) -> bool:
    return hasattr(d, "log_prob") and not any(isinstance(x, nd.Delta) for x in _nested(d))


def is_discrete(d: Distribution) -> bool:
    if not has_density(d):
        return False
    if is_numpyro(d) and d.support is not None and not constraints.is_dependent(d.support):
        return bool(d.support.is_discrete)
    value = shape_of(d)
    return value is not None and not any(
        jnp.issubdtype(leaf.dtype, jnp.inexact) for leaf in jax.tree.leaves(value)
    )


def shape_of(d: Distribution) -> PyTree:
    """The shapes and dtypes of a draw, or `None` for a distribution that cannot be sampled."""
    try:
        return jax.eval_shape(lambda: d.sample(jax.random.key(0, impl="threefry2x32")))
    except (AttributeError, NotImplementedError):
        return None


def support_edges(d: Distribution) -> list[Array]:
    """The arrays that say where the density of a NumPyro distribution drops to zero."""
    edges = []
    for inner in _nested(d):
        edges += jax.tree.leaves(inner.support)
        if isinstance(inner, nd.Delta):
            edges.append(inner.v)
        if isinstance(inner, nd.TransformedDistribution):
            is_onto = core(inner.base_dist).support in (constraints.real, constraints.real_vector)
            # Any transform of a bounded set may move its bounds, and `exp` makes a set bounded.
            edges += jax.tree.leaves(inner.transforms[1 if is_onto else 0 :])
    return [edge for edge in edges if isinstance(edge, jax.Array)]


def _nested(d: Distribution) -> Iterator[Distribution]:
    if is_numpyro(d):
        yield d
        for child in jax.tree.leaves(d, is_leaf=lambda node: node is not d and is_numpyro(node)):
            yield from _nested(child)
