"""Meshes with explicit axes, which `jax.make_mesh` gives.

On such a mesh every gather and scatter, in a user's model too, must say how its result is sharded.
So a verb makes the axes automatic while it works, and leaves that to the compiler.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
from jax.sharding import AxisType
from jaxtyping import PyTree

from jaxpf._jax import trees

P = ParamSpec("P")
T = TypeVar("T")


def on_automatic_axes(fn: Callable[P, T]) -> Callable[P, T]:
    @functools.wraps(fn)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        mesh = _explicit_mesh((args, kwargs))
        if mesh is None:
            return fn(*args, **kwargs)
        with _entered(automatic(mesh)):
            args, kwargs = _moved((args, kwargs), automatic(mesh))
            out = fn(*args, **kwargs)
        with _entered(mesh):
            return _moved(out, mesh)

    return wrapper


def automatic(mesh: Any) -> Any:
    kinds = (AxisType.Auto if kind is AxisType.Explicit else kind for kind in mesh.axis_types)
    return mesh.update(axis_types=tuple(kinds))


def _explicit_mesh(tree: PyTree) -> Any:
    """That of an argument, or else the current one. It is abstract while code is traced."""
    arrays = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array))
    found = [x for x in arrays if jax.typeof(x).sharding.mesh.explicit_axes]
    current = jax.sharding.get_abstract_mesh()
    if not found and not current.explicit_axes:
        return None
    if trees.is_staged() or trees.is_traced(tree):
        return jax.typeof(found[0]).sharding.mesh if found else current
    return found[0].sharding.mesh if found else jax.sharding.get_mesh()  # pyright: ignore[reportAttributeAccessIssue]


def _entered(mesh: Any) -> contextlib.AbstractContextManager[Any]:
    is_abstract = isinstance(mesh, jax.sharding.AbstractMesh)
    return jax.sharding.use_abstract_mesh(mesh) if is_abstract else jax.set_mesh(mesh)


def _moved(tree: T, mesh: Any) -> T:
    """Onto the same devices, with other kinds of axis."""

    def move(x: PyTree) -> PyTree:
        if not isinstance(x, jax.Array) or jax.typeof(x).sharding.mesh.empty:
            return x
        if trees.is_traced(x):
            return jax.sharding.reshard(x, jax.P())
        spec, own = x.sharding.spec, x.sharding.mesh  # pyright: ignore[reportAttributeAccessIssue]
        return jax.device_put(x, jax.NamedSharding(own.update(axis_types=mesh.axis_types), spec))

    return jax.tree.map(move, tree)
