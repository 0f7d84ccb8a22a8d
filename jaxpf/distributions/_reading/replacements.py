"""Puts our class in the place of NumPyro's, for a model that took its laws from NumPyro itself."""

from typing import Any

import numpyro.distributions as nd

from jaxpf.distributions._circular import VonMises
from jaxpf.distributions._multivariate_normal import MultivariateNormal
from jaxpf.distributions._tails import censored, truncated

# Each has the fields of NumPyro's class, which is its last base.
_OURS = {
    cls.__bases__[-1]: cls
    for cls in (
        VonMises,
        censored.IntervalCensoredDistribution,
        censored.LeftCensoredDistribution,
        censored.RightCensoredDistribution,
        truncated.LeftTruncatedDistribution,
        truncated.LeftTruncatedGamma,
        truncated.RightTruncatedDistribution,
        truncated.RightTruncatedGamma,
        truncated.TwoSidedTruncatedDistribution,
        truncated.TwoSidedTruncatedGamma,
    )
}


def with_replacements(node: Any) -> Any:
    """At any depth. What needs no change is returned as it is."""
    if type(node) in (list, tuple):
        items = type(node)(map(with_replacements, node))
        return node if all(a is b for a, b in zip(items, node, strict=True)) else items
    if not isinstance(node, nd.Distribution):
        return node
    if type(node) is nd.MultivariateNormal and "covariance_matrix" in vars(node):
        return MultivariateNormal(node.loc, node.covariance_matrix, validate_args=False)
    fields = {name: with_replacements(value) for name, value in vars(node).items()}
    if type(node) not in _OURS and all(fields[name] is x for name, x in vars(node).items()):
        return node
    twin = object.__new__(_OURS.get(type(node), type(node)))
    vars(twin).update(fields)
    return twin
