"""What a state remembers of the data that it has seen, so that later rows can be checked."""

import dataclasses
import weakref

import equinox as eqx
import numpy as np

from jaxpf._data import arrays, intake, rounding
from jaxpf._data.columns import Headers
from jaxpf._data.intake import Labels
from jaxpf._data.tables import Raw
from jaxpf._model.series import Series
from jaxpf._model.state_space import Step
from jaxpf.filters._shared.state import FilterState, last_input_of, next_tick, with_last_input

# Rounding shows only in the changes between rows, so a stream's first rows are checked together.
_CHECKED_LENGTHS = (3, 10)
# By the identity of a state. They are no part of it: its size and its saved form stay the same.
_FIRST_ROWS: dict[int, list[dict[str, np.ndarray]]] = {}


class LabelledState(FilterState):
    """A state that came from labelled data. It has the same leaves as any other."""

    _headers: Headers = eqx.field(static=True)


def headers_of(state: FilterState | None) -> Labels:
    if state is None:
        return Labels(Headers(), None)
    return Labels(vars(state).get("_headers", Headers()), last_input_of(state))


def plain(state: FilterState) -> FilterState:
    """Without its labels, which would compile a filter again."""
    return FilterState(**_fields(state)) if isinstance(state, LabelledState) else state


def next_step(state: FilterState) -> Step:
    """The step after this state, with no input."""
    return next_tick(state, Series(None, None)).step


def after_series(
    state: FilterState, previous: FilterState | None, ys: Raw, inputs: Raw
) -> FilterState:
    return _labelled(state, intake.labels_after(headers_of(previous), ys, inputs))


def after_row(
    state: FilterState, previous: FilterState | None, labels: Labels, y: Raw, input: Raw
) -> FilterState:
    state = _labelled(state, labels)
    rows = [] if previous is None else _FIRST_ROWS.get(id(previous))
    if rows is None:
        return state
    rows = [*rows, dict([*arrays.known_values(y, "y", 0), *arrays.known_values(input, "input", 0)])]
    for name, last in rows[-1].items() if len(rows) in _CHECKED_LENGTHS else ():
        alike = [row[name] for row in rows if name in row and row[name].shape == last.shape]
        if last.dtype.kind == "f" or name.startswith("input"):
            rounding.check(np.stack(alike), name)
    if len(rows) < max(_CHECKED_LENGTHS):
        _FIRST_ROWS[id(state)] = rows
        weakref.finalize(state, _FIRST_ROWS.pop, id(state), None)
    return state


def _labelled(state: FilterState, labels: Labels) -> FilterState:
    headers, last = labels
    state = state if last is None else with_last_input(state, last)
    return LabelledState(**_fields(state), _headers=headers) if any(headers) else state


def _fields(state: FilterState) -> dict[str, Raw]:
    return {field.name: getattr(state, field.name) for field in dataclasses.fields(FilterState)}
