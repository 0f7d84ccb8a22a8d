"""Series of unequal length, as one batch."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxpf._data import arrays, columns
from jaxpf._data.arrays import as_series, exact_float
from jaxpf._data.tables import Raw
from jaxpf._data.timeline import Timeline, alike, with_calendars
from jaxpf._jax import trees
from jaxpf._model.series import Series


def pad(series: Sequence[Raw], *, inputs: Sequence[Raw] | None = None) -> PyTree:
    """Stacks series of unequal length into one batch, for `vmap` or `fit(batched=True)`.

    Observations are padded with NaN, and inputs with their last row. Padding changes neither the
    log-likelihood nor its gradient. Labelled columns are put in the order of the first series.

    Returns:
        `ys` with leaves `[datasets, longest, ...]`, or `(ys, inputs)` if inputs are given.
    """
    if len(series) == 0 or (inputs is not None and len(inputs) != len(series)):
        raise ValueError("pad() needs at least one series, and as many inputs as series.")
    timelines = None
    if inputs is not None and all(isinstance(each, Timeline) for each in inputs):
        inputs = timelines = alike(inputs)
    given = [(ys, None if inputs is None else inputs[i]) for i, ys in enumerate(series)]
    pairs, headers = (
        [as_series(*pair) for pair in given],
        [arrays.headers_of(*pair) for pair in given],
    )
    # The first series that names its columns sets their order.
    first = [next(filter(_has_choice, each), ()) for each in zip(*headers, strict=True)]
    sizes = {sum(x[0].size for x in jax.tree.leaves(pair)) for pair in pairs}
    for i, own in enumerate(headers):
        names = f"series[{i}]", f"inputs[{i}]"
        pairs[i] = Series(*map(columns.matched, pairs[i], own, first, names))
    rows = {trees.describe(trees.index(jax.tree.map(_comparable, p), 0)) for p in pairs}
    if len(rows) > 1 or len(sizes) > 1:
        raise ValueError("The series given to pad() differ in more than their length.")
    for ys in series:
        arrays.check_digits(ys, "ys")
    longest = max(trees.length(ys) for ys, _ in pairs)

    def widths(leaf: Array) -> list[tuple[int, int]]:
        return [(0, longest - len(leaf))] + [(0, 0)] * (leaf.ndim - 1)

    def with_nan(*leaves: Array) -> Array:
        floats = [exact_float(leaf, "series") for leaf in leaves]
        return jnp.stack([jnp.pad(x, widths(x), constant_values=jnp.nan) for x in floats])

    def with_last(*leaves: Array) -> Array:
        return jnp.stack([x[np.minimum(np.arange(longest), len(x) - 1)] for x in leaves])

    ys = jax.tree.map(with_nan, *(ys for ys, _ in pairs))
    if inputs is None:
        return ys
    batch = jax.tree.map(with_last, *(us for _, us in pairs))
    return ys, batch if timelines is None else with_calendars(batch, timelines)


def _comparable(leaf: Array) -> Array:
    return leaf if trees.is_key(leaf) else trees.as_float(leaf)


def _has_choice(header: columns.Header) -> bool:
    """A lone column has no order, and may well bear the name of its series."""
    return any(len(axis.labels or ()) > 1 or len(row) > 1 for _, row in header for axis in row)
