"""Ready-made models. Each is written as a user would write it, and makes a good template."""

from jaxpf.models._growth import NonlinearGrowth
from jaxpf.models._linear import LinearGaussian, LocalLevel
from jaxpf.models._renewal import Renewal, RenewalWithGaps
from jaxpf.models._sir import SIR
from jaxpf.models._volatility import GaussMarkovVolatility, StochasticVolatility

__all__ = [
    "SIR",
    "GaussMarkovVolatility",
    "LinearGaussian",
    "LocalLevel",
    "NonlinearGrowth",
    "Renewal",
    "RenewalWithGaps",
    "StochasticVolatility",
]
