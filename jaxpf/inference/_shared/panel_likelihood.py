"""The plain log-likelihood of one dataset or of a panel, and its Monte Carlo error."""

import math
from collections.abc import Collection
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jaxpf._jax import trees
from jaxpf._model import parameters
from jaxpf._model.data import Raw, Series
from jaxpf._model.state_space import StateSpaceModel, check_model
from jaxpf.filters._shared import failures, scan
from jaxpf.filters._shared.interface import AbstractFilter, prepare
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

    @property
    def num_datasets(self) -> int:
        return trees.length(self.series)

    @eqx.filter_jit
    def run(
        self, model: StateSpaceModel, key: PRNGKeyArray
    ) -> tuple[Float[Array, " datasets"], Int[Array, " datasets"]]:
        """Each dataset's log-likelihood and `failed_at`."""
        own, shared = self.panel.split(model)

        def one(own: PyTree, series: Series, key: PRNGKeyArray) -> tuple[Array, Array]:
            return scan.log_likelihood(self.pf, eqx.combine(own, shared), series, key)

        rows = own, self.series, jax.random.split(key, self.num_datasets)
        if self.num_datasets == 1:
            return trees.index(one(*trees.index(rows, 0)), None)
        return jax.vmap(one)(*rows)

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


def prepare_panel(
    pf: AbstractFilter,
    model: StateSpaceModel,
    ys: Raw,
    key: PRNGKeyArray | None,
    inputs: Raw,
    batched: bool,
    per_dataset: Collection[str] | str,
) -> tuple[PRNGKeyArray, StateSpaceModel, PanelLikelihood]:
    """`prepare`, which also gives each dataset its own value of the parameters so named."""
    check_model(model)
    panel = Panel.of(model, per_dataset, batched)
    key, series = prepare(pf, panel.example(model), ys, key, inputs, axes=2 if batched else 1)
    likelihood = PanelLikelihood(pf, panel, series if batched else trees.index(series, None))
    model = panel.spread(model, likelihood.num_datasets)
    parameters.check(model)
    return key, model, likelihood


@jax.jit
def _pooled(values: Float[Array, "runs datasets"]) -> Estimate:
    means = jax.nn.logsumexp(values, axis=0) - math.log(len(values))
    # A run that failed says nothing of the spread among the others.
    variances = jnp.nanvar(jnp.where(jnp.isfinite(values), values, jnp.nan), axis=0, ddof=1)
    return Estimate(value=means.sum(), spread=jnp.sqrt(jnp.nansum(variances)))
