"""The derivative of a smoother's paths, by Fisher's identity."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from jaxpf._differentiation.plan import Treatment, choose_plan
from jaxpf._jax import trees
from jaxpf._jax.derivatives import autodiff
from jaxpf._model import conditionals
from jaxpf._model.particles import Particle
from jaxpf._model.series import Series, last_observed
from jaxpf._model.state_space import StateSpaceModel, Step
from jaxpf._model.tick import Tick
from jaxpf.gradients import Marginal


def path_scores(
    model: StateSpaceModel, ys: PyTree, steps: Step, paths: PyTree
) -> Float[Array, " paths"] | None:
    """The joint log-density of each path and the data, or `None` if the states cannot be held."""
    first = Tick.first(model, Series(ys, steps.input))
    plan = choose_plan(model, first, Marginal(1), whole_paths=True)
    if Treatment.PATH in plan.initial + plan.transition:
        return None
    last_seen = last_observed(ys)

    def extend(t: Array | int, previous: Particle | None, is_used: Bool[Array, ""]) -> PyTree:
        # Padding may hold anything, and a zero cotangent times NaN is NaN.
        own, (y, step) = autodiff.differentiate_if(is_used, (model, trees.index((ys, steps), t)))
        children, terms = jax.vmap(lambda p, x: conditionals.extend_path(own, p, x, y, step))(
            previous, trees.index(paths, t)
        )
        return children, jnp.where(is_used, terms, 0)

    def body(carry: tuple[Particle, Array], t: Array) -> tuple[PyTree, None]:
        is_used = (t <= last_seen) | ~trees.any_nan(trees.index(paths, t))
        children, terms = extend(t, carry[0], is_used)
        return (children, carry[1] + terms), None

    return lax.scan(body, extend(0, None, jnp.array(True)), jnp.arange(1, trees.length(ys)))[0][1]
