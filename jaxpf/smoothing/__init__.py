"""Smoothing methods, for `jaxpf.smooth(method=...)`."""

from jaxpf.smoothing._backward import BackwardSampling
from jaxpf.smoothing._fixed_lag import FixedLag
from jaxpf.smoothing._genealogy import Genealogy
from jaxpf.smoothing._interface import AbstractSmoother, History, SmoothingResult

__all__ = [
    "AbstractSmoother",
    "BackwardSampling",
    "FixedLag",
    "Genealogy",
    "History",
    "SmoothingResult",
]
