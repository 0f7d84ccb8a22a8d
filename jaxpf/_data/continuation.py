"""Joins the rows of a timeline to the last row of the data that came before them.

With both calendars this is exact. Under `jit` or `vmap` only the leaves are left, and those of a
dated timeline do not say when it starts. One that begins at its own start is then taken to follow.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Bool, Float, PyTree

from jaxpf import _errors
from jaxpf._data import calendar
from jaxpf._data.clock import Clock
from jaxpf._data.tables import Raw
from jaxpf._data.timeline import Timeline, calendar_of, with_calendar
from jaxpf._jax import trees

# Two times are one if they differ by less than this share of a substep, besides rounding.
_SLACK = 1e-3


class _Join(NamedTuple):
    """A timeline and an earlier row, as NumPy's arrays if their values are known."""

    xp: Any
    line: Timeline
    last: Timeline
    offset: Float[ArrayLike, ""]
    """The timeline's start, as time elapsed on the earlier one."""
    is_blind: Bool[ArrayLike, ""]
    """Whether the offset is 0 only for want of the dates."""
    slack: Float[ArrayLike, ""]


def last_row(inputs: Raw) -> Timeline | None:
    """Of a timeline, or of one of its rows."""
    if not isinstance(inputs, Timeline) or inputs.dt.ndim > 1:
        return None
    return inputs[-1] if inputs.dt.ndim else inputs


def continued(inputs: Raw, last: Timeline | None, name: str | None) -> Raw:
    """Inputs that follow the row `last`, with their time counted from the same start.

    Args:
        last: `None` if it is not known.
        name: what to call them, in a warning that they do not follow it. `None` for silence.
    """
    if not _has_rows(inputs):
        return inputs
    if last is None:
        if name and _clock(inputs) and _numbers(inputs).ravel()[0] == 0:
            _errors.warn(
                f"`{name}` begins with the first row of a timeline, and this state does not know "
                "when its data end. That row is taken as the next, and time is counted from that "
                "timeline's start. Build one timeline for all the times, and pass its later rows."
            )
        return inputs
    xp, line, last, offset, is_blind, slack = _join(inputs, last)
    begin, clocks = line.substeps.elapsed.ravel()[0], _clocks(line, last)
    follows = abs(begin + offset - last.elapsed) <= slack
    is_new = is_blind & ~follows & (begin == 0)
    if name and xp is np:
        _report(line, last, name, follows=follows | is_new)
    shift = xp.where((follows & (offset != 0)) | is_new, last.elapsed - begin, 0)
    if xp is np and follows and begin == line.elapsed.ravel()[0]:
        inputs = trees.replaced(inputs, _shares_times=True)
    if xp is np and not shift:
        return inputs

    # For dates, `time` is the time elapsed. For numbers it is right already.
    has_dates = clocks[0].has_dates if clocks else is_new
    moved = trees.replaced(
        inputs,
        elapsed=line.elapsed + shift,
        substeps=trees.replaced(line.substeps, elapsed=line.substeps.elapsed + shift),
        origin=None if line.origin is None else line.origin - xp.where(has_dates, 0, shift),
    )
    if not clocks or xp is not np or (rows := calendar_of(line)) is None:
        return with_calendar(moved, None)
    return with_calendar(moved, calendar.moved(rows, clocks[1], clocks[1].start_of(clocks[0])))


def after(inputs: Raw, last: Timeline | None, horizon: int) -> Raw:
    """The rows for a forecast. A timeline that holds the row `last` gives those after it."""
    if last is None or not _has_rows(inputs) or not inputs.dt.ndim:
        return inputs
    xp, line, last, offset, is_blind, slack = _join(inputs, last)
    begins, clocks = line.substeps.elapsed[:, 0] + offset, _clocks(line, last)
    is_last = abs(line.elapsed + offset - last.elapsed) <= slack
    is_last &= abs(begins - last.substeps.elapsed[0]) <= slack
    # Readings that share a time are told apart only by their places.
    if clocks:
        is_last &= (last.num_substeps > 0) | (_numbers(line) == _numbers(last))
    else:
        is_last &= (last.num_substeps > 0) | (abs(begins[0] - last.elapsed) > slack)
    # Numbers may count from the end of the data, so that only the covariates tell the rows apart.
    if not (clocks and clocks[0].has_dates):
        is_last &= _has_covariates_of(xp, line, last)
    first = xp.where(is_last.any(), is_last.argmax() + 1, 0)
    left = len(line) - first
    if xp is not np:
        rows = jnp.where(left >= horizon, first, 0) + jnp.arange(min(horizon, len(line)))
        return trees.index(jax.tree.map(jnp.asarray, inputs), rows)
    # With no covariates, or nothing after the data, earlier rows may be meant to serve again.
    is_meant = left >= horizon or (left > 0 and line.covariates is not None and not is_blind)
    return inputs[int(first) :] if is_meant else inputs


