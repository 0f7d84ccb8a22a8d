"""Turns data as people hold it into arrays with time first, or says what is wrong with it."""

import sys
from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, PyTree

from jaxpf._jax import trees

Raw: TypeAlias = Any
"""Data as a user holds it: lists, arrays or pandas objects, in any pytree."""


class Series(NamedTuple):
    """Observations and inputs with time first, or one row of each."""

    ys: PyTree
    inputs: PyTree


def as_series(ys: Raw, inputs: Raw = None, axes: int = 1) -> Series:
    """Cleans observations and inputs, which must agree on their first `axes` axes."""
    _check_same_times((ys, inputs))
    ys = jax.tree.map(jnp.atleast_1d, as_arrays(ys, "ys"))
    shapes = {leaf.shape[:axes] for leaf in jax.tree.leaves(ys)}
    if not shapes or any(0 in shape for shape in shapes):
        raise ValueError("`ys` is empty. A series needs at least one observation.")
    if any(len(shape) < axes for shape in shapes):
        raise ValueError(
            f"With batched=True, `ys` needs axes [datasets, time], but is {trees.describe(ys)}."
        )
    if len(shapes) > 1:
        raise ValueError(
            f"The parts of `ys` differ in length: {trees.describe(ys)}. Time is the leading axis "
            "of each. Pad a shorter one with NaN."
        )
    return Series(ys, as_inputs(inputs, shapes.pop(), "`ys`"))


def as_inputs(inputs: Raw, shape: tuple[int, ...], owner: str, name: str = "inputs") -> PyTree:
    inputs = as_arrays(inputs, name)
    if any(leaf.shape[: len(shape)] != shape for leaf in jax.tree.leaves(inputs)):
        raise ValueError(
            f"`{name}` is {trees.describe(inputs)}, but {owner} has length "
            f"{' × '.join(map(str, shape))}. Every input needs exactly one row for each step."
        )
    return inputs


def as_arrays(tree: Raw, name: str) -> PyTree:
    """Converts each leaf. A list of numbers or of NumPy rows is one array, and not a pytree."""
    return jax.tree.map(lambda leaf: _as_array(leaf, name), tree, is_leaf=_is_sequence)


def is_missing(y: PyTree) -> Bool[Array, ""]:
    """Whether one observation is missing altogether."""
    return jnp.all(jnp.array([jnp.isnan(leaf).all() for leaf in jax.tree.leaves(y)], bool))


def last_observed(ys: PyTree) -> Int[Array, ""]:
    """The time of the last observation, or -1. What follows it is padding."""
    return jnp.max(jnp.where(jax.vmap(is_missing)(ys), -1, jnp.arange(trees.length(ys))))


def largest_rounded_count(ys: Raw) -> float | None:
    """The largest whole number held as a float64 that the default floating type would round."""
    largest = None
    for leaf in jax.tree.leaves(ys, is_leaf=_is_sequence):
        if isinstance(leaf, jax.Array) or trees.is_traced(leaf):
            continue
        values = to_numpy(leaf, "ys")[0]
        if values.dtype.kind == "f":
            rounded = values[_would_round(values) & (values == np.round(values))]
            largest = max(largest or 0, np.abs(rounded).max()) if rounded.size else largest
    return largest


def _is_sequence(node: Raw) -> bool:
    if type(node) not in (list, tuple):
        return False
    if type(node) is tuple:
        return all(_is_number(item) for item in node) and not any(map(_is_jax, node))
    return all(_is_number(x) or type(x) in (list, tuple) or isinstance(x, np.ndarray) for x in node)


def _is_jax(item: Raw) -> bool:
    return isinstance(item, jax.Array)


def _is_number(item: Raw) -> bool:
    if eqx.is_array(item):
        return item.ndim == 0
    return item is None or (jax.tree_util.all_leaves([item]) and not hasattr(item, "__array__"))


def _as_array(leaf: Raw, name: str) -> Array:
    if trees.is_traced(leaf) or not getattr(leaf, "is_fully_addressable", True):
        return _canonical(jnp.asarray(leaf))
    values, is_count = to_numpy(leaf, name)
    if np.isinf(values).any():
        raise ValueError(
            f"`{name}` holds an infinity at index {np.argwhere(np.isinf(values))[0].tolist()}. "
            "Mark a missing value with NaN."
        )
    if _is_jax(leaf):
        return _canonical(leaf)
    if values.dtype.kind == "f" and is_count:
        return exact_float(values, name)
    target = jnp.result_type(float if values.dtype.kind == "f" else int)
    limits = np.finfo(target) if values.dtype.kind == "f" else np.iinfo(target)
    if values.dtype.kind != "b" and ((values > limits.max) | (values < limits.min)).any():
        raise ValueError(
            f"`{name}` holds {np.nanmax(np.abs(values))}, which does not fit in {target}. Rescale "
            'it, or call jax.config.update("jax_enable_x64", True) first.'
        )
    return _canonical(jnp.asarray(values, None if values.dtype.kind == "b" else target))


