"""The errors and warnings that every verb shares."""

import numbers
import sys
import traceback
import warnings

DEFAULT_MAX_BYTES = 4e9


class Refusal(ValueError):
    """A derivative would be wrong, in whichever mode it were taken."""


class OutcomeWarning(RuntimeWarning):
    """Says what the result says too: that a run failed, was interrupted or did not converge."""


def warn(message: str, category: type[RuntimeWarning] = RuntimeWarning) -> None:
    """Warns at the user's own line, whichever verbs and wrappers lie between."""
    frames = traceback.walk_stack(sys._getframe())  # noqa: SLF001
    packages = [frame.f_globals.get("__name__", "").partition(".")[0] for frame, _ in frames]
    is_ours = [package in ("jaxpf", "equinox") for package in packages]
    warnings.warn(message, category, stacklevel=[*is_ours, False].index(False) + 1)


def check_count(name: str, value: object, least: int = 1) -> None:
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
