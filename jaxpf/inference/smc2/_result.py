"""What `smc2` returns."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from jaxpf._model import frames, parameters
from jaxpf._model.weighted_sample import WeightedSample
from jaxpf.inference._shared import arviz_export, summary_table
from jaxpf.inference._shared.predictive import Predictive


class SMC2History(WeightedSample):
    """The posterior after each observation, with leaves `[T, num_samples, ...]`.

    It is shaped like the model, with `None` for whatever has no prior.

    Attributes:
        log_evidence: `log p(ys[:t+1])`.
        acceptance_rate: of the last moves that each observation called for, or NaN if it had none.
    """

    log_evidence: Float[Array, " time"]
    acceptance_rate: Float[Array, " time"]


class SMC2Result(WeightedSample, Predictive):
    """The posterior, as a weighted sample of models with leaves `[num_samples, ...]`.

    Attributes:
        log_evidence: `log p(ys)`, with the parameters and the states integrated out.
        history: the posterior and the evidence after each observation.
        mixed: whether the moves always spread the models out again. If not, trust nothing here.
        nan_share: the share of the weight that went to models whose likelihood was NaN, which
            counts as zero.
        failed_at: the first step at which no model survived, else -1.
        num_particles: how many each filter had in the end. `None` for a Kalman filter.
        interrupted: whether Ctrl-C cut the run short. All is then as of the end of `history`.
    """

    log_evidence: Float[Array, ""]
    history: SMC2History
    mixed: Bool[Array, ""]
    nan_share: Float[Array, ""]
    failed_at: Int[Array, ""]
    num_particles: int | None = eqx.field(static=True)
    interrupted: bool = eqx.field(static=True)
    _names: tuple[str, ...] = eqx.field(static=True)
    _others: PyTree
    """The model's leaves that are not arrays, such as a network's activation."""

    def mean(self) -> PyTree:
        """A model, in which whatever has no prior keeps its very value."""
        first = jax.tree.map(lambda x: jnp.take(x, 0, self.log_evidence.ndim), self.particles)
        sampled = eqx.filter(self.particles, eqx.is_inexact_array)
        sampled = parameters.map_declared(
            lambda d, x: x if d.name in self._names else None, sampled
        )
        return eqx.combine(WeightedSample(sampled, self.log_weights).mean(), first, self._others)

    def map(self, fn: Callable[[PyTree], PyTree]) -> WeightedSample:
        return super().map(lambda arrays: fn(eqx.combine(arrays, self._others)))

    def draw(self, num_draws: int, *, key: PRNGKeyArray) -> PyTree:
        return eqx.combine(super().draw(num_draws, key=key), self._others)

    def summary(self) -> str:
        """A table of the posterior, with the evidence."""
        summary_table.check_single(self.log_evidence, "runs")
        columns = {
            "mean": self.mean(),
            "sd": jax.tree.map(jnp.sqrt, self.variance()),
            "2.5%": self.quantile(0.025),
            "97.5%": self.quantile(0.975),
        }
        each = f", each with {self.num_particles:,} particles" if self.num_particles else ""
        return (
            f"{summary_table.table(columns['mean'], self._names, columns)}\n"
            f"log-evidence {self.log_evidence:.2f} from {len(self.history.log_evidence):,} "
            f"observations\n{len(self.log_weights):,} models{each}"
            + ("" if self.mixed else ". The moves did not mix")
        )

    def to_arviz(self) -> Any:
        """Equally weighted draws as one chain, for ArviZ, which the extra `arviz` installs."""
        leaves = parameters.declared(self.particles)
        draws = {d.name: x for d, x in leaves if d.name in self._names}
        return arviz_export.of_weighted(draws, self.log_weights, self.log_evidence)

    def to_frame(self) -> Any:  # pyright: ignore[reportIncompatibleMethodOverride]
        """A pandas table with a row for each model, and its weight."""
        summary_table.check_single(self.log_evidence, "runs")
        table = summary_table.numbers(self.particles, self._names, 1)
        table["weight"] = np.exp(np.asarray(self.log_weights))
        return frames.pandas().DataFrame(table).rename_axis("draw")

    def _models(self, num_draws: int, key: PRNGKeyArray, dataset: int | None) -> PyTree:
        summary_table.check_single(self.log_evidence, "runs")
        return self.draw(num_draws, key=key)
