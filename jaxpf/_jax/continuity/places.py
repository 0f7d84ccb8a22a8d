"""Where in the user's code a node was written. This goes into messages, and into no verdict."""

import contextlib
import inspect
import sysconfig
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jax.extend import source_info_util

from jaxpf._jax.continuity.graph import Node

_LIBRARIES = (str(Path(__file__).parents[2]), *map(sysconfig.get_path, ("stdlib", "purelib")))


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
    if node.declared and node.params["place"]:
        return node.params["place"]
    for eqn in (node.eqn, *reversed(node.scope.calls)):
        for frame in getattr(eqn and eqn.source_info.traceback, "frames", ()):
            # A cached trace remembers whoever first called it.
            if frame.function_name.startswith("trace_to_jaxpr"):
                break
            if not frame.file_name.startswith(_LIBRARIES):
                return f"{frame.file_name}:{frame.line_num}"
    return None


def definition_of(method: Any) -> str | None:
    code = getattr(inspect.unwrap(getattr(method, "__func__", method)), "__code__", None)
    return code and f"{code.co_filename}:{code.co_firstlineno}"
