"""Refuses a request that is malformed, or too large, before any work is done."""

import numbers
from typing import Any

DEFAULT_MAX_BYTES = 4e9


def check_count(name: str, value: Any, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"`{name}` must be a Python integer of at least {least}, not {value!r}.")


def check_size(what: str, num_bytes: float, max_bytes: float, remedy: str) -> None:
    if num_bytes > max_bytes:
        raise ValueError(
            f"{what} takes {_size(num_bytes)}, which is over the limit of {_size(max_bytes)}. "
            f"{remedy} To go ahead all the same, raise `max_bytes`."
        )


def _size(num_bytes: float) -> str:
    return f"{num_bytes / 1e9:,.1f} GB" if num_bytes >= 1e8 else f"{num_bytes / 1e6:.3g} MB"
