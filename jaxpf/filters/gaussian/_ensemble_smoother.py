"""The ensemble filter's smoother: Rauch, Tung and Striebel's, with a regression for the gain."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from jaxpf._jax import trees
from jaxpf._model.linear_gaussian import flatten, unflattener
from jaxpf._model.series import last_observed

Members = Float[Array, "n d"]
# In rounding errors: a direction in which the ensemble is this thin, or thinner, has no spread.
_THINNEST = 100


def paths(after: PyTree, before: PyTree, ys: PyTree) -> PyTree:
    """Each member's path, from the members after and before each observation, `[T, N, ...]`."""
    unflatten, last_seen = unflattener(trees.index(after, (0, 0))), last_observed(ys)
    after, before = (jax.vmap(jax.vmap(flatten))(members) for members in (after, before))

    def body(later: Members, t: Int[Array, ""]) -> tuple[Members, Members]:
        # Nothing is learnt after the last observation, where padding may hold anything.
        rows = after[t], before[t + 1], later - before[t + 1]
        smoothed = after[t] + _regressed(*(jnp.where(t < last_seen, x, 0) for x in rows))
        return smoothed, smoothed

    earlier = lax.scan(body, after[-1], jnp.arange(len(after) - 1), reverse=True)[1]
    return jax.vmap(jax.vmap(unflatten))(trees.append(earlier, after[-1])).state


def _regressed(parents: Members, children: Members, shifts: Members) -> Members:
    """How far the parents move, by least squares, when their children are shifted."""
    children = _centred(children)
    # In units of each entry's own spread, so that the cut-off does not depend on the user's.
    units = lax.stop_gradient(jnp.max(jnp.abs(children), axis=0, keepdims=True))
    units = jnp.where(units == 0, 1, units)
    inverse = jnp.linalg.pinv(children / units, rtol=_THINNEST * jnp.finfo(units.dtype).eps)
    return jnp.linalg.multi_dot([shifts / units, inverse, _centred(parents)], precision="highest")


def _centred(members: Members) -> Members:
    """Exactly zero in an entry that all share, whose mean would have a rounding error."""
    members -= members[:1]
    return members - members.mean(axis=0, keepdims=True)
