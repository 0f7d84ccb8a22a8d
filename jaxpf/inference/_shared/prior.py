"""A prior over a model's parameters: its checks, and the space in which it is sampled."""

from collections.abc import Mapping

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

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
from jaxpf.distributions._reading.replacements import with_replacements
from jaxpf.distributions._unconstrained.joint import Joint
from jaxpf.distributions._unconstrained.parts import part_of
from jaxpf.inference._shared.unconstrained_space import Point, Space


class PriorSpace(eqx.Module):
    """Maps a flat vector to a model, in coordinates that lose none of the prior's mass.

    Every parameter not in `names` keeps its value.
    """

    model: StateSpaceModel
    names: tuple[str, ...] = eqx.field(static=True)
    laws: tuple[Distribution, ...]

    @classmethod
    def checked(cls, model: StateSpaceModel, prior: Mapping[str, Distribution]) -> "PriorSpace":
        _check_prior(model, prior)
        names = Space.named(model, prior, "prior").names
        sampled = [d for d, _ in parameters.declared(model) if d.name in names]
        laws = [law for d in sampled for name, law in prior.items() if d.is_named(name)]
        return cls(model, names, tuple(map(with_replacements, laws)))

    def joint(self) -> Joint:
        pairs = zip(self._sampled(), self.laws, strict=True)
        parts = {d.name: part_of(law, d.constraint, x.shape, x) for (d, x), law in pairs}
        start = [x for _, x in self._sampled()]
        return Joint(parts, [x.shape for x in start], start)

    @eqx.filter_jit
    def start(self) -> Point:
        return self.joint().centre

    def values(self, point: Point) -> PyTree:
        """Shaped like the model, with `None` for everything that is not sampled."""
        values = dict(zip(self.names, self.joint().values(point), strict=True))
        return parameters.map_declared(
            lambda d, x: values[d.name].astype(x.dtype) if d.name in values else None,
            eqx.filter(self.model, eqx.is_inexact_array),
        )

    def model_at(self, point: Point) -> PyTree:
        return eqx.combine(self.values(point), self.model)

    def log_prior(self, point: Point) -> Float[Array, ""]:
        return self.joint().log_density(point)

    def scale(self, point: Point) -> Point:
        """For each coordinate, a change that is large but not absurd."""
        return jnp.where(self.joint().is_plain, jnp.maximum(jnp.abs(point), 1), 1)

    def _sampled(self) -> list[tuple[parameters.Declaration, Array]]:
        return [(d, x) for d, x in parameters.declared(self.model) if d.name in self.names]


def _check_prior(model: StateSpaceModel, prior: object) -> None:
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
