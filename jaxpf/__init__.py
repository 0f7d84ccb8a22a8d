"""Differentiable particle filters for JAX."""

from jaxpf import (
    constraints,
    datasets,
    distributions,
    gradients,
    models,
    plot,
    proposals,
    resampling,
    smoothing,
)
from jaxpf._data import pad
from jaxpf._diagnose import diagnose
from jaxpf._forecast import forecast
from jaxpf._gaussian_law import GaussianLaw
from jaxpf._model import StateSpaceModel, Step
from jaxpf._parameters import constrain, parameter, unconstrain
from jaxpf._simulate import simulate
from jaxpf._weighted import WeightedSample
from jaxpf.filters._ensemble import EnsembleKalmanFilter
from jaxpf.filters._kalman import ExtendedKalmanFilter, KalmanFilter
from jaxpf.filters._particle import ParticleFilter
from jaxpf.filters._rao_blackwellised import RaoBlackwellisedFilter
from jaxpf.filters._state import FilterState
from jaxpf.inference._fit import fit
from jaxpf.inference._importance import importance_sample
from jaxpf.inference._iterated import iterated_filtering
from jaxpf.inference._pmmh import pmmh
from jaxpf.smoothing._smooth import smooth

__all__ = [
    "EnsembleKalmanFilter",
    "ExtendedKalmanFilter",
    "FilterState",
    "GaussianLaw",
    "KalmanFilter",
    "ParticleFilter",
    "RaoBlackwellisedFilter",
    "StateSpaceModel",
    "Step",
    "WeightedSample",
    "constrain",
    "constraints",
    "datasets",
    "diagnose",
    "distributions",
    "fit",
    "forecast",
    "gradients",
    "importance_sample",
    "iterated_filtering",
    "models",
    "pad",
    "parameter",
    "plot",
    "pmmh",
    "proposals",
    "resampling",
    "simulate",
    "smooth",
    "smoothing",
    "unconstrain",
]
