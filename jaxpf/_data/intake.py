"""Fits a user's data to the model that is to read them."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Int, PRNGKeyArray, PyTree

from jaxpf import _errors
from jaxpf._data import arrays, columns, continuation, missing_inputs, observation_law, rounding
from jaxpf._data.columns import Header, Headers
from jaxpf._data.tables import Raw
from jaxpf._data.timeline import Timeline
from jaxpf._jax import trees
from jaxpf._jax.random import key_reuse
from jaxpf._model import conditionals
from jaxpf._model.potential import without_potential
from jaxpf._model.series import Series
from jaxpf._model.state_space import StateSpaceModel, Step, first_step


class Labels(NamedTuple):
    """What is remembered of the data so far, for those that follow."""

    headers: Headers
    last: Timeline | None
    """The latest row of a timeline."""


def series_for(
    model: StateSpaceModel,
    ys: Raw,
    inputs: Raw,
    axes: int,
    earlier: Labels | None = None,
    first: Int[ArrayLike, ""] = 0,
) -> Series:
    """A whole series, or with `axes=2` a batch of them.

    Args:
        model: as it is filtered, with any potential.
        earlier, first: the labels of any data that it follows, and the time of its first row.
    """
    filtered, model = model, without_potential(model)
    if earlier is not None:
        inputs = continuation.continued(inputs, earlier.last, "inputs")
    series = arrays.as_series(ys, inputs, axes)
    if earlier is not None:
        own = arrays.headers_of(ys, inputs, axes)
        series = Series(*map(columns.matched, series, own, earlier.headers, ("ys", "inputs")))
    series = _without_lone_columns(model, series, arrays.headers_of(ys, None, axes).ys, axes)
    _check_digits(model, ys, series, axes)
    key_reuse.check(functools.partial(_two_states, model, series, axes))
    if arrays.may_hold_nan(inputs):
        return missing_inputs.checked_series(filtered, series, axes, first)
    return series


def row_for(
    model: StateSpaceModel, y: Raw, input: Raw, earlier: Labels, step: Callable[[], Step] | None
) -> tuple[Series, Labels]:
    """One row that follows data with the `earlier` labels, and the labels from now on.

    Args:
        step: gives the step of this row, with no input. `None` at the start.
    """
    filtered, model = model, without_potential(model)
    input = continuation.continued(input, earlier.last, "input") if step else input
    own = arrays.headers_of(y, input, 0)
    found = arrays.as_arrays(y, "y", 0), arrays.as_arrays(input, "input", 0, has_keys=True)
    row = Series(*map(columns.matched, found, own, earlier.headers, ("y", "input")))
    if not jax.tree.leaves(row.ys):
        raise ValueError("`y` is empty. If it is missing, pass NaN.")
    row = _without_lone_columns(model, row, own.ys, 0)
    # Under `jit`, a Python number is still known, and its array is not.
    given = y if isinstance(y, float) else row.ys
    numbers = list(filter(_is_number, jax.tree.leaves(given)))
    # At the start too, so that a later missing value finds this compiled.
    if numbers and (step is None or np.isnan(numbers).any()):
        past = step().past_observations if step and model.observation_memory else None
        row = row._replace(ys=_widened(model, row, given, past))
    _check_digits(model, y, row, 0)
    key_reuse.check(functools.partial(_two_states, model, row, 0))
    if arrays.may_hold_nan(input):
        row = missing_inputs.checked_row(filtered, row, step)
    return row, _followed_by(earlier, own, input)


def future_ys_for(
    model: StateSpaceModel, ys: Raw, inputs: PyTree, earlier: Header, horizon: int
) -> PyTree:
    """The first rows of what was observed after the data, given the arrays of their inputs."""
    own = arrays.headers_of(ys, None).ys
    found = columns.matched(arrays.as_arrays(ys, "future_ys"), own, earlier, "future_ys")
    lengths = [len(leaf) if leaf.ndim else 0 for leaf in jax.tree.leaves(found)]
    if (shortest := min(lengths, default=0)) < horizon:
        raise ValueError(f"`future_ys` has {shortest} rows, and the horizon is {horizon}.")
    series = _without_lone_columns(
        model, Series(trees.index(found, slice(horizon)), inputs), own, 1
    )
    _check_digits(model, ys, series, 1)
    return series.ys


def labels_after(earlier: Labels, ys: Raw, inputs: Raw) -> Labels:
    """The labels from now on, after a series that `series_for` has taken."""
    last = continuation.continued(inputs, earlier.last, None)
    return _followed_by(earlier, arrays.headers_of(ys, inputs), last)


def _followed_by(earlier: Labels, own: Headers, inputs: Raw) -> Labels:
    headers = Headers(*(old or new for old, new in zip(earlier.headers, own, strict=True)))
    return Labels(headers, continuation.last_row(inputs))


def _two_states(model: StateSpaceModel, series: Series, axes: int, key: PRNGKeyArray) -> PyTree:
    """Runs all the code of the model's that a filter draws with."""
    step = first_step(model, trees.index(series, (0,) * axes + (None,)))
    first_key, key = jax.random.split(key)
    first = conditionals.child(model, None, conditionals.prior(model, None, step).draw(first_key))
    return conditionals.prior(model, first.as_parent(), step).draw(key)


def _check_digits(model: StateSpaceModel, raw: Raw, series: Series, axes: int) -> None:
    """Reports observations that float32 spoils. Counts that are held as integers stay exact."""

    def has_counts() -> bool:
        return observation_law.has_counts(model, trees.index(series, (0,) * axes))

    if (largest := arrays.largest_rounded_count(raw)) is not None and has_counts():
        raise ValueError(
            f"The data hold counts up to {largest:.0f} as floats, and float32 would round them. "
            'Pass integers, or call jax.config.update("jax_enable_x64", True) first.'
        )
    for name, values in arrays.known_values(raw, "ys", axes) if axes else ():
        message = rounding.complaint(values, name, axes, is_noisy=True)
        if message and (values.dtype.kind == "f" or not has_counts()):
            _errors.warn(message)


def _without_lone_columns(
    model: StateSpaceModel, series: Series, header: Header, axes: int
) -> Series:
    """A frame of one column stands for a scalar, unless the model asks for a vector of one."""

    def squeezed(path: jax.tree_util.KeyPath, leaf: Array) -> Array:
        is_lone = jax.tree_util.keystr(path) in dict(header) and leaf.shape[axes:] == (1,)
        return leaf[..., 0] if is_lone else leaf

    if not header or not any(x.shape[axes:] == (1,) for x in jax.tree.leaves(series.ys)):
        return series
    if observation_law.describes(model, trees.index(series, (0,) * axes)):
        return series
    narrow = series._replace(ys=jax.tree.map_with_path(squeezed, series.ys))
    return narrow if observation_law.describes(model, trees.index(narrow, (0,) * axes)) else series


def _is_number(y: Raw) -> bool:
    is_scalar = isinstance(y, float) or (eqx.is_inexact_array(y) and y.ndim == 0)
    return is_scalar and not trees.is_traced(y)


def _widened(model: StateSpaceModel, row: Series, y: PyTree, past: PyTree) -> PyTree:
    """The observation, with each lone NaN in the shape of what it stands for."""
    like = row if past is None else row._replace(ys=trees.index(past, 0))
    blank = observation_law.blank(model, like)

    def widen(given: Raw, array: Array, own: PyTree) -> PyTree:
        return own if _is_number(given) and np.isnan(np.asarray(given)) else array

    try:
        return jax.tree.map(widen, y, row.ys, blank)
    except ValueError:
        # The filter explains a structure that differs from the model's.
        return row.ys
