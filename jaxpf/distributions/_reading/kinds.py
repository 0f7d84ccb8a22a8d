"""What kind of thing one distribution is."""

from collections.abc import Iterator
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpyro.distributions as nd
from jaxtyping import Array, PyTree
from numpyro.distributions import constraints

from jaxpf._jax.random import prng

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
        return jax.eval_shape(lambda: d.sample(prng.any_key()))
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
            # Any transform of a bounded set may move its bounds, and `exp` makes a set bounded.
            is_onto = is_whole(inner.base_dist.support)
            for transform in _steps(inner.transforms):
                edges += jax.tree.leaves(transform.codomain if is_onto else transform)
                is_onto = is_onto and is_whole(transform.codomain)
    return [edge for edge in edges if isinstance(edge, jax.Array)]


def is_library(d: Distribution) -> bool:
    """Whether all of its code is NumPyro's or ours, and none a user's."""
    parts = list(_nested(d))
    parts += [step for part in parts for step in _steps(getattr(part, "transforms", ()))]
    return bool(parts) and all(
        type(x).__module__.partition(".")[0] in ("numpyro", "jaxpf") for x in parts
    )


def unmasked(d: Distribution) -> Distribution:
    """The law that `d` draws from. A mask hides terms of its density, and changes no draw."""
    if isinstance(d, nd.MaskedDistribution):
        return unmasked(d.base_dist).expand(d.batch_shape)
    if not isinstance(core(d), nd.MaskedDistribution):
        return d
    inner = unmasked(d.base_dist)
    is_independent = isinstance(d, nd.Independent)
    return (
        inner.to_event(d.reinterpreted_batch_ndims)
        if is_independent
        else inner.expand(d.batch_shape)
    )


def is_whole(support: Any) -> bool:
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    return type(support) is type(constraints.real)


def _steps(transforms: Any) -> Iterator[Any]:
    for transform in transforms:
        is_composed = isinstance(transform, nd.transforms.ComposeTransform)
        yield from _steps(transform.parts) if is_composed else [transform]


def _nested(d: Distribution) -> Iterator[Distribution]:
    if is_numpyro(d):
        yield d
        for child in jax.tree.leaves(d, is_leaf=lambda node: node is not d and is_numpyro(node)):
            yield from _nested(child)
