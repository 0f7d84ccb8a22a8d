"""A pickle names the module of each class in it. This keeps the released modules' names alive."""

import importlib
import sys

_MOVED = {
    # The first layout.
    "_parameters": "_model.parameters",
    "_weighted": "_model.weighted_sample",
    "_gaussian_law": "_model.gaussian_law",
    "filters._cloud": "_model.particles",
    "_simulate": "_prediction.simulate",
    "_forecast": "_prediction.forecast",
    "_diagnose": "_prediction.diagnose",
    "distributions._binomial": "distributions._counts.binomial",
    "distributions._euler_multinomial": "distributions._counts.euler_multinomial",
    "distributions._gamma": "distributions._counts.gamma",
    "distributions._negative_binomial": "distributions._counts.negative_binomial",
    "distributions._poisson": "distributions._counts.poisson",
    "resampling._base": "resampling._interface",
    "resampling._kernel": "resampling._regularised",
    "gradients._base": "gradients._interface",
    "proposals._base": "proposals._interface",
    "proposals._at_mode": "proposals._importance.at_mode",
    "proposals._kernel_density": "proposals._importance.kernel_density",
    "smoothing._base": "smoothing._interface",
    "smoothing._gaussian": "filters.gaussian._kalman_smoother",
    "filters._base": "filters._shared.interface",
    "filters._state": "filters._shared.state",
    "filters._sampling": "filters._shared.sampling",
    "filters._particle": "filters.particle._particle_filter",
    "filters._rao_blackwellised": "filters.rao_blackwellised._filter",
    "filters._collapsed": "filters.rao_blackwellised._collapsed_model",
    "filters._kalman": "filters.gaussian._kalman",
    "filters._ensemble": "filters.gaussian._ensemble",
    "inference._fit": "inference.fit._fit",
    "inference._fit_result": "inference.fit._result",
    "inference._iterated": "inference.iterated_filtering._if2",
    "inference._pmmh": "inference.mcmc._pmmh",
    "inference._pmmh_result": "inference.mcmc._result",
    "inference._importance": "inference.importance._sample",
    # The second.
    "_jax.batching": "_jax.speed.batching",
    "_model.columns": "_data.columns",
    "_model.continuous_time": "_continuous_time",
    "_model.data": "_data.arrays",
    "_model.held": "_model.frozen",
    "_model.padding": "_data.padding",
    "_model.tables": "_data.tables",
    "_model.timeline": "_data.timeline",
    "_differentiation.gauges": "_differentiation.noise_statistics",
    "filters.particle._collapsed_model": "filters.rao_blackwellised._collapsed_model",
    "filters.particle._rao_blackwellised": "filters.rao_blackwellised._filter",
    "smoothing._kalman": "filters.gaussian._kalman_smoother",
    "smoothing._rao_blackwellised": "filters.rao_blackwellised._smoother",
    "smoothing._smooth": "_prediction.smooth",
}
# Classes that have left their modules, or changed their names.
_SPLIT_OFF = {
    "_model.frozen.Held": "_model.frozen.Frozen",
    "_model.frozen.HeldBits": "_model.frozen.Frozen",
    "filters._shared.sampling.ParticleResult": "filters._shared.results.ParticleResult",
    "filters.gaussian._kalman.KalmanResult": "filters._shared.results.KalmanResult",
    "filters.rao_blackwellised._filter.MixtureSample": (
        "filters.rao_blackwellised._mixture.MixtureSample"
    ),
    "filters.rao_blackwellised._filter._Mixture": ("filters.rao_blackwellised._mixture.Mixture"),
    "filters.rao_blackwellised._filter._MixtureResult": (
        "filters.rao_blackwellised._mixture.MixtureResult"
    ),
}

for old, new in _SPLIT_OFF.items():
    (source, was), (home, name) = old.rsplit(".", 1), new.rsplit(".", 1)
    moved = getattr(importlib.import_module(f"jaxpf.{home}"), name)
    setattr(importlib.import_module(f"jaxpf.{source}"), was, moved)

for old, new in _MOVED.items():
    sys.modules[f"jaxpf.{old}"] = importlib.import_module(f"jaxpf.{new}")
