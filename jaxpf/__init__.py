"""Differentiable particle filters for JAX."""

from jaxpf import (
    _old_paths,  # noqa: F401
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
from jaxpf._continuous_time import ContinuousTimeModel, Substep
from jaxpf._data.padding import pad
from jaxpf._data.timeline import Timeline
from jaxpf._jax.speed.batching import use_all_cores
from jaxpf._jax.speed.switch import disable_rewrites
from jaxpf._model.early_start import transition_from
from jaxpf._model.gaussian_law import GaussianLaw
from jaxpf._model.parameters import constrain, parameter, unconstrain
from jaxpf._model.state_space import StateSpaceModel, Step
from jaxpf._model.weighted_sample import WeightedSample
from jaxpf._prediction.diagnose import diagnose
from jaxpf._prediction.forecast import forecast
from jaxpf._prediction.simulate import simulate
from jaxpf._prediction.smooth import smooth
from jaxpf.filters._shared.interface import AbstractFilter
from jaxpf.filters._shared.state import FilterState
from jaxpf.filters.block._filter import BlockFilter
from jaxpf.filters.gaussian._ensemble import EnsembleKalmanFilter
from jaxpf.filters.gaussian._kalman import ExtendedKalmanFilter, KalmanFilter
from jaxpf.filters.gaussian._localisation import gaspari_cohn
from jaxpf.filters.particle._particle_filter import ParticleFilter
from jaxpf.filters.particle._quasi_monte_carlo import QuasiMonteCarloFilter
from jaxpf.filters.rao_blackwellised._filter import RaoBlackwellisedFilter
from jaxpf.filters.twisted._filter import TwistedFilter
from jaxpf.inference.fit._fit import fit
from jaxpf.inference.gradient_check._check import check_gradient
from jaxpf.inference.importance._sample import importance_sample
from jaxpf.inference.iterated_filtering._if2 import iterated_filtering
from jaxpf.inference.mcmc._particle_gibbs import particle_gibbs
from jaxpf.inference.mcmc._pmmh import pmmh
from jaxpf.inference.profile._profile import profile
from jaxpf.inference.smc2._smc2 import smc2

__all__ = [
    "AbstractFilter",
    "BlockFilter",
    "ContinuousTimeModel",
    "EnsembleKalmanFilter",
    "ExtendedKalmanFilter",
    "FilterState",
    "GaussianLaw",
    "KalmanFilter",
    "ParticleFilter",
    "QuasiMonteCarloFilter",
    "RaoBlackwellisedFilter",
    "StateSpaceModel",
    "Step",
    "Substep",
    "Timeline",
    "TwistedFilter",
    "WeightedSample",
    "check_gradient",
    "constrain",
    "constraints",
    "datasets",
    "diagnose",
    "disable_rewrites",
    "distributions",
    "fit",
    "forecast",
    "gaspari_cohn",
    "gradients",
    "importance_sample",
    "iterated_filtering",
    "models",
    "pad",
    "parameter",
    "particle_gibbs",
    "plot",
    "pmmh",
    "profile",
    "proposals",
    "resampling",
    "simulate",
    "smc2",
    "smooth",
    "smoothing",
    "transition_from",
    "unconstrain",
    "use_all_cores",
]
