"""What `pmmh` and `particle_gibbs` return."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree
from numpyro import diagnostics

from jaxpf._jax import trees
from jaxpf._model import frames, parameters
from jaxpf._model.weighted_sample import WeightedSample
from jaxpf.inference._shared import arviz_export, summary_table
from jaxpf.inference._shared.predictive import Predictive


class PMMHResult(Predictive):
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
    # A pickle may lack these.
    _per_dataset: tuple[str, ...] | None = eqx.field(static=True, default=None)
    _caveat: str = eqx.field(static=True, default="", repr=False)

    __setstate__ = trees.unpickle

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
        share = np.asarray(self.accepted).mean()
        return (
            f"{summary_table.table(columns['mean'], self._names, columns)}\n"
            f"{num_chains} chains of {num_samples} draws, {share:.0%} accepted\n{self._caveat}"
        ).rstrip()

    def to_arviz(self) -> Any:
        """The sampled parameters, for ArviZ, which the extra `arviz` installs."""
        leaves = parameters.declared(self.samples)
        statistics = {"accepted": self.accepted, "log_likelihood_estimate": self.log_likelihood}
        return arviz_export.of_chains(
            posterior={d.name: np.asarray(x) for d, x in leaves if d.name in self._names},
            sample_stats={name: np.asarray(x) for name, x in statistics.items()},
        )

    def to_frame(self) -> Any:
        """A pandas table with a row for each chain and draw."""
        self._check_single()
        table = summary_table.numbers(self.samples, self._names, 2)
        table |= {"log_likelihood": self.log_likelihood, "accepted": self.accepted}
        pd, counts = frames.pandas(), list(map(range, self.accepted.shape))
        index = pd.MultiIndex.from_product(counts, names=["chain", "draw"])
        return pd.DataFrame({name: np.asarray(x).ravel() for name, x in table.items()}, index)

    def _models(self, num_draws: int, key: PRNGKeyArray, dataset: int | None) -> PyTree:
        """Spread evenly over the chains, since neighbouring draws are alike."""
        self._check_single()
        if not self.accepted.size:
            raise ValueError("This run was interrupted before its first draw.")
        spread = np.arange(num_draws) * self.accepted.size // num_draws
        arrays, others = eqx.partition(trees.on_host(self.samples), eqx.is_array)
        models = eqx.combine(
            trees.index(arrays, np.unravel_index(spread, self.accepted.shape)), others
        )
        own = [x for d, x in parameters.declared(models) if d.name in (self._per_dataset or ())]
        if own and dataset not in range(own[0].shape[1]):
            raise ValueError(
                f"Each of {own[0].shape[1]} datasets has parameters of its own. Say whose to use, "
                f"as dataset=0, and not {dataset!r}."
            )
        if dataset is not None and self._per_dataset is None:
            raise ValueError("This result is from a release that did not record `per_dataset`.")
        return parameters.map_declared(
            lambda d, x: x[:, dataset] if d.name in (self._per_dataset or ()) else x, models
        )

    def _check_single(self) -> None:
        summary_table.check_single(np.empty(self.accepted.shape[:-2]), "runs")

    def _each(self, fn: Callable[[np.ndarray], PyTree]) -> PyTree:
        self._check_single()

        def leaf(d: parameters.Declaration, draws: Array) -> np.ndarray:
            if d.name not in self._names or draws.shape[1] < 4:
                return np.full(draws.shape[2:], np.nan)
            with np.errstate(divide="ignore", invalid="ignore"):
                return np.asarray(fn(np.asarray(draws, np.float64)))

        return parameters.map_declared(leaf, self.samples)
