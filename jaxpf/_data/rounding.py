"""Finds data that lie so far from 0 that float32 loses their changes, as times and places do."""

import jax.numpy as jnp
import numpy as np

from jaxpf import _errors

# A column is ruined if rounding alters its changes by more than this share, on average.
_USUAL_ERROR = 0.03
# No change counts for more than this in that average. In a clock, one such gap is enough.
_WORST_ERROR = 0.25
# Small numbers that pass near 0, such as a smooth curve on a fine grid, have no offset to remove.
_LARGE, _FAR = 1e5, 100
_LARGEST_WHOLE = 2**24
# Changes below these shares of a large and of a small value are float64's own rounding.
_JITTER = 1e-14, 1e-9


def check(values: np.ndarray, name: str, axes: int = 1, *, is_noisy: bool = False) -> None:
    if message := complaint(values, name, axes, is_noisy=is_noisy):
        _errors.warn(message)


def complaint(values: np.ndarray, name: str, axes: int, *, is_noisy: bool) -> str | None:
    """What to say of the first column that float32 ruins, if there is one.

    Args:
        values: with time last among the `axes` leading axes.
        is_noisy: the values are measurements, whose noise may be far smaller than their trend.
    """
    if jnp.result_type(float) != np.float32 or values.ndim < axes or values.dtype == np.float32:
        return None
    if values.dtype.kind not in "iuf" or values.shape[axes - 1] < 2:
        return None
    table = np.moveaxis(values, axes - 1, 0).astype(np.float64)
    columns = table.reshape(len(table), -1)
    low, high = np.fmin.reduce(columns), np.fmax.reduce(columns)
    size = np.maximum(-low, high)
    for i in np.flatnonzero((size > _LARGE) | (size > _FAR * (high - low))):
        column = columns[np.isfinite(columns[:, i]), i]
        if _is_ruined(column, size[i], is_noisy):
            at = [str(j) for j in np.unravel_index(i, table.shape[1:])]
            at.insert(axes - 1, ":")
            where = f"{name}[{', '.join(at)}]" if len(at) > 1 else name
            return (
                f"`{where}` loses digits in float32, which rounds values near {column[0]:.12g} to "
                f"multiples of {np.spacing(np.float32(size[i])):.3g}. That is too coarse for the "
                "changes from row to row. Subtract an origin, such as the first value, or call "
                'jax.config.update("jax_enable_x64", True) first.'
            )
    return None


def _is_ruined(column: np.ndarray, size: float, is_noisy: bool) -> bool:
    with np.errstate(over="ignore", invalid="ignore"):
        errors = column.astype(np.float32) - column
    jitter = size * _JITTER[int(size <= _LARGE)]

    def shares(order: int) -> np.ndarray:
        changes = np.abs(np.diff(column, order))
        return np.abs(np.diff(errors, order))[changes > jitter] / changes[changes > jitter]

    is_clock = size > _LARGEST_WHOLE and (np.diff(column) >= 0).all() and not is_noisy
    if is_clock and (shares(1) > _WORST_ERROR).any():
        return True
    found = map(shares, (1, 2) if is_noisy else (1,))
    return any(each.size and np.minimum(each, _WORST_ERROR).mean() > _USUAL_ERROR for each in found)
