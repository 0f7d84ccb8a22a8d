"""The bias of the gradient. The search stops where that is zero, even with too few particles."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpf._jax import trees
from jaxpf._model.linear_gaussian import product
from jaxpf.inference._shared.objective import AUDIT, Evaluation, Objective, tickets
from jaxpf.inference._shared.progress_loop import Loop
from jaxpf.inference._shared.unconstrained_space import Space
from jaxpf.inference.fit import _refine
from jaxpf.inference.fit._refine import Refinement
from jaxpf.inference.fit._stencil import mean_and_covariance

# The filter's log-likelihood is low by about half its variance. Under this, that cannot mislead.
_HARMLESS = 0.25
# A step whose log-likelihood varies by more than this rests on a particle or two, and then nothing
# can be extrapolated.
COLLAPSED = 1.5
# The gradient's bias goes as 1 / N. A run with fewer particles shows it enlarged, and costs less.
_THINNING = 4
_THIN_RUNS = 64


def bias(
    loop: Loop, objective: Objective, choice: Array, state: Refinement, evaluation: Evaluation
) -> Float[Array, ""]:
    """The log-likelihood that the gradient's bias costs, extrapolated from N / 4 and N.

    Args:
        objective: with any twist learned at the estimate.
    """
    if not objective.num_particles:
        return np.zeros((), state.point.dtype)  # pyright: ignore[reportReturnType]

    def measure() -> Array:
        thin = objective.with_particles(max(objective.num_particles // _THINNING, 2))
        point, runs = state.estimate, tickets(AUDIT, np.arange(_THIN_RUNS))
        axes = state.information.axes
        values, _, gradients = loop.map(
            lambda run: thin.gradient(point, run, choice, axes), runs, thin.runs_in_batch
        )
        return _extrapolated(objective.space, state, evaluation, values, gradients)

    variance, worst = trees.on_host((evaluation.variance, evaluation.worst_variance))
    is_suspect = (variance > _HARMLESS) & (worst <= COLLAPSED)
    return loop.cond(is_suspect, measure, lambda: jnp.zeros_like(state.shortfall))


@eqx.filter_jit
def _extrapolated(
    space: Space, state: Refinement, evaluation: Evaluation, values: Array, gradients: Array
) -> Float[Array, ""]:
    is_sound = jnp.isfinite(values) & jnp.isfinite(gradients).all(axis=1)
    slopes = jnp.where(is_sound[:, None], product(gradients, state.information.axes), jnp.nan)
    drift, covariance = mean_and_covariance(slopes)
    inverse = _refine.inverse_curvature(state.information, space, state.estimate)
    size = jnp.sum(inverse * (jnp.outer(drift, drift) - covariance)) / 2 - state.noise
    # Where one step's weights fall on a few particles, the bias shrinks more slowly than 1 / N.
    remaining = 1 / (_THINNING - 1) + jnp.minimum(evaluation.worst_variance, 1).astype(size.dtype)
    return jnp.nan_to_num(remaining**2 * jnp.maximum(size, 0), nan=jnp.inf)
