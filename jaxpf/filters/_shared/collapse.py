"""Whether a smoother's paths have merged into too few to stand for a law, and what then helps."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jaxpf import _errors
from jaxpf._jax import trees
from jaxpf.smoothing import AbstractSmoother, BackwardSampling, FixedLag, Genealogy, SmoothingResult

# With fewer effective particles, the spread is too small by a tenth, and noisy by a third.
_FEWEST = 5
# One surprising observation may thin a few times that far. Half as many, or this share of the
# times, is a collapse.
_SHARE_OF_TIMES = 0.1
# Paths that are few to begin with have collapsed only once they are this share of their number.
_LEAST_SHARE = 1 / 8
# More distinct particles than this are taken to be enough, whatever their shares.
_PLENTY = 50


def count_distinct(
    indices: Int[Array, " m"],
    log_weights: Float[Array, " m"],
    particles: PyTree,
    filter_log_weights: Float[Array, " n"],
) -> Int[Array, ""]:
    """The filter's particles that one time's sample rests on. If they are all alike, it is all."""
    size, is_alive = len(filter_log_weights), filter_log_weights > -jnp.inf
    indices = jnp.where(log_weights > -jnp.inf, indices, size)
    used = jnp.zeros(size, np.int32).at[indices].set(1, mode="drop", wrap_negative_indices=False)
    rows = trees.as_rows(particles)
    are_alike = jnp.all((rows == rows[:, jnp.argmax(is_alive), None]) | ~is_alive[None])
    return jnp.where(are_alike, jnp.sum(is_alive, dtype=int), jnp.sum(used, dtype=int))


def remedy(
    method: AbstractSmoother, *, could_draw_back: bool, could_twist: bool, can_lag: bool
) -> str:
    """Only what the call does not do already, and what its filter and model allow."""
    options = []
    if could_draw_back and isinstance(method, Genealogy | FixedLag):
        options.append("method=BackwardSampling()")
    if isinstance(method, BackwardSampling) and not method.exact:
        options.append("BackwardSampling with more `num_moves`, or exact=True")
    if can_lag and not isinstance(method, BackwardSampling):
        options.append("a shorter lag" if isinstance(method, FixedLag) else "method=FixedLag(lag)")
    if could_twist:
        options.insert(0, "a TwistedFilter, whose particles look ahead")
    return "Use " + "; or ".join([*options, "more particles"]) + "."


def report(result: SmoothingResult) -> None:
    arrays = jax.tree.leaves(result)
    if not all(getattr(x, "is_fully_addressable", True) for x in arrays) or result.failed_at >= 0:
        return
    counts = _effective_counts(result)
    size = result.log_weights.shape[1]
    fewest = min(_FEWEST, _LEAST_SHARE * size)
    is_collapsed = counts < fewest
    if is_collapsed.mean() > _SHARE_OF_TIMES or np.any(counts < fewest / 2):
        t = int(np.nanargmin(counts))
        _errors.warn(
            f"The smoother's paths have collapsed at {is_collapsed.sum():,} of {len(counts):,} "
            f"times. At time {t} its {size:,} draws are worth {counts[t]:.1f} of the filter's "
            "particles, so the spread there is far too small and the mean is noisy. "
            + result._remedy  # noqa: SLF001
        )


def _effective_counts(result: SmoothingResult) -> Float[np.ndarray, " time"]:
    """`1 / Σ share²`, over the filter's particles that the sample rests on."""
    weights, distinct = (
        np.exp(np.asarray(result.log_weights)),
        np.asarray(result.distinct_ancestors),
    )
    counts = np.minimum(distinct, 1 / np.sum(weights**2, axis=1))
    times = np.flatnonzero((distinct < _PLENTY) & (counts > 0))
    leaves = [
        np.asarray(x)
        for x in jax.tree.leaves(result.particles)
        if len(times) and not trees.is_key(x)
    ]
    for t in times:
        is_alive = weights[t] > 0
        rows = np.column_stack(
            [x[t].reshape(len(is_alive), x[t, 0].size)[is_alive] for x in leaves]
        )
        values, kinds = np.unique(rows, axis=0, return_inverse=True)
        # The values tell the particles apart, unless the state is discrete or was drawn afresh.
        if len(values) == distinct[t]:
            counts[t] = 1 / np.sum(np.bincount(kinds.ravel(), weights[t, is_alive]) ** 2)
    return counts
