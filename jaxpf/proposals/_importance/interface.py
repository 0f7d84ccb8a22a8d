"""What the proposals of `importance_sample` that adapt to the posterior share."""

import abc
from collections.abc import Callable

import equinox as eqx
import jax
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxpf._jax import trees
from jaxpf.distributions._reading.factorised import Law
from jaxpf.distributions._reading.kinds import is_discrete, is_numpyro
from jaxpf.distributions._unconstrained.joint import Joint
from jaxpf.distributions._unconstrained.parts import part_of

Point = Float[Array, " d"]


class Target:
    """A static posterior."""

    def __init__(self, log_likelihood: Callable[[PyTree], Array], prior: Law) -> None:
        self._log_likelihood, self.prior = log_likelihood, prior

    def log_likelihood(self, value: PyTree) -> Float[Array, ""]:
        found = trees.as_float(self._log_likelihood(value)).astype(float)
        if found.ndim:
            raise ValueError(
                f"`log_likelihood` must return one number, but returned the shape {found.shape}. "
                "Sum it over the observations."
            )
        return found


class FreeTarget:
    """The posterior on all of ℝᵈ, where no proposal can leave the prior's support."""

    def __init__(self, target: Target) -> None:
        self.target, prior = target, target.prior
        for label, part in zip(prior.labels, prior.parts, strict=True):
            if not is_numpyro(part) or is_discrete(part):
                raise ValueError(
                    f"This proposal needs continuous priors from jaxpf.distributions, but {label} "
                    f"is a {type(part).__name__}. Propose from the prior, or from a distribution."
                )
        names = [label.replace(prior.name, "the unknown") for label in prior.labels]
        pairs = zip(names, prior.parts, strict=True)
        parts = {name: part_of(law, law.support, law.shape()) for name, law in pairs}
        self.joint = Joint(parts, [law.shape() for law in prior.parts])

    def point_of(self, value: PyTree) -> Point:
        return self.joint.point_of(self.target.prior.split(value, "each particle"))

    def value_at(self, point: Point) -> PyTree:
        return self.target.prior.join(self.joint.values(point))

    def log_prior(self, point: Point) -> Float[Array, ""]:
        return self.joint.log_density(point)

    def log_density(self, point: Point) -> Float[Array, ""]:
        return self.log_prior(point) + self.target.log_likelihood(self.value_at(point))

    def prior_points(self, key: PRNGKeyArray, size: int) -> Float[Array, "n d"]:
        return jax.vmap(self.joint.draw)(jax.random.split(key, size))


class AbstractFittedProposal(eqx.Module):
    @abc.abstractmethod
    def __call__(
        self, target: FreeTarget, fit_key: PRNGKeyArray, key: PRNGKeyArray, size: int
    ) -> tuple[Float[Array, "n d"], Float[Array, " n"]]:
        """Draws, and the proposal's log-density at each."""
