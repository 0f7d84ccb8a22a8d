"""What a chain samples: a prior, and the likelihood of one dataset or of a batch."""

from collections.abc import Callable, Mapping
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxpf._jax import trees
from jaxpf._jax.derivatives import autodiff
from jaxpf._model import parameters
from jaxpf._model.series import Series
from jaxpf._model.state_space import StateSpaceModel
from jaxpf.distributions._reading.kinds import Distribution, is_numpyro
from jaxpf.filters._shared import scan
from jaxpf.filters._shared.interface import AbstractFilter
from jaxpf.inference._shared.panel import Panel
from jaxpf.inference._shared.prior import check_prior, log_prior
from jaxpf.inference._shared.unconstrained_space import Point, Space

T = TypeVar("T")


class Posterior(eqx.Module):
    space: Space
    prior: dict[str, Distribution]
    pf: AbstractFilter
    series: Series
    panel: Panel
    batched: bool = eqx.field(static=True)

    @classmethod
    def checked(
        cls,
        model: StateSpaceModel,
        series: Series,
        pf: AbstractFilter,
        prior: Mapping[str, Distribution],
        panel: Panel,
        batched: bool,
    ) -> "Posterior":
        prior = _for_each_dataset(prior, model, panel)
        check_prior(model, prior)
        posterior = cls(Space.named(model, prior, "prior"), dict(prior), pf, series, panel, batched)
        return autodiff.refuse_derivative(posterior, "A chain's draws have no gradient.")

    def __call__(
        self, point: Point, key: PRNGKeyArray
    ) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """Estimates of the log-density, and of the log-likelihood in it."""

        def one(model: StateSpaceModel, series: Series, key: PRNGKeyArray) -> Float[Array, ""]:
            return scan.log_likelihood(self.pf, model, series, key)[0]

        log_likelihood = jnp.sum(self.each(one, point, self.keys(key)))
        return log_likelihood + self.log_prior(point), log_likelihood

    def log_prior(self, point: Point) -> Float[Array, ""]:
        return log_prior(self.space, self.prior, point)

    def each(self, fn: Callable[..., T], point: Point, *args: PyTree) -> T:
        """`fn(model, series, *args)`. In a batch, the leading axis of `args` counts datasets."""
        model = self.space.model_at(point)
        if not self.batched:
            return fn(model, self.series, *args)
        return self.panel.map(fn, model, self.series, *args)

    def keys(self, key: PRNGKeyArray) -> PRNGKeyArray:
        """An argument for `each`."""
        return jax.random.split(key, self.num_datasets) if self.batched else key

    def dataset(self, index: int = 0) -> tuple[StateSpaceModel, Series]:
        """The model of one dataset, at the start, and its data."""
        series = trees.index(self.series, index) if self.batched else self.series
        return self.panel.select(self.space.model, index), series

    @property
    def num_datasets(self) -> int:
        return trees.length(self.series) if self.batched else 1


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
