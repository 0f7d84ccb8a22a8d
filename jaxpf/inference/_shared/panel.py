"""Datasets that share some of a model's parameters, and each have their own value of others."""

from collections.abc import Callable, Collection
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from jaxpf._jax import trees
from jaxpf._model import parameters
from jaxpf._model.parameters import Declaration

M = TypeVar("M")
T = TypeVar("T")


class Panel(eqx.Module):
    """Knows which leaves of a model have a leading axis that counts datasets."""

    names: tuple[str, ...] = eqx.field(static=True, default=())

    @classmethod
    def of(cls, model: PyTree, per_dataset: Collection[str] | str, batched: bool) -> "Panel":
        asked = (per_dataset,) if isinstance(per_dataset, str) else tuple(per_dataset)
        if asked and not batched:
            raise ValueError("`per_dataset` needs batched=True, and a leading axis of datasets.")
        parameters.check_names(model, asked, "per_dataset")
        declared = parameters.declared(model)
        return cls(tuple(d.name for d, _ in declared if any(map(d.is_named, asked))))

    def spread(self, model: M, num_datasets: int) -> M:
        """Repeats each scalar for every dataset. An array must have that axis already."""

        def spread(d: Declaration, leaf: Array) -> Array:
            if d.name not in self.names or leaf.shape[:1] == (num_datasets,):
                return leaf
            if leaf.ndim == 0:
                return jnp.broadcast_to(leaf, (num_datasets,))
            raise ValueError(
                f"`per_dataset` names {d.name!r}, which has shape {leaf.shape}. Give it a leading "
                f"axis with a value for each of the {num_datasets} datasets."
            )

        return parameters.map_declared(spread, model)

    def example(self, model: M) -> M:
        """The first dataset's model, before or after `spread`."""
        return parameters.map_declared(
            lambda d, x: x[0] if d.name in self.names and x.ndim else x, model
        )

    def split(self, model: PyTree) -> tuple[PyTree, PyTree]:
        """The datasets' own leaves, and all else. `equinox.combine` joins them."""
        floats = eqx.filter(model, eqx.is_inexact_array)
        own = parameters.map_declared(lambda d, x: x if d.name in self.names else None, floats)
        return own, parameters.map_declared(lambda d, x: None if d.name in self.names else x, model)

    def select(self, model: M, index: ArrayLike) -> M:
        """The model of one dataset or, with an array of indices, of a smaller panel."""
        own, shared = self.split(model)
        return eqx.combine(trees.index(own, index), shared)

    def map(self, fn: Callable[..., T], model: PyTree, *rows: PyTree) -> T:
        """`fn(model, *rows)` for each dataset, which the leading axis of `rows` counts."""
        own, shared = self.split(model)
        return jax.vmap(lambda own, *row: fn(eqx.combine(own, shared), *row))(own, *rows)
