"""Turns data as people hold it into arrays with time first, or says what is wrong with it."""

import itertools
from collections.abc import Iterator, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxpf._data import columns, rounding, tables, time_index
from jaxpf._data.columns import Headers
from jaxpf._data.tables import Raw
from jaxpf._jax import trees
from jaxpf._model.series import Series


class Vetted(eqx.Module):
    """Inputs that were checked as they were built, and hold their own times."""

    def _check_rows(self, name: str, indexes: Sequence[tuple[str, time_index.Index]]) -> None:
        """Reports rows that are out of step with each other, or with the named time indexes."""


def as_series(ys: Raw, inputs: Raw = None, axes: int = 1) -> Series:
    """Cleans observations and inputs, which must agree on their first `axes` axes."""
    check_labels({"ys": ys, "inputs": inputs}, axes)
    ys = jax.tree.map(jnp.atleast_1d, as_arrays(ys, "ys", axes))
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
    check_digits(inputs, name, len(shape))
    inputs = as_arrays(inputs, name, len(shape), has_keys=True)
    if any(leaf.shape[: len(shape)] != shape for leaf in jax.tree.leaves(inputs)):
        raise ValueError(
            f"`{name}` is {trees.describe(inputs)}, but {owner} has length "
            f"{' × '.join(map(str, shape))}. Every input needs exactly one row for each step."
        )
    return inputs


def as_arrays(tree: Raw, name: str, axes: int = 1, *, has_keys: bool = False) -> PyTree:
    """Converts each leaf. A list of numbers or of NumPy rows is one array, and not a pytree.

    With `has_keys`, random keys stay as they are. So does a `uint32` array, which may be raw keys.
    """

    def convert(leaf: Raw) -> Array:
        if has_keys and eqx.is_array(leaf) and _may_be_keys(leaf):
            return jnp.asarray(leaf)
        if trees.is_key(leaf):
            raise TypeError(f"`{name}` holds random keys. Only `inputs` may.")
        array = _as_array(leaf, name)
        return array[0] if axes == 0 and tables.is_one_row(leaf) else array

    return jax.tree.map(convert, _arranged(tree, axes), is_leaf=_is_sequence)


def headers_of(ys: Raw, inputs: Raw, axes: int = 1) -> Headers:
    """The names of the columns, which the arrays do not keep."""
    return Headers(*(columns.header_of(_labelled(tree, axes), axes) for tree in (ys, inputs)))


def time_indexes(tree: Raw) -> list[time_index.Index]:
    found = (tables.axes_of(leaf)[0].labels for leaf in jax.tree.leaves(_labelled(tree, 1)))
    return [index for index in found if hasattr(index, "dtype")]


def check_labels(parts: dict[str, Raw], axes: int = 1) -> None:
    """Reports labels that disagree with reading rows as steps, and matching parts by position."""
    leaves = [(name, x) for name in parts for x in jax.tree.leaves(_labelled(parts[name], axes))]
    inputs = {name: tree for name, tree in parts.items() if name != "ys"}
    timed = [
        (name, node)
        for name in inputs
        for node in jax.tree.leaves(inputs[name], is_leaf=_is_whole)
        if isinstance(node, Vetted)
    ]
    found = []
    for axis in range(axes):
        found = [
            (name, own[axis].labels, tables.is_pandas(leaf) and axis == 0)
            for name, leaf in leaves
            if len(own := tables.axes_of(leaf)) > axis and hasattr(own[axis].labels, "dtype")
        ]
        for name, index, is_strict in found if axis == axes - 1 else ():
            time_index.check_order(index, name, is_strict=is_strict, may_repeat=bool(timed))
        for first, second in itertools.combinations(found, 2):
            time_index.check_same(first[1], second[1], is_strict=first[2] and second[2])
    for name, node in timed:
        node._check_rows(name, [each[:2] for each in found])  # noqa: SLF001
    dated = next((each for each in found if time_index.as_dates(each[1]) is not None), None)
    if dated and not timed:
        time_index.check_gaps(dated[1], dated[0], _columns(inputs, axes))
    if leaves:
        columns.check_same_order(headers_of(parts.get("ys"), parts.get("inputs"), axes))


