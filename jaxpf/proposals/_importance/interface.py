"""What the proposals of `importance_sample` that adapt to the posterior share."""

import abc
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree
from numpyro.distributions import biject_to

from jaxpf._jax import trees
from jaxpf._model.linear_gaussian import flatten, unflattener
from jaxpf.distributions._reading.factorised import Law
from jaxpf.distributions._reading.kinds import is_discrete, is_numpyro, shape_of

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
        self._transforms = [biject_to(part.support) for part in prior.parts]
        pairs = zip(self._transforms, prior.parts, strict=True)
        self._unflatten = unflattener(
            [jax.eval_shape(lambda x, t=t: t.inv(x), shape_of(part)) for t, part in pairs]
        )

    def point_of(self, value: PyTree) -> Point:
        pieces = self.target.prior.split(value, "each particle")
        return flatten([t.inv(x) for t, x in zip(self._transforms, pieces, strict=True)])

    def value_at(self, point: Point) -> tuple[PyTree, Float[Array, ""]]:
        """The value, and the log-determinant of its Jacobian."""
        pairs = list(zip(self._transforms, self._unflatten(point), strict=True))
        volumes = [jnp.sum(t.log_abs_det_jacobian(x, t(x))).astype(float) for t, x in pairs]
        return self.target.prior.join([t(x) for t, x in pairs]), jnp.sum(jnp.stack(volumes))

    def log_prior(self, point: Point) -> Float[Array, ""]:
        value, volume = self.value_at(point)
        return self.target.prior.log_density(value) + volume

    def log_density(self, point: Point) -> Float[Array, ""]:
        return self.log_prior(point) + self.target.log_likelihood(self.value_at(point)[0])

    def prior_points(self, key: PRNGKeyArray, size: int) -> Float[Array, "n d"]:
        keys = jax.random.split(key, size)
        return jax.vmap(lambda key: self.point_of(self.target.prior.draw(key)))(keys)


class AbstractFittedProposal(eqx.Module):
    @abc.abstractmethod
    def _points(
        self, target: FreeTarget, fit_key: PRNGKeyArray, key: PRNGKeyArray, size: int
    ) -> tuple[Float[Array, "n d"], Float[Array, " n"]]:
        """Draws, and the proposal's log-density at each."""

    def __call__(
        self, target: Target, fit_key: PRNGKeyArray, key: PRNGKeyArray, size: int
    ) -> tuple[PyTree, Float[Array, " n"]]:
        """Draws on the prior's own scale, and the proposal's log-density at each."""
        free = FreeTarget(target)
        points, log_densities = self._points(free, fit_key, key, size)
        values, volumes = jax.vmap(free.value_at)(points)
        return values, log_densities - volumes
