"""Real data, for trying things out."""

from jaxpf.datasets._nile import nile

__all__ = ["nile"]
