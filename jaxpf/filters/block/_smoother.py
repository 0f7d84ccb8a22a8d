"""Smooths each block along its own ancestry."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxpf._jax import trees
from jaxpf._jax.derivatives import autodiff
from jaxpf._model.particles import Particle
from jaxpf._model.series import Series
from jaxpf._model.state_space import StateSpaceModel
from jaxpf.filters._shared import collapse, particle_smoother
from jaxpf.filters._shared.scan import trace
from jaxpf.filters.block._belief import BlockBelief
from jaxpf.smoothing import AbstractSmoother, FixedLag, SmoothingResult

_NO_GRADIENT = "BlockFilter's smoother has no gradient. Its `run` and `log_likelihood` do."


def smoothed(
    pf: Any, model: StateSpaceModel, series: Series, key: PRNGKeyArray, method: AbstractSmoother
) -> SmoothingResult:
    def record(belief: BlockBelief, _: None) -> PyTree:
        return Particle(belief.as_cloud().particles.state, None), belief.ancestors

    model, series = autodiff.refuse_derivative((model, series), _NO_GRADIENT)
    state, _, (particles, ancestors) = trace(pf, model, series, key, record)
    partition, (length, _, size) = state.belief.partition, ancestors.shape
    equal = jnp.full((length, size), -jnp.log(size), float)
    history = particle_smoother.history_of(model, series, state, particles, equal, None)
    select = jax.vmap(lambda own: method.select(key, history._replace(ancestors=own))[0], 1, 1)

    def at(row: tuple[Particle, Array]) -> PyTree:
        count = jax.vmap(collapse.count_distinct, (0, None, 0, None))
        counts = count(row[1], equal[0], partition.split(row[0]), equal[0])
        return partition.take(*row).state, counts.min()

    states, counts = lax.map(at, (particles, select(ancestors)))
    remedy = "a shorter lag" if isinstance(method, FixedLag) else "method=FixedLag(lag)"
    return SmoothingResult(
        particles=states,
        log_weights=trees.nan_unless(state.failed_at < 0, equal),
        distinct_ancestors=counts,
        log_likelihood=state.log_likelihood,
        failed_at=state.failed_at,
        method=method,
        _remedy=f"Use {remedy}; or smaller blocks; or more particles.",
    )
