"""What `pmmh` and `particle_gibbs` return."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree
from numpyro import diagnostics

from jaxpf._model import parameters
from jaxpf._model.weighted_sample import WeightedSample
from jaxpf.inference._shared import arviz_export, summary_table


class PMMHResult(eqx.Module):
    """Draws from the posterior.

    Attributes:
        samples: shaped like the model, with leaves `[chains, num_samples, ...]`.
        log_likelihood: the filter's estimate at each draw. NaN from `particle_gibbs`, whose
            conditional filter gives none.
        accepted: whether each draw is a new one.
        paths: with `num_paths`, whole state paths with the parameters integrated out. Its
            leaves are `[time, num_paths, ...]`, after an axis of datasets in a batch.
        interrupted: whether Ctrl-C cut the run short.
    """

    samples: PyTree
    log_likelihood: Float[Array, "chains samples"]
    accepted: Bool[Array, "chains samples"]
    paths: WeightedSample | None
    interrupted: bool = eqx.field(static=True)
    _names: tuple[str, ...] = eqx.field(static=True)

    @property
    def acceptance_rate(self) -> Float[Array, " chains"]:
        """The share of the draws that are new."""
        return self.accepted.mean(axis=-1)

    @property
    def r_hat(self) -> PyTree:
        """Split R-hat, shaped like the model. It should be under 1.02. NaN for a fixed value."""
        return self._each(diagnostics.split_gelman_rubin)

    @property
    def ess(self) -> PyTree:
        """The effective number of draws over all chains, shaped like the model."""
        return self._each(diagnostics.effective_sample_size)

    def summary(self) -> str:
        """A table of each parameter's mean, spread, interval, ESS and R-hat."""

        def pooled(fn: Callable[..., Any], *args: float) -> PyTree:
            return self._each(lambda draws: fn(draws, *args, axis=(0, 1)))

        columns = {
            "mean": pooled(np.mean),
            "sd": pooled(np.std),
            "2.5%": pooled(np.quantile, 0.025),
            "97.5%": pooled(np.quantile, 0.975),
            "ESS": self.ess,
            "R-hat": self.r_hat,
        }
        num_chains, num_samples = self.accepted.shape
        return (
            f"{summary_table.table(columns['mean'], self._names, columns)}\n"
            f"{num_chains} chains of {num_samples} draws, {np.mean(self.accepted):.0%} accepted"
        )

    def to_arviz(self) -> Any:
        """The sampled parameters, for ArviZ, which the extra `arviz` installs."""
        leaves = parameters.declared(self.samples)
        statistics = {"accepted": self.accepted, "log_likelihood_estimate": self.log_likelihood}
        return arviz_export.of_chains(
            posterior={d.name: np.asarray(x) for d, x in leaves if d.name in self._names},
            sample_stats={name: np.asarray(x) for name, x in statistics.items()},
        )

    def _each(self, fn: Callable[[np.ndarray], PyTree]) -> PyTree:
        summary_table.check_single(self.accepted.sum(axis=(-2, -1)), "runs")

        def leaf(d: parameters.Declaration, draws: Array) -> np.ndarray:
            if d.name not in self._names or draws.shape[1] < 4:
                return np.full(draws.shape[2:], np.nan)
            with np.errstate(divide="ignore", invalid="ignore"):
                return np.asarray(fn(np.asarray(draws, np.float64)))

        return parameters.map_declared(leaf, self.samples)
