"""What a chain samples: a prior, and the likelihood of one dataset or of a batch."""

import functools
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import TypeVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxpf._jax import trees
from jaxpf._jax.derivatives import autodiff
from jaxpf._model import parameters
from jaxpf._model.state_space import StateSpaceModel
from jaxpf.distributions._reading.kinds import Distribution, is_numpyro
from jaxpf.inference._shared.likelihood import Likelihood
from jaxpf.inference._shared.panel import Panel
from jaxpf.inference._shared.population import Points
from jaxpf.inference._shared.prior import LogPrior, PriorSpace, named_prior
from jaxpf.inference._shared.starts import like
from jaxpf.inference._shared.unconstrained_space import Point
from jaxpf.inference.mcmc._jumps import Jumps

T = TypeVar("T")


class Posterior(eqx.Module):
    space: PriorSpace
    likelihood: Likelihood
    jumps: Jumps | None

    @classmethod
    def checked(
        cls,
        model: StateSpaceModel,
        likelihood: Likelihood,
        prior: Mapping[str, Distribution] | None,
        log_prior: LogPrior | None,
        frozen: Collection[str],
    ) -> "Posterior":
        prior = _for_each_dataset(
            named_prior(model, prior, log_prior, frozen), model, likelihood.panel
        )
        space = PriorSpace.checked(model, prior, log_prior)
        posterior = cls(space, likelihood, Jumps.of(space))
        return autodiff.refuse_derivative(posterior, "A chain's draws have no gradient.")

    def first_points(self, starts: Sequence[StateSpaceModel] | None, num_chains: int) -> Points:
        if starts is None:
            point = trees.on_host(self.space.start())
            return trees.namespace(point).tile(point, (num_chains, 1))
        spread = functools.partial(
            self.likelihood.panel.spread, num_datasets=self.likelihood.num_datasets
        )
        points = self.space.points_of(like(self.space.model, starts, spread))
        return autodiff.refuse_derivative(points, "A chain's draws have no gradient.")

    def __call__(
        self, point: Point, key: PRNGKeyArray
    ) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """Estimates of the log-density, and of the log-likelihood in it."""
        log_likelihood = jnp.sum(self.likelihood(self.space.model_at(point), key))
        return log_likelihood + self.log_prior(point), log_likelihood

    def log_prior(self, point: Point) -> Float[Array, ""]:
        return self.space.log_prior(point)

    def each(self, fn: Callable[..., T], point: Point, *args: PyTree) -> T:
        """`Likelihood.each`, for the model at this point."""
        return self.likelihood.each(fn, self.space.model_at(point), *args)


def _for_each_dataset(
    prior: Mapping[str, Distribution], model: StateSpaceModel, panel: Panel
) -> Mapping[str, Distribution]:
    """Repeats a prior that has the shape of one dataset's array."""
    shapes = {d.name: x.shape for d, x in parameters.declared(model) if d.name in panel.names}

    def repeated(name: str, law: Distribution) -> Distribution:
        is_for_one = name in shapes and is_numpyro(law) and law.shape() == shapes[name][1:]
        return law.expand_by(shapes[name][:1]) if is_for_one and law.shape() else law

    is_mapping = isinstance(prior, Mapping)
    return {name: repeated(name, law) for name, law in prior.items()} if is_mapping else prior
