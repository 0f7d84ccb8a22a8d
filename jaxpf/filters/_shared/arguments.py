"""Checks and cleans the model, data and key that a user passes, once for a whole verb."""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import Any

import jax
from jaxtyping import PRNGKeyArray

from jaxpf._data import intake
from jaxpf._data.tables import Raw
from jaxpf._jax.random import prng
from jaxpf._model.series import Series
from jaxpf._model.state_space import StateSpaceModel, check_model
from jaxpf.filters._shared.recursion import as_filtered

Key = PRNGKeyArray | None

_CHECKED: contextvars.ContextVar[Series | None] = contextvars.ContextVar("checked", default=None)


def checked_arguments(
    pf: Any, model: StateSpaceModel, ys: Raw, key: Key, inputs: Raw, axes: int = 1
) -> tuple[PRNGKeyArray, Series]:
    check_model(model)
    series = already_checked(ys, inputs) or intake.series_for(
        as_filtered(pf, model), ys, inputs, axes
    )
    return key_for(pf, key), series


@contextlib.contextmanager
def checked(series: Series) -> Iterator[None]:
    """Spares a filter's methods from checking again the very arrays that a verb has checked."""
    token = _CHECKED.set(series)
    try:
        yield
    finally:
        _CHECKED.reset(token)


def key_for(pf: Any, key: Key) -> PRNGKeyArray:
    return jax.random.key(0) if key is None and not pf.is_random else prng.as_key(key)


def already_checked(ys: Raw, inputs: Raw) -> Series | None:
    series = _CHECKED.get()
    return series if series is not None and series.ys is ys and series.inputs is inputs else None
