"""Draws, for ArviZ."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Array

from jaxpf._model.particles import LogWeights
from jaxpf.inference._shared import summary_table


def of_chains(**groups: Mapping[str, np.ndarray]) -> Any:
    """Every array is `[chains, draws, ...]`."""
    try:
        import arviz
    except ImportError as error:
        raise ImportError("to_arviz needs ArviZ: pip install arviz") from error
    from_dict: Any = arviz.from_dict
    return from_dict(**groups) if arviz.__version__.startswith("0.") else from_dict(groups)


def of_weighted(draws: Mapping[str, Array], log_weights: LogWeights, log_evidence: Array) -> Any:
    """One chain of equally weighted draws, taken at evenly spaced points of the total weight."""
    summary_table.check_single(log_evidence, "runs")
    upper = np.cumsum(np.exp(np.asarray(log_weights, np.float64)))
    if not upper[-1] > 0:
        raise ValueError("No draw has any weight, so there is no posterior to export.")
    chosen = np.searchsorted(upper, (np.arange(len(upper)) + 0.5) / len(upper) * upper[-1])
    found = of_chains(posterior={name: np.asarray(x)[None, chosen] for name, x in draws.items()})
    found.posterior.attrs["log_evidence"] = float(log_evidence)
    return found
