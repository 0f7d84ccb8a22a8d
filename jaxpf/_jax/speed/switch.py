"""The switch for all that exists only for speed."""

import contextlib
import os

import jax

# By the names that the manual's table gives them.
REWRITES = frozenset(
    {"simplifying", "columns", "hoisting", "fusing", "masks", "power"}
    | {"barriers", "chunks", "factoring", "serial", "storing", "sums", "threads"}
)
# On an accelerator these add kernels, or loops that cut a step's graph in pieces.
_FOR_A_CPU = frozenset({"barriers", "fusing", "hoisting", "serial", "sums", "threads"})

# `jit` keys its cache on this, so code that was compiled one way is never reused for the other.
_disabled = jax.make_user_context(
    REWRITES if os.environ.get("JAXPF_DISABLE_REWRITES", "0") not in ("", "0") else frozenset()
)
_platform = jax.make_user_context(None)


def disable_rewrites(disable: bool = True) -> contextlib.AbstractContextManager[None]:
    """A `with` block in which models run through plain `jax.vmap`, with no tricks for speed.

    The same key gives the same draws either way, so answers differ only by rounding. If they differ
    by more, the plain one is right. The environment variable `JAXPF_DISABLE_REWRITES=1` does the
    same for a whole process.
    """
    return _disabled(REWRITES if disable else frozenset())


def without(*names: str) -> contextlib.AbstractContextManager[None]:
    """Turns off just these, to time them."""
    return _disabled(frozenset(names))


def also_without(*names: str) -> contextlib.AbstractContextManager[None]:
    return _disabled(_disabled.value | frozenset(names))


def is_on(name: str) -> bool:
    assert name in REWRITES, name
    return name not in _disabled.value and not (name in _FOR_A_CPU and is_accelerator())


def is_accelerator() -> bool:
    """Whether code is tuned for one. That changes no answer, so it may still run anywhere."""
    device = _platform.value or jax.config.jax_default_device or jax.default_backend()  # pyright: ignore[reportAttributeAccessIssue]
    return getattr(device, "platform", device) != "cpu"


def tuned_for(platform: str) -> contextlib.AbstractContextManager[None]:
    """To read or test an accelerator's code where there is none."""
    return _platform(platform)
