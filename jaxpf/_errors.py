"""The errors and warnings that every verb shares."""

import numbers
import os
import sys
import traceback
import warnings

import jax

DEFAULT_MAX_BYTES = 4e9

# Indices are int32.
_MOST = 2**31 - 1
# These only bound something, or are checked with the memory that they need when they are used.
_UNBOUNDED = ("max_particles", "lag", "num_particles", "num_paths")
# Beyond these, the work before the first answer or the first check of memory has no end in sight.
_MOST_OF = {"starts": 10**5, "num_runs": 10**7, "num_keys": 10**7, "horizon": 10**8}
# The resamplers' integers need a bit to spare.
_MOST_PARTICLES = 2**30 - 1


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
    if name not in _UNBOUNDED:
        _check_most(name, int(value), _MOST_OF.get(name, _MOST))


def check_arrays(name: str, count: int, bytes_each: float) -> None:
    """Refuses a count whose arrays cannot be indexed, or could not fit this machine's memory."""
    _check_most(name, count, _MOST_PARTICLES if name == "num_particles" else _MOST)
    # An accelerator says at once that it has no room. A CPU's process would swap, or be killed.
    if count * bytes_each > (memory := _memory()) and _is_one_cpu():
        raise ValueError(
            f"`{name}` is {count:,}, which takes at least {_size(count * bytes_each)}, and this "
            f"machine has {_size(memory)} of memory. Use fewer."
        )


def check_size(what: str, num_bytes: float, max_bytes: float, remedy: str) -> None:
    if num_bytes > max_bytes:
        raise ValueError(
            f"{what} takes {_size(num_bytes)}, which is over the limit of {_size(max_bytes)}. "
            f"{remedy} To go ahead all the same, raise `max_bytes`."
        )


def _check_most(name: str, count: int, most: int) -> None:
    if count > most:
        raise ValueError(f"`{name}` is {count:,}, which is over the limit of {most:,}. Use fewer.")


def _is_one_cpu() -> bool:
    return jax.default_backend() == "cpu" and jax.process_count() == 1


def _memory() -> float:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):
        return float("inf")


def _size(num_bytes: float) -> str:
    return f"{num_bytes / 1e9:,.1f} GB" if num_bytes >= 1e8 else f"{num_bytes / 1e6:.3g} MB"