def _canonical(array: Array) -> Array:
    is_float = eqx.is_inexact_array(array)
    target = jnp.result_type(float if is_float else bool if array.dtype == bool else int)
    return array if array.dtype == target and not array.weak_type else array.astype(target)


def _would_round(values: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        return np.isfinite(values) & (values.astype(jnp.result_type(float)) != values)


def exact_float(values: Raw, name: str) -> Array:
    """Casts counts to floats, which alone can hold NaN."""
    if not trees.is_traced(values) and _would_round(np.asarray(values, np.float64)).any():
        raise ValueError(
            f"`{name}` holds counts up to {np.nanmax(np.abs(values)):.0f} beside missing values, "
            'and float32 would round them. Call jax.config.update("jax_enable_x64", True) first.'
        )
    return jnp.asarray(values, float)


def to_numpy(leaf: Raw, name: str) -> tuple[np.ndarray, bool]:
    """The values, with NaN for whatever is missing, and whether the others are integers."""
    pandas: Any = sys.modules.get("pandas")  # Data can be pandas only if someone has imported it.
    absent = np.ma.getmaskarray(leaf) if issubclass(type(leaf), np.ma.MaskedArray) else None
    if pandas is not None and isinstance(leaf, pandas.Series | pandas.DataFrame):
        _check_index(leaf.index, name)
        is_plain = all(isinstance(d, np.dtype) and d.kind in "biuf" for d in np.ravel(leaf.dtypes))
        if not is_plain:
            _check_columns(pandas.DataFrame(leaf), name)
        leaf = leaf.to_numpy(None if is_plain else object)
    try:
        values = np.asarray(leaf)
    except ValueError as error:
        raise ValueError(
            f"The rows of `{name}` differ in length. For series of unequal length, use jaxpf.pad."
        ) from error
    if values.dtype == object:
        gaps = (None, np.ma.masked) if pandas is None else (None, np.ma.masked, pandas.NA)
        found = np.array([any(x is gap for gap in gaps) for x in values.flat], bool)
        absent = found.reshape(values.shape)
        values = np.array(np.where(absent, 0, values).tolist())
    if values.dtype.kind not in "biuf" and not jnp.issubdtype(values.dtype, jnp.floating):
        raise TypeError(
            f"`{name}` must hold real numbers, but holds text or other objects ({values.dtype}), "
            f"such as {values.flat[0]!r}. Convert them, and mark a missing value with NaN."
        )
    is_count = values.dtype.kind in "biu"
    if absent is not None and absent.any():
        return np.where(absent, np.nan, values.astype(np.float64)), is_count
    return (values if values.dtype.kind in "biuf" else values.astype(np.float32)), is_count


def _check_index(index: Raw, name: str) -> None:
    if not (index.is_monotonic_increasing and index.is_unique):
        raise ValueError(
            f"The time index of `{name}` is not strictly ascending. Rows are taken as consecutive "
            "steps, oldest first: call .sort_index(), or pass .to_numpy() to keep this order."
        )


def _check_same_times(tree: Raw) -> None:
    pandas: Any = sys.modules.get("pandas")
    if pandas is None:
        return
    leaves = jax.tree.leaves(tree, is_leaf=_is_sequence)
    indexes = [x.index for x in leaves if isinstance(x, pandas.Series | pandas.DataFrame)]
    # A plain row count says nothing about time.
    indexes = [index for index in indexes if not isinstance(index, pandas.RangeIndex)]
    if any(len(index) == len(indexes[0]) and not index.equals(indexes[0]) for index in indexes):
        raise ValueError(
            "The parts of `ys` and `inputs` have different time indexes, and rows are matched by "
            "position. Align them, or pass .to_numpy() if the offset is meant."
        )


def _check_columns(frame: Raw, name: str) -> None:
    for column, values in frame.items():
        if any(isinstance(x, str) for x in values) or values.dtype.kind in "Mm":
            raise TypeError(
                f"Column {column!r} of `{name}` holds text or dates ({values.dtype}), not numbers. "
                "Drop it, convert it, or make it the index."
            )
