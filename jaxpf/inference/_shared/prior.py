"""A prior over a model's parameters: its checks and its log-density."""

from collections.abc import Mapping

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from jaxpf._jax import trees
from jaxpf._model import parameters
from jaxpf._model.state_space import StateSpaceModel
from jaxpf.distributions._reading.density import prior_log_density
from jaxpf.distributions._reading.kinds import (
    Distribution,
    has_density,
    is_discrete,
    is_numpyro,
    shape_of,
)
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
            _check_law(name, prior[name], d.name, leaf.shape)
    values = {d.name: leaf for d, leaf in parameters.declared(model)}
    for name, term in eqx.filter_jit(_log_priors)(model, dict(prior)).items():
        if not trees.is_traced(term) and np.isnan(term):
            raise ValueError(
                f"The prior's density is NaN where {type(model).__name__}.{name} starts, at "
                f"{values[name]}. Look for a negative scale or a NaN in the prior."
            )
        if not trees.is_traced(term) and not np.isfinite(term):
            raise ValueError(
                f"{type(model).__name__}.{name} starts at {values[name]}, which is outside its "
                "prior. Start inside it."
            )


def log_prior(space: Space, prior: Mapping[str, Distribution], point: Point) -> Float[Array, ""]:
    """The prior's log-density at a point of the unconstrained space, with the change of volume."""
    return space.log_volume(point) + sum(_log_priors(space.model_at(point), prior).values())


def _check_law(name: str, law: Distribution, leaf_name: str, shape: tuple[int, ...]) -> None:
    if isinstance(law, type):
        raise TypeError(f"The prior of {name!r} is a class. Call it, as {law.__name__}(...).")
    if not has_density(law):
        raise TypeError(f"The prior of {name!r} must have a density, but is {law!r}.")
    if is_discrete(law):
        raise ValueError(
            f"The prior of {name!r} is a {type(law).__name__}, which is discrete, and parameters "
            "move continuously. Give a continuous prior, or make it a part of the state."
        )
    found = law.shape() if is_numpyro(law) else getattr(shape_of(law), "shape", ())
    if found not in ((), shape):
        raise ValueError(
            f"The prior of {name!r} has shape {found}, but {leaf_name} has shape {shape}. Give a "
            "prior of that shape, or a scalar one for all."
        )


def _log_priors(
    model: StateSpaceModel, prior: Mapping[str, Distribution]
) -> dict[str, Float[Array, ""]]:
    return {
        d.name: prior_log_density(law, leaf)
        for d, leaf in parameters.declared(model)
        for name, law in prior.items()
        if d.is_named(name) and not d.frozen
    }
