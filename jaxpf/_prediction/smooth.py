"""The verb `smooth`."""

from typing import Any

from jaxtyping import PRNGKeyArray, PyTree

from jaxpf._model.state_space import StateSpaceModel
from jaxpf.filters._shared.interface import AbstractFilter, check_filter
from jaxpf.smoothing import AbstractSmoother


def smooth(
    model: StateSpaceModel,
    ys: PyTree,
    pf: AbstractFilter,
    *,
    key: PRNGKeyArray | None = None,
    inputs: PyTree = None,
    method: AbstractSmoother | None = None,
) -> Any:
    """The law of every state given all the data.

    Args:
        pf: any filter. One with particles gives a `SmoothingResult`. A Kalman filter gives a
            `GaussianLaw`, or exact paths with `BackwardSampling`.
        method: from `jaxpf.smoothing`. For particles the default is `BackwardSampling()` if the
            transition has a density, and else `Genealogy()`. `RaoBlackwellisedFilter` takes those
            two, and `EnsembleKalmanFilter` needs none.
    """
    check_filter(pf)
    return pf.smooth(model, ys, key=key, inputs=inputs, method=method)
