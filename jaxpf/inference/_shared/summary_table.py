"""The tables of a result's `summary()` and `to_frame()`."""

from collections.abc import Collection

import jax
import numpy as np
from jaxtyping import PyTree

from jaxpf._model import parameters

_MAX_ROWS_OF_LEAF = 12


def table(
    model: PyTree,
    names: Collection[str],
    columns: dict[str, PyTree],
    last_rows: Collection[list[str]] = (),
) -> str:
    """One row for each component of the named parameters. Each column is shaped like the model."""
    cells = [{d.name: np.asarray(x) for d, x in parameters.declared(c)} for c in columns.values()]
    rows = [["", *columns]]
    for d, leaf in parameters.declared(model):
        if d.name not in names:
            continue
        if leaf.size > _MAX_ROWS_OF_LEAF:
            rows.append([d.name, f"{leaf.size} values", *[""] * (len(cells) - 1)])
            continue
        for index in np.ndindex(leaf.shape):
            label = d.name + (str(list(index)) if index else "")
            rows.append([label, *(f"{column[d.name][index]:.5g}" for column in cells)])
    rows += last_rows
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in rows
    )


def numbers(tree: PyTree, names: Collection[str], num_axes: int = 0) -> dict[str, np.ndarray]:
    """Each component of the named parameters by its label, over the leading axes."""
    leaves = ((d.name, np.asarray(x)) for d, x in parameters.declared(tree) if d.name in names)
    return {
        name + (str(list(index)) if index else ""): leaf[(..., *index)][()]
        for name, leaf in leaves
        for index in np.ndindex(leaf.shape[num_axes:])
    }


def check_single(value: jax.Array | np.ndarray, what: str) -> None:
    if value.ndim:
        raise ValueError(
            f"This is a batch of {what}. Pick one first: "
            "jax.tree.map(lambda x: x[i] if equinox.is_array(x) else x, result)."
        )
