"""A prior over a model's parameters: its checks, and the space in which it is sampled."""

from collections.abc import Callable, Collection, Mapping, Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as nd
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

LogPrior = Callable[[PyTree], Float[Array, ""]]


class PriorSpace(eqx.Module):
    """Maps a flat vector to a model, in coordinates that lose none of the prior's mass.

    Every parameter not in `names` keeps its value.
    """

    model: StateSpaceModel
    names: tuple[str, ...] = eqx.field(static=True)
    laws: tuple[Distribution, ...]
    log_factor: LogPrior | None = None
    """A function of the model, which adds to the laws' log-density."""

    @classmethod
    def checked(
        cls, model: StateSpaceModel, prior: Mapping[str, Distribution], log_prior: LogPrior | None
    ) -> "PriorSpace":
        _check_prior(model, prior)
        names = Space.named(model, prior, "prior").names
        sampled = [d for d, _ in parameters.declared(model) if d.name in names]
        laws = [law for d in sampled for name, law in prior.items() if d.is_named(name)]
        if log_prior is not None:
            _check_function(model, log_prior)
        return cls(model, names, tuple(map(with_replacements, laws)), log_prior)

    def points_of(self, starts: Sequence[StateSpaceModel]) -> Float[Array, "starts parameters"]:
        """Each must be inside the prior, and equal the model in all that is not sampled."""
        points = []
        for i, start in enumerate(starts):
            for (d, own), (_, usual) in zip(
                *map(parameters.declared, (start, self.model)), strict=True
            ):
                is_fixed = d.name not in self.names and not trees.is_traced((own, usual))
                if is_fixed and not np.array_equal(own, usual, equal_nan=True):
                    raise ValueError(
                        f"`starts[{i}]` differs from the model in {d.name!r}, which is not "
                        "sampled. Give it a prior, or the same value."
                    )
            point, log_density = trees.on_host(_placed(self, start))
            if not trees.is_traced(log_density) and not np.isfinite(log_density):
                raise ValueError(f"`starts[{i}]` is outside the prior. Start inside it.")
            points.append(point)
        return trees.namespace(points).stack(points)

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
        log_density = self.joint().log_density(point)
        if self.log_factor is None:
            return log_density
        return log_density + jnp.sum(self.log_factor(self.model_at(point))).astype(float)

    def scale(self, point: Point) -> Point:
        """For each coordinate, a change that is large but not absurd."""
        return jnp.where(self.joint().is_plain, jnp.maximum(jnp.abs(point), 1), 1)

    def _sampled(self) -> list[tuple[parameters.Declaration, Array]]:
        return [(d, x) for d, x in parameters.declared(self.model) if d.name in self.names]


def named_prior(
    model: StateSpaceModel,
    prior: Mapping[str, Distribution] | None,
    log_prior: LogPrior | None,
    frozen: Collection[str] | str,
) -> Mapping[str, Distribution]:
    """A law for each parameter to sample. With only a `log_prior`, they are flat."""
    if prior is None and log_prior is not None:
        flat = nd.ImproperUniform(nd.constraints.real, (), ())
        return dict.fromkeys(Space.without(model, frozen).names, flat)
    if prior is None or callable(prior):
        raise TypeError(
            'Give `prior`, like {"sigma": dist.Uniform()}, or `log_prior`, a function of the model.'
        )
    if frozen:
        raise ValueError(
            "`prior` names what is sampled, and all else is frozen. Leave `frozen` out."
        )
    return prior


@eqx.filter_jit
def _placed(space: PriorSpace, start: StateSpaceModel) -> tuple[Point, Float[Array, ""]]:
    values = [x for d, x in parameters.declared(start) if d.name in space.names]
    point = space.joint().point_of(values)
    return point, space.log_prior(point)


def _check_function(model: StateSpaceModel, log_prior: LogPrior) -> None:
    if not callable(log_prior):
        raise TypeError(f"`log_prior` must be a function of the model, not {log_prior!r}.")
    value = _applied(log_prior, model)
    if not trees.is_traced(value) and not np.isfinite(value).all():
        raise ValueError(f"`log_prior` is {value} at the model's values. Start where it is finite.")


@eqx.filter_jit
def _applied(log_prior: LogPrior, model: StateSpaceModel) -> Float[Array, ""]:
    return jnp.sum(log_prior(model))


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
