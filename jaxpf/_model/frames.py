"""A law's summaries as a pandas table, under the data's times and the state's names."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from jaxpf._jax import trees

T = TypeVar("T")


class Labels(NamedTuple):
    times: Any = None
    """A pandas index, or an array."""
    columns: tuple[tuple[str, Sequence[Any]], ...] = ()
    """For each leaf that came from a table, its path and the names of its entries."""


class Labelled(eqx.Module):
    """A law whose labels are lost if JAX rebuilds it, and so never keep two from being stacked."""

    _labels: trees.Aside[Labels] = eqx.field(default=trees.Aside(), kw_only=True, repr=False)

    __setstate__ = trees.unpickle


def labelled(law: T, labels: Labels) -> T:
    is_blank = labels.times is None and not labels.columns
    if is_blank or not isinstance(law, Labelled):
        return law
    return trees.replaced(law, _labels=trees.Aside(labels))


def labels_of(law: object) -> Labels:
    return getattr(law, "_labels", trees.Aside()).value or Labels()


def pandas() -> Any:
    try:
        import pandas
    except ImportError as error:
        raise ImportError("to_frame needs pandas: pip install pandas") from error
    return pandas


def entries(tree: PyTree, num_axes: int, labels: Labels) -> Iterator[tuple[str, np.ndarray]]:
    """Each number of a state or an observation by name, over the leading axes. "" for a scalar."""
    for path, leaf in jax.tree.leaves_with_path(tree):
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        columns, leaf = dict(labels.columns).get(jax.tree_util.keystr(path), ()), np.asarray(leaf)
        is_named = leaf.ndim <= num_axes + 1 and len(columns) == np.prod(leaf.shape[num_axes:])
        for i, index in enumerate(np.ndindex(leaf.shape[num_axes:])):
            if is_named:
                label = f"{name}.{columns[i]}".removeprefix(".")
            else:
                label = f"{name or 'x'}{list(index)}" if index else name
            yield label, leaf[(..., *index)]


def of_law(law: Any, num_axes: int, quantiles: Sequence[float]) -> Any:
    if num_axes > 1:
        raise ValueError(
            "This is a batch of results. Pick one first: jax.tree.map(lambda x: x[i], result)."
        )
    pd, labels, found = pandas(), labels_of(law), jax.device_get(law.quantile(list(quantiles)))
    summaries = {"mean": law.mean(), "sd": jax.tree.map(np.sqrt, jax.device_get(law.variance()))}
    summaries |= {f"{100 * q:g}%": trees.index(found, i) for i, q in enumerate(quantiles)}
    tables = {what: dict(entries(x, num_axes, labels)) for what, x in summaries.items()}
    if not num_axes:
        return pd.DataFrame(tables).astype(float)
    names = list(tables["mean"])
    if names == [""]:
        frame = pd.DataFrame({what: table[""] for what, table in tables.items()})
    else:
        frame = pd.DataFrame(
            {(name, what): tables[what][name] for name in names for what in tables}
        )
    frame = frame.astype(float)
    if labels.times is None:
        return frame.rename_axis("t")
    index = (
        labels.times if isinstance(labels.times, pd.Index) else pd.Index(labels.times, name="time")
    )
    return frame.set_axis(index)