def check_digits(tree: Raw, name: str, axes: int = 1) -> None:
    """Warns of each leaf that float32 ruins."""
    for path, values in known_values(tree, name, axes):
        rounding.check(values, path, axes, is_noisy=name == "ys")


def known_values(tree: Raw, name: str, axes: int) -> Iterator[tuple[str, np.ndarray]]:
    """The path and the full digits of each leaf that JAX has not already rounded."""
    for path, leaf in jax.tree.leaves_with_path(_arranged(tree, axes), is_leaf=_is_whole):
        if not (_is_jax(leaf) or isinstance(leaf, Vetted) or trees.is_traced(leaf)):
            values = to_numpy(leaf, name)[0]
            is_row = axes == 0 and tables.is_one_row(leaf)
            yield name + jax.tree_util.keystr(path), values[0] if is_row else values


def may_hold_nan(tree: Raw) -> bool:
    """Ask before `as_arrays`, which under `jit` hides even values that are known."""

    def may(leaf: Raw) -> bool:
        if trees.is_traced(leaf) or not getattr(leaf, "is_fully_addressable", True):
            return eqx.is_inexact_array(jnp.asarray(leaf))
        return bool(np.isnan(to_numpy(leaf, "inputs")[0]).any())

    leaves = jax.tree.leaves(_arranged(tree, 0), is_leaf=_is_whole)
    return any(may(leaf) for leaf in leaves if not (isinstance(leaf, Vetted) or trees.is_key(leaf)))


def largest_rounded_count(ys: Raw) -> float | None:
    """The largest whole number held as a float64 that the default floating type would round."""
    largest = None
    for _, values in known_values(ys, "ys", 1):
        if values.dtype.kind == "f":
            rounded = values[_would_round(values) & (values == np.round(values))]
            largest = max(largest or 0, np.abs(rounded).max()) if rounded.size else largest
    return largest


def _arranged(tree: Raw, axes: int) -> Raw:
    if tables.library("xarray") is None:
        return tree
    return jax.tree.map(lambda leaf: tables.arranged(leaf, axes), tree, is_leaf=_is_whole)


def _labelled(tree: Raw, axes: int) -> Raw:
    """The tree, with `None` for each leaf that has no labels."""
    return jax.tree.map(
        lambda leaf: leaf if tables.axes_of(leaf) else None,
        _arranged(tree, axes),
        is_leaf=_is_whole,
    )


def _columns(tree: Raw, axes: int) -> Iterator[np.ndarray]:
    for leaf in jax.tree.leaves(_arranged(tree, axes), is_leaf=_is_sequence):
        if trees.is_traced(leaf) or trees.is_key(leaf):
            continue
        if (values := to_numpy(leaf, "inputs")[0]).ndim >= axes:
            rows = np.moveaxis(values, axes - 1, -1).astype(np.float64)
            yield from rows.reshape(-1, rows.shape[-1]) if rows.size else ()


def _is_whole(node: Raw) -> bool:
    return isinstance(node, Vetted) or _is_sequence(node)


def _is_sequence(node: Raw) -> bool:
    if type(node) not in (list, tuple):
        return False
    if type(node) is tuple:
        return all(_is_number(item) for item in node) and not any(map(_is_jax, node))
    return all(_is_number(x) or type(x) in (list, tuple) or isinstance(x, np.ndarray) for x in node)


def _may_be_keys(array: Array) -> bool:
    return trees.is_key(array) or (array.dtype == np.uint32 and not np.ma.isMaskedArray(array))


def _is_jax(item: Raw) -> bool:
    return isinstance(item, jax.Array)


def _is_number(item: Raw) -> bool:
    if eqx.is_array(item):
        return item.ndim == 0
    is_table = hasattr(item, "__array__") or hasattr(item, "columns")
    return item is None or (jax.tree_util.all_leaves([item]) and not is_table)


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
    absent = np.ma.getmaskarray(leaf) if issubclass(type(leaf), np.ma.MaskedArray) else None
    pandas, leaf = tables.library("pandas"), tables.values_of(leaf, name)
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
