"""The plain log-likelihood of one dataset or of a panel, and its Monte Carlo error."""

import functools
import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxpf._jax import trees
from jaxpf._model.series import Series
from jaxpf._model.state_space import StateSpaceModel
from jaxpf.filters._shared import failures, scan
from jaxpf.filters._shared.interface import AbstractFilter
from jaxpf.inference._shared.panel import Panel
from jaxpf.inference._shared.progress_loop import Loop

# Enough to know the spread between runs to about a quarter.
NUM_RUNS = 8


class Estimate(NamedTuple):
    value: Float[Array, ""]
    spread: Float[Array, ""]
    """The standard deviation of a single run."""

    @property
    def error(self) -> Float[Array, ""]:
        return self.spread / math.sqrt(NUM_RUNS)


class PanelLikelihood(eqx.Module):
    """A filter and its data, which have a leading axis of datasets even if there is only one."""

    pf: AbstractFilter
    panel: Panel
    series: Series

    @classmethod
    def of(
        cls, pf: AbstractFilter, panel: Panel, series: Series, batched: bool
    ) -> "PanelLikelihood":
        return cls(pf, panel, series if batched else trees.index(series, None))

    @property
    def num_datasets(self) -> int:
        return trees.length(self.series)

    @eqx.filter_jit
    def run(
        self, model: StateSpaceModel, key: PRNGKeyArray
    ) -> tuple[Float[Array, " datasets"], Int[Array, " datasets"]]:
        """Each dataset's log-likelihood and `failed_at`."""
        run = functools.partial(scan.log_likelihood, self.pf)
        rows = self.series, jax.random.split(key, self.num_datasets)
        if self.num_datasets == 1:
            return trees.index(run(self.panel.select(model, 0), *trees.index(rows, 0)), None)
        return self.panel.map(run, model, *rows)

    def estimate(self, loop: Loop, model: StateSpaceModel, key: PRNGKeyArray) -> Estimate:
        """From the mean of each dataset's likelihood over several runs."""
        numbers = np.arange(NUM_RUNS if self.pf.is_random else 1, dtype=np.uint32)
        return _pooled(loop.map(lambda i: self.run(model, jax.random.fold_in(key, i))[0], numbers))

    def report_failure(self, model: StateSpaceModel, key: PRNGKeyArray) -> None:
        """Warns of the cause, if the filter fails on any dataset."""
        values, failed_at = self.run(model, key)
        first = jnp.argmax(failed_at >= 0)
        outcome = trees.index((self.series, values, failed_at), first)
        failures.report(self.panel.select(model, first), *outcome)


@jax.jit
def _pooled(values: Float[Array, "runs datasets"]) -> Estimate:
    means = jax.nn.logsumexp(values, axis=0) - math.log(len(values))
    # A run that failed says nothing of the spread among the others.
    variances = jnp.nanvar(jnp.where(jnp.isfinite(values), values, jnp.nan), axis=0, ddof=1)
    return Estimate(value=means.sum(), spread=jnp.sqrt(jnp.nansum(variances)))
