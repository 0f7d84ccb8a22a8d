"""Reads a user's arrays, tables and dates, and checks them against the model."""

from jaxpf._data.padding import pad  # Pickles of the first layout look for it here.

__all__ = ["pad"]