def _has_rows(inputs: Raw) -> bool:
    return isinstance(inputs, Timeline) and inputs.dt.ndim <= 1 and inputs.dt.size > 0


def _join(line: Timeline, last: Timeline) -> _Join:
    leaves = jax.tree.leaves((line, last))
    is_known = not trees.is_traced(leaves) and all(
        getattr(x, "is_fully_addressable", True) for x in leaves
    )
    xp: Any = np if is_known else jnp
    line, last = (with_calendar(jax.tree.map(xp.asarray, x), calendar_of(x)) for x in (line, last))
    size, offset, is_blind = abs(last.elapsed), 0.0, np.True_
    if clocks := _clocks(line, last):
        offset, is_blind = clocks[1].start_of(clocks[0]), np.False_
        size = size + abs(clocks[1].origin) * (offset != 0)
    elif line.origin is not None and last.origin is not None:
        offset = line.origin.ravel()[0] - last.origin
        is_blind = (offset == 0) & (last.origin == 0)
        size = size + abs(last.origin) * (offset != 0)
    rounding = max(np.finfo(x.elapsed.dtype).eps for x in (line, last))
    slack = _SLACK * xp.minimum(last.dt, line.dt.min()) + 2 * rounding * size
    return _Join(xp, line, last, offset, is_blind, slack)


def _clock(line: Timeline) -> Clock | None:
    rows = calendar_of(line)
    return None if rows is None else np.ravel(rows)["clock"][0]


def _numbers(line: Timeline) -> np.ndarray:
    return np.asarray(calendar_of(line))["number"]


def _clocks(line: Timeline, last: Timeline) -> tuple[Clock, Clock] | None:
    """Both, if they are known and can be compared."""
    new, old = _clock(line), _clock(last)
    return (new, old) if new and old and new.has_dates == old.has_dates else None


def _has_covariates_of(xp: Any, line: Timeline, last: Timeline) -> Bool[ArrayLike, " rows"]:
    """Whether each row begins with the covariates that `last` began with."""
    rows: PyTree = trees.index(line.substeps.covariates, np.s_[:, 0])
    row = trees.index(last.substeps.covariates, 0)
    is_same = xp.full(len(line), trees.describe(trees.index(rows, 0)) == trees.describe(row))
    for ours, theirs in zip(jax.tree.leaves(rows), jax.tree.leaves(row), strict=False):
        if ours.shape[1:] == theirs.shape:
            is_close = xp.isclose(ours.astype(float), theirs.astype(float)[None], atol=0)
            is_same &= is_close.reshape(len(ours), -1).all(axis=1)
    return is_same


def _report(line: Timeline, last: Timeline, name: str, *, follows: bool) -> None:
    def show(own: Timeline, elapsed: np.ndarray) -> str:
        clock = _clock(own)
        return clock.show(elapsed) if clock else f"{elapsed:.7g} after its start"

    if not follows:
        _errors.warn(
            f"The data end at {show(last, last.elapsed)}, but the timeline of `{name}` begins at "
            f"{show(line, line.substeps.elapsed.ravel()[0])}. Its first row is taken as the next "
            "all the same. Pass the rows that follow the data, as timeline[len(ys):], or a "
            "Timeline whose `start` is the time of the last observation."
        )
    if (clocks := _clocks(line, last)) and clocks[0].unit != clocks[1].unit:
        _errors.warn(
            f"The timeline of `{name}` counts time in units of {clocks[0].unit:g} seconds, but "
            f"that of the data in units of {clocks[1].unit:g}. Give both the same `unit`."
        )
