"""Where in the user's code a node was written. This goes into messages, and into no verdict."""

import contextlib
import inspect
import os
import sysconfig
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import equinox
import jax
import numpyro
from jax.extend import source_info_util

from jaxpf._jax.continuity.graph import Node

# A package need not be installed beside the interpreter's own.
_PACKAGES = (Path(__file__).parents[2], *(own.__path__[0] for own in (equinox, jax, numpyro)))
_LIBRARIES = tuple(
    f"{folder}{os.sep}" for folder in (*_PACKAGES, *map(sysconfig.get_path, ("stdlib", "purelib")))
)


@contextlib.contextmanager
def true_tracebacks() -> Iterator[None]:
    """Inside a derivative rule, JAX gives every equation the traceback of the rule's caller."""
    context = source_info_util.current()
    borrowed, context.traceback = context.traceback, None
    try:
        yield
    finally:
        context.traceback = borrowed


def place_of(node: Node) -> str | None:
    for eqn in () if node.declared == "edge" else (node.eqn, *reversed(node.scope.calls)):
        for frame in getattr(eqn and eqn.source_info.traceback, "frames", ()):
            # A cached trace remembers whoever first called it.
            if frame.function_name.startswith("trace_to_jaxpr"):
                break
            if not frame.file_name.startswith(_LIBRARIES):
                return f"{frame.file_name}:{frame.line_num}"
    # A library's code is blamed on the method whose law is declared next.
    later = (n.params["place"] for n in node.body if n.declared and n.rank >= node.rank)
    return next(filter(None, later), None)


def definition_of(method: Any) -> str | None:
    code = getattr(inspect.unwrap(getattr(method, "__func__", method)), "__code__", None)
    return code and f"{code.co_filename}:{code.co_firstlineno}"
