"""Resampling schemes, for `ParticleFilter(resampler=...)`."""

from jaxpf.resampling._interface import AbstractResampler, AbstractTransportResampler
from jaxpf.resampling._multinomial import Multinomial
from jaxpf.resampling._optimal_transport import OptimalTransport
from jaxpf.resampling._regularised import Kernel
from jaxpf.resampling._residual import Residual
from jaxpf.resampling._selection import AbstractSelection
from jaxpf.resampling._soft import Soft
from jaxpf.resampling._stratified import Stratified
from jaxpf.resampling._systematic import Systematic

__all__ = [
    "AbstractResampler",
    "AbstractSelection",
    "AbstractTransportResampler",
    "Kernel",
    "Multinomial",
    "OptimalTransport",
    "Residual",
    "Soft",
    "Stratified",
    "Systematic",
]
