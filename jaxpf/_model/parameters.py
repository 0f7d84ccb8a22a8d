"""Parameters: their constraints, and the unconstrained space that optimisers work in."""

import dataclasses
from collections.abc import Callable, Collection
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree
from numpyro.distributions import biject_to, constraints

from jaxpf import _errors
from jaxpf._jax import trees
from jaxpf._jax.derivatives import autodiff
from jaxpf._model import frozen_files  # noqa: F401
from jaxpf._model.frozen import Frozen, is_frozen

M = TypeVar("M")

_METADATA_KEY = "jaxpf.parameter"


@dataclasses.dataclass(frozen=True)
class Declaration:
    """What is known of one floating-point leaf. Its name is its path, as `net.layers[0].bias`."""

    name: str
    constraint: constraints.Constraint
    frozen: bool

    def is_named(self, name: str) -> bool:
        """Whether `name` is this leaf, or something that holds it."""
        return self.name == name or self.name.startswith((f"{name}.", f"{name}["))


def parameter(
    constraint: constraints.Constraint = constraints.real, *, frozen: bool = False, **kwargs: Any
) -> Any:
    """Declares a field of a model to be a parameter.

    The value is stored as a floating-point array, on its natural scale.

    Args:
        constraint: where the value must lie, from `jaxpf.constraints`.
        frozen: if true, this is a constant: no verb trains it, and its gradient is zero.
        **kwargs: passed to `equinox.field`, such as `default=`.
    """
    if not isinstance(constraint, constraints.Constraint):
        raise TypeError(
            f"parameter() takes a constraint, such as constraints.positive, but got {constraint!r}."
            " To give a default value, write parameter(default=...)."
        )
    metadata = {**kwargs.pop("metadata", {}), _METADATA_KEY: (constraint, frozen)}
    return eqx.field(converter=_to_float, metadata=metadata, **kwargs)


def unconstrain(model: M) -> M:
    """Maps each parameter onto the whole real line, for an optimiser. `constrain` undoes it.

    The result has the model's type, but is not a model to filter with. Each frozen parameter is
    wrapped, so that it comes back unchanged whatever an optimiser does. It still reads, saves and
    loads as an array. To stack trees whose frozen values differ, `vmap` this over stacked models.
    """
    check(model)
    return map_declared(
        lambda d, leaf: (
            Frozen.of(leaf, d.constraint) if d.frozen else biject_to(d.constraint).inv(leaf)
        ),
        model,
    )


def constrain(free: M) -> M:
    """Maps the output of `unconstrain` back to a model, with parameters on their natural scale."""

    def natural(path: jax.tree_util.KeyPath, x: PyTree) -> PyTree:
        if is_frozen(x):
            return x.natural()
        return biject_to(_declaration(free, path).constraint)(x) if eqx.is_inexact_array(x) else x

    return jax.tree.map_with_path(natural, free, is_leaf=is_frozen)


def map_declared(fn: Callable[[Declaration, Array], PyTree], model: M) -> M:
    """Applies `fn` to every floating-point array of the model."""
    return jax.tree.map_with_path(
        lambda path, x: fn(_declaration(model, path), x) if eqx.is_inexact_array(x) else x, model
    )


def declared(model: PyTree) -> list[tuple[Declaration, Array]]:
    """Every floating-point array of the model, in the order of its leaves."""
    leaves = jax.tree.leaves_with_path(model)
    return [(_declaration(model, path), x) for path, x in leaves if eqx.is_inexact_array(x)]


def check_names(model: PyTree, names: Collection[str], argument: str) -> None:
    declarations = [d for d, _ in declared(model)]
    # A plain float is never trained, so it is as good as frozen.
    constants = _plain_floats(model) if argument == "frozen" else []
    for name in names:
        if not any(d.is_named(name) for d in declarations + constants):
            raise ValueError(
                f"`{argument}` names {name!r}, which is not a parameter of {type(model).__name__}. "
                f"Its parameters are: {', '.join(d.name for d in declarations) or 'none'}."
            )


def warn_of_plain_floats(model: PyTree, frozen: Collection[str]) -> None:
    """A Python float looks like a parameter, but only arrays are trained."""
    left = [d for d in _plain_floats(model) if not (d.frozen or any(map(d.is_named, frozen)))]
    if left:
        _errors.warn(
            f"{type(model).__name__} holds a plain Python float, which is not trained, in "
            f"{', '.join(f'`{d.name}`' for d in left)}. To train it, declare the field with "
            "jaxpf.parameter(). To keep it fixed, use jaxpf.parameter(frozen=True) or "
            "equinox.field(static=True)."
        )


def check(model: PyTree) -> None:
    """Raises if a parameter whose value is known lies outside its constraint."""
    for d, leaf in declared(model):
        if trees.is_traced((leaf, d.constraint)) or not getattr(leaf, "is_fully_addressable", True):
            continue
        with jax.ensure_compile_time_eval():
            valid = bool(np.all(_satisfies(d, np.asarray(leaf))))
        if not valid:
            raise ValueError(
                f"{type(model).__name__}.{d.name} is {np.asarray(leaf)}, which is outside its "
                f"constraint, {d.constraint}. Parameters are given on their natural scale."
            )


def is_valid(model: PyTree) -> Bool[Array, ""]:
    """`check`, as a value, for parameters that are traced."""
    flags = [jnp.all(_satisfies(d, leaf)) for d, leaf in declared(autodiff.stop_gradient(model))]
    # XLA would repeat these tests in the kernel of every array that the answer masks.
    return trees.computed_once(jnp.all(jnp.array(flags, bool)).astype(float)) > 0


def without_frozen_derivatives(model: M) -> M:
    return map_declared(lambda d, leaf: jax.lax.stop_gradient(leaf) if d.frozen else leaf, model)


def _plain_floats(model: PyTree) -> list[Declaration]:
    def is_dropout(node: object) -> bool:
        return isinstance(node, eqx.nn.Dropout)

    leaves = jax.tree.leaves_with_path(model, is_leaf=is_dropout)
    return [_declaration(model, path) for path, x in leaves if type(x) is float]


def _satisfies(d: Declaration, value: Any) -> Any:
    # A plain array may well hold an infinite bound, or NaN for what is unknown.
    return True if d.constraint is constraints.real else d.constraint(value)


def _declaration(model: PyTree, path: jax.tree_util.KeyPath) -> Declaration:
    constraint, frozen, node = constraints.real, False, model
    for key in path:
        if isinstance(key, jax.tree_util.GetAttrKey) and dataclasses.is_dataclass(node):
            field = next((f for f in dataclasses.fields(node) if f.name == key.name), None)
            if field is not None and _METADATA_KEY in field.metadata:
                constraint, is_declared_frozen = field.metadata[_METADATA_KEY]
                frozen = frozen or is_declared_frozen
        node = _child(node, key)
    return Declaration(jax.tree_util.keystr(path).removeprefix("."), constraint, frozen)


def _child(node: PyTree, key: object) -> PyTree:
    children = jax.tree.leaves_with_path(node, is_leaf=lambda child: child is not node)
    return next(child for path, child in children if path == (key,))


def _to_float(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _to_float(item) for name, item in value.items()}
    if isinstance(value, str):
        raise TypeError(f"A parameter must be a number or an array, but got the text {value!r}.")
    if isinstance(value, jax.Array) and eqx.is_inexact_array(value):
        return value.astype(value.dtype)  # Drops a weak type, which would compile a second time.
    if isinstance(value, list | tuple | int | float) or hasattr(value, "__array__"):
        return jnp.asarray(value, float)
    return value
