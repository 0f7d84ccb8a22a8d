"""Series of unequal length, as one batch."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxpf._jax import trees
from jaxpf._model.data import Raw, as_series, exact_float
from jaxpf._model.timeline import Timeline, alike


def pad(series: Sequence[Raw], *, inputs: Sequence[Raw] | None = None) -> PyTree:
    """Stacks series of unequal length into one batch, for `vmap` or `fit(batched=True)`.

    Observations are padded with NaN, and inputs with their last row. Padding changes neither the
    log-likelihood nor its gradient.

    Returns:
        `ys` with leaves `[datasets, longest, ...]`, or `(ys, inputs)` if inputs are given.
    """
    if len(series) == 0 or (inputs is not None and len(inputs) != len(series)):
        raise ValueError("pad() needs at least one series, and as many inputs as series.")
    if inputs is not None and all(isinstance(each, Timeline) for each in inputs):
        inputs = alike(inputs)
    pairs = [as_series(ys, None if inputs is None else inputs[i]) for i, ys in enumerate(series)]
    if len({trees.describe(trees.index(jax.tree.map(trees.as_float, p), 0)) for p in pairs}) > 1:
        raise ValueError("The series given to pad() differ in more than their length.")
    longest = max(trees.length(ys) for ys, _ in pairs)

    def widths(leaf: Array) -> list[tuple[int, int]]:
        return [(0, longest - len(leaf))] + [(0, 0)] * (leaf.ndim - 1)

    def with_nan(*leaves: Array) -> Array:
        floats = [exact_float(leaf, "series") for leaf in leaves]
        return jnp.stack([jnp.pad(x, widths(x), constant_values=jnp.nan) for x in floats])

    def with_last(*leaves: Array) -> Array:
        return jnp.stack([jnp.pad(x, widths(x), mode="edge") for x in leaves])

    ys = jax.tree.map(with_nan, *(ys for ys, _ in pairs))
    return ys if inputs is None else (ys, jax.tree.map(with_last, *(us for _, us in pairs)))
