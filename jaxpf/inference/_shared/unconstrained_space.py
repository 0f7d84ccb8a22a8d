"""The unconstrained space of the parameters that a verb is to learn."""

from collections.abc import Callable, Collection
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree
from numpyro.distributions import biject_to, constraints

from jaxpf._jax import trees
from jaxpf._model import parameters
from jaxpf._model.parameters import Declaration
from jaxpf._model.state_space import StateSpaceModel

Point = Float[Array, " parameters"]
Axes = Float[Array, "parameters parameters"]
"""Directions in the space, one in each column, and each about a standard error long."""


class Space(eqx.Module):
    """Maps a flat vector to a model, in which every parameter not in `names` keeps its value."""

    model: StateSpaceModel
    names: tuple[str, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, model: StateSpaceModel, is_learned: Callable[[Declaration], bool]) -> "Space":
        learned = [d for d, _ in parameters.declared(model) if is_learned(d) and not d.frozen]
        if not learned:
            raise ValueError(
                f"{type(model).__name__} has no parameter to learn. Declare one with "
                "jaxpf.parameter(), and do not freeze it."
            )
        space = cls(model, tuple(d.name for d in learned))
        for d, leaf in zip(learned, jax.tree.leaves(_tree(space)), strict=True):
            if not trees.is_traced(leaf) and not np.isfinite(leaf).all():
                raise ValueError(
                    f"{type(model).__name__}.{d.name} starts on the edge of its constraint, or is "
                    "not finite, and cannot move from there. Start it inside, or freeze it."
                )
        return space

    @classmethod
    def without(cls, model: StateSpaceModel, frozen: Collection[str] | str) -> "Space":
        frozen = (frozen,) if isinstance(frozen, str) else frozen
        parameters.check_names(model, frozen, "frozen")
        parameters.warn_of_plain_floats(model, frozen)
        return cls.of(model, lambda d: not any(map(d.is_named, frozen)))

    @classmethod
    def named(cls, model: StateSpaceModel, names: Collection[str], argument: str) -> "Space":
        parameters.check_names(model, names, argument)
        for d, _ in parameters.declared(model):
            if d.frozen and d.name in names:
                raise ValueError(f"`{argument}` names {d.name!r}, which is declared frozen.")
        return cls.of(model, lambda d: any(map(d.is_named, names)))

    def start(self) -> Point:
        leaves = trees.on_host(jax.tree.leaves(_tree(self)))
        if trees.namespace(leaves) is np and len({leaf.dtype for leaf in leaves}) == 1:
            return jax.device_put(np.concatenate([leaf.ravel() for leaf in leaves]))
        return ravel_pytree(leaves)[0]

    def tree(self, point: Point | None = None) -> PyTree:
        """The point, shaped like the model, with `None` for everything that is not learned."""
        start = self._learned(lambda d, leaf: biject_to(d.constraint).inv(leaf), self.model)
        return start if point is None else ravel_pytree(start)[1](point)

    def values(self, point: Point) -> PyTree:
        """The same, on the natural scale."""
        return self._learned(lambda d, leaf: biject_to(d.constraint)(leaf), self.tree(point))

    def model_at(self, point: Point) -> PyTree:
        return eqx.combine(self.values(point), self.model)

    def each(self, fn: Callable[[Declaration], PyTree]) -> Array:
        """A vector that holds `fn` of each coordinate's declaration."""
        filled = self._learned(lambda d, leaf: jnp.full(leaf.shape, fn(d)), self.tree())
        return ravel_pytree(filled)[0]

    def among(self, names: Collection[str]) -> Bool[np.ndarray, " parameters"]:
        """Which coordinates belong to these parameters."""
        pairs = parameters.declared(self.tree())
        return np.concatenate([np.full(leaf.size, d.name in names) for d, leaf in pairs])

    def is_plain(self) -> Bool[Array, " parameters"]:
        """Which coordinates have no transform, and so may have any scale."""
        return self.each(lambda d: d.constraint in (constraints.real, constraints.real_vector))

    def scale(self, point: Point) -> Point:
        """For each coordinate, a change that is large but not absurd."""
        return jnp.where(self.is_plain(), jnp.maximum(jnp.abs(point), 1), 1)

    @eqx.filter_jit
    def first_axes(self, point: Point, least: Float[ArrayLike, "..."] = 0.1) -> Axes:
        """Before anything is measured: short enough to be safe, for a plain size of `least` too."""
        return jnp.diag(0.05 * jnp.where(self.is_plain(), jnp.maximum(jnp.abs(point), least), 1))

    def _learned(self, fn: Callable[[Declaration, Array], PyTree], tree: PyTree) -> PyTree:
        floats = eqx.filter(tree, eqx.is_inexact_array)
        return parameters.map_declared(
            lambda d, leaf: fn(d, leaf) if d.name in self.names else None, floats
        )


_tree = eqx.filter_jit(Space.tree)


@eqx.filter_jit
def model_at(space: Any, point: Point) -> PyTree:
    """`space.model_at`, as one program."""
    return space.model_at(point)
