"""The ensemble filter's smoother: Rauch, Tung and Striebel's, with a regression for the gain."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jaxpf._differentiation import Derivatives
from jaxpf._jax import trees
from jaxpf._model.linear_gaussian import flatten, unflattener
from jaxpf._model.particles import Cloud, Particle
from jaxpf._model.series import Series, last_observed
from jaxpf._model.state_space import StateSpaceModel
from jaxpf._model.tick import Tick
from jaxpf.filters._shared.scan import trace
from jaxpf.filters._shared.state import FilterState
from jaxpf.filters.gaussian._ensemble import EnsembleKalmanFilter, predicted

Members = Float[Array, "n d"]
# In rounding errors: a direction in which the ensemble is this thin, or thinner, has no spread.
_THINNEST = 100


class _Recording(EnsembleKalmanFilter):
    """The same filter, which also gives its members as they were before the observation."""

    def advance(  # pyright: ignore[reportIncompatibleMethodOverride]
        self, model: StateSpaceModel, belief: Cloud | None, tick: Tick, derivatives: Derivatives
    ) -> tuple[Cloud, Float[Array, ""], Particle]:
        cloud, increment, _ = super().advance(model, belief, tick, derivatives)
        return cloud, increment, predicted(model, belief, tick, self.num_particles)[0]


def paths(
    pf: EnsembleKalmanFilter, model: StateSpaceModel, series: Series, key: PRNGKeyArray
) -> tuple[FilterState, PyTree]:
    """The filter's last state, and each member's path, with leaves `[T, N, ...]`."""
    state, _, (after, before) = trace(
        _Recording(pf.num_particles), model, series, key, lambda cloud, old: (cloud.particles, old)
    )
    unflatten, last_seen = unflattener(trees.index(after, (0, 0))), last_observed(series.ys)
    after, before = (jax.vmap(jax.vmap(flatten))(members) for members in (after, before))

    def body(later: Members, t: Int[Array, ""]) -> tuple[Members, Members]:
        # Nothing is learnt after the last observation, where padding may hold anything.
        rows = after[t], before[t + 1], later - before[t + 1]
        smoothed = after[t] + _regressed(*(jnp.where(t < last_seen, x, 0) for x in rows))
        return smoothed, smoothed

    earlier = lax.scan(body, after[-1], jnp.arange(len(after) - 1), reverse=True)[1]
    return state, jax.vmap(jax.vmap(unflatten))(trees.append(earlier, after[-1])).state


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
