"""Components of an observation that do not count: those that are NaN, and those under a mask."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpyro.distributions as nd
from jaxtyping import Array, Bool

from jaxpf._jax.derivatives import autodiff
from jaxpf.distributions._reading.kinds import Distribution, is_numpyro


def unwrapped(d: Distribution) -> Distribution:
    """Looks through `.mask()`, `.to_event()` and `.expand()`."""
    while isinstance(d, nd.Independent | nd.ExpandedDistribution | nd.MaskedDistribution):
        d = d.base_dist
    return d


def hidden_by_masks(d: Distribution) -> Bool[Array, "..."] | None:
    """Which entries of a value do not count, in a shape that broadcasts. `None` with no mask."""
    if d is unwrapped(d):
        return None
    hidden = hidden_by_masks(d.base_dist)
    if not isinstance(d, nd.MaskedDistribution):
        return hidden
    own = ~jnp.asarray(d._mask)[(..., *(None,) * d.event_dim)]  # noqa: SLF001
    return own if hidden is None else jnp.logical_or(*jnp.broadcast_arrays(own, hidden))


def detached_where(
    missing: Bool[Array, "*shape"], d: Distribution, *, shared: bool
) -> Distribution:
    """Cuts the derivative of each missing component's parameters, which may be infinite.

    With `shared`, a parameter that serves several components is first repeated for each.
    """
    if not is_elementwise(d) or (missing.ndim == 0 and not shared):
        return d

    def hold(leaf: Array) -> Array:
        if not eqx.is_inexact_array(leaf):
            return leaf
        sizes = zip(leaf.shape[::-1], missing.shape[::-1], strict=False)
        if shared and leaf.ndim <= missing.ndim and all(own in (1, size) for own, size in sizes):
            leaf = jnp.broadcast_to(leaf, missing.shape)
        return autodiff.differentiate_if(~missing, leaf) if leaf.shape == missing.shape else leaf

    return jax.tree.map(hold, d)


def is_elementwise(d: Distribution) -> bool:
    """Whether the axes of every parameter are those of the value, and not, say, of categories."""
    if not is_numpyro(d) or d.event_shape:
        return False
    if isinstance(d, nd.CategoricalProbs | nd.CategoricalLogits):
        return False
    children = jax.tree.leaves(d, is_leaf=lambda node: node is not d and is_numpyro(node))
    return all(map(is_elementwise, filter(is_numpyro, children)))
