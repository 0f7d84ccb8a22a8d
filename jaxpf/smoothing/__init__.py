"""Smoothing methods, for `jaxpf.smooth(method=...)`."""

from jaxpf.smoothing._backward import BackwardSampling
from jaxpf.smoothing._base import AbstractSmoother, History, SmoothingResult
from jaxpf.smoothing._fixed_lag import FixedLag
from jaxpf.smoothing._genealogy import Genealogy

__all__ = [
    "AbstractSmoother",
    "BackwardSampling",
    "FixedLag",
    "Genealogy",
    "History",
    "SmoothingResult",
]
