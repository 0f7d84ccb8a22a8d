"""The number that is profiled: a scalar parameter, or one component of an array."""

import dataclasses
import re
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree
from numpyro.distributions import constraints

from jaxpf._model import parameters
from jaxpf._model.state_space import StateSpaceModel
from jaxpf.inference.profile._axis import Axis

M = TypeVar("M")


@dataclasses.dataclass(frozen=True)
class Target:
    """The component `index` of the leaf `name`."""

    name: str
    index: tuple[int, ...]
    tie: str
    """How the leaf's constraint ties its components: "none", "simplex" or "covariance"."""

    @classmethod
    def find(cls, model: StateSpaceModel, parameter: str) -> tuple["Target", Axis]:
        if not isinstance(parameter, str):
            raise TypeError(f'`parameter` must be a name, as "q" or "beta[2]", not {parameter!r}.')
        leaves = {d.name: (d, leaf) for d, leaf in parameters.declared(model)}
        name, index = (parameter, ()) if parameter in leaves else _parsed(parameter)
        if name not in leaves:
            raise ValueError(
                f"`parameter` names {parameter!r}, which is not a parameter of "
                f"{type(model).__name__}. Its parameters are: {', '.join(leaves) or 'none'}."
            )
        d, leaf = leaves[name]
        index = _checked(name, index, leaf.shape)
        tie, constraint = _component(d.constraint, leaf.shape, index, parameter)
        return cls(name=name, index=index, tie=tie), Axis(constraint)

    def leaf(self, model: PyTree) -> Array:
        return next(leaf for d, leaf in parameters.declared(model) if d.name == self.name)

    def value(self, model: PyTree) -> Float[Array, ""]:
        return self.leaf(model)[self.index]

    def mask(self, model: PyTree) -> Array:
        return jnp.zeros_like(self.leaf(model)).at[self.index].set(1)

    def moved(self, model: M, value: ArrayLike, mask: Array | None = None) -> M:
        """The model with this value, and with what is tied to it rescaled to stay valid."""
        leaf, is_target = self.leaf(model), (self.mask(model) if mask is None else mask) > 0
        value = jnp.asarray(value, leaf.dtype)
        if self.tie == "simplex":
            others = jnp.where(is_target, 0, leaf).sum(axis=-1, keepdims=True)
            leaf *= jnp.where(is_target.any(axis=-1, keepdims=True), (1 - value) / others, 1)
        elif self.tie == "covariance":
            variances = jnp.diagonal(leaf, axis1=-2, axis2=-1)
            factors = jnp.where(is_target.any(axis=-1), jnp.sqrt(value / variances), 1)
            leaf *= factors[..., :, None] * factors[..., None, :]
        new = jnp.where(is_target, value, leaf)
        return parameters.map_declared(lambda d, x: new if d.name == self.name else x, model)


def _parsed(parameter: str) -> tuple[str, tuple[int, ...]]:
    found = re.fullmatch(r"(.+)\[\s*(-?\d+(?:\s*,\s*-?\d+)*)\s*\]", parameter)
    return (found[1], tuple(map(int, found[2].split(",")))) if found else (parameter, ())


def _checked(name: str, index: tuple[int, ...], shape: tuple[int, ...]) -> tuple[int, ...]:
    first = (0,) * len(shape)
    index = first if not index and np.prod(shape) == 1 else index
    if len(index) != len(shape) or not all(-n <= i < n for i, n in zip(index, shape, strict=True)):
        raise ValueError(
            f"A profile is of one number, and {name!r} has the shape {shape}. Name one, as in "
            f'parameter="{name}{list(first) or ""}".'
        )
    return tuple(i % n for i, n in zip(index, shape, strict=True))


def _component(
    constraint: constraints.Constraint, shape: tuple[int, ...], index: tuple[int, ...], label: str
) -> tuple[str, constraints.Constraint]:
    """The tie between the components, and the constraint on this one."""
    while isinstance(constraint, constraints.independent):
        constraint = constraint.base_constraint
    if constraint.event_dim == 0 and not any(map(np.ndim, jax.tree.leaves(constraint))):
        return "none", constraint
    if constraint.event_dim == 0:
        return "none", jax.tree.map(lambda x: jnp.broadcast_to(x, shape)[index], constraint)
    if constraint == constraints.simplex:
        return "simplex", constraints.unit_interval
    if constraint == constraints.positive_definite and index[-1] == index[-2]:
        return "covariance", constraints.positive
    raise ValueError(
        f"{label} cannot be fixed alone, as {constraint} ties it to the other components. Make it "
        "a parameter of its own, and build the array from it in the model's methods."
    )
