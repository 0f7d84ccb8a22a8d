"""A prior over a model's parameters: its checks and its log-density."""

from collections.abc import Mapping

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from jaxpf._jax import trees
from jaxpf._model import parameters
from jaxpf._model.state_space import StateSpaceModel
from jaxpf.distributions._reading.density import prior_log_density
from jaxpf.distributions._reading.kinds import Distribution, has_density, is_numpyro
from jaxpf.inference._shared.unconstrained_space import Point, Space


def check_prior(model: StateSpaceModel, prior: object) -> None:
    if not isinstance(prior, Mapping) or not prior:
        raise ValueError(
            f'`prior` must name a parameter, like {{"sigma": dist.Uniform()}}, not be {prior!r}.'
        )
    parameters.check_names(model, prior, "prior")
    for d, leaf in parameters.declared(model):
        names = [name for name in prior if d.is_named(name)]
        if len(names) > 1:
            raise ValueError(f"`prior` covers {d.name!r} twice, as {names}.")
        for name in names:
            if not has_density(prior[name]):
                raise TypeError(
                    f"The prior of {name!r} must have a density, but is {prior[name]!r}."
                )
            if is_numpyro(prior[name]) and prior[name].shape() not in ((), leaf.shape):
                raise ValueError(
                    f"The prior of {name!r} has shape {prior[name].shape()}, but {d.name} has "
                    f"shape {leaf.shape}. Give a prior of that shape, or a scalar one for all."
                )
    values = {d.name: leaf for d, leaf in parameters.declared(model)}
    for name, term in eqx.filter_jit(_log_priors)(model, dict(prior)).items():
        if not trees.is_traced(term) and not np.isfinite(term):
            raise ValueError(
                f"{type(model).__name__}.{name} starts at {values[name]}, which is outside its "
                "prior. Start inside it."
            )


def log_prior(space: Space, prior: Mapping[str, Distribution], point: Point) -> Float[Array, ""]:
    """The prior's log-density at a point of the unconstrained space, with the change of volume."""
    return space.log_volume(point) + sum(_log_priors(space.model_at(point), prior).values())


def _log_priors(
    model: StateSpaceModel, prior: Mapping[str, Distribution]
) -> dict[str, Float[Array, ""]]:
    return {
        d.name: prior_log_density(law, leaf)
        for d, leaf in parameters.declared(model)
        for name, law in prior.items()
        if d.is_named(name) and not d.frozen
    }
