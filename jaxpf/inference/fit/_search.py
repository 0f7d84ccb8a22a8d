"""The first stage of `fit`: steps of an optax optimiser."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int, PyTree

from jaxpf._jax import trees
from jaxpf.inference._shared.objective import SEARCH, Objective, ticket_of
from jaxpf.inference._shared.progress_loop import Loop
from jaxpf.inference._shared.unconstrained_space import Point, Space
from jaxpf.inference.fit import _optimizers
from jaxpf.inference.fit._optimizers import Optimizer
from jaxpf.inference.fit._settings import Settings

# A twist costs as much as some ten gradients, and a search renews it up to this many times.
_STEPS_WITH_A_TWIST, _MOST_TWISTS = 5, 20


class Search(NamedTuple):
    """Checkpoints store these fields by name."""

    step: Int[Array, ""]
    point: Point
    last_sound: Point
    average: Point
    """Over the last quarter of a noisy search. Before that, and without noise, the latest point."""
    optimizer_state: PyTree
    choice: Int[Array, ""]
    num_skipped: Int[Array, ""]
    history: Float[Array, " steps"]
    trajectory: Float[Array, "steps parameters"] | None


class Searching(NamedTuple):
    """A search with the twists that it is using, which no checkpoint keeps."""

    search: Search
    twists: PyTree
    age: Int[Array, ""]

    @classmethod
    def of(cls, objective: Objective, search: Search) -> "Searching":
        return cls(search, objective.blank_twists(), np.int32(0))  # pyright: ignore[reportArgumentType]

    @property
    def step(self) -> Int[Array, ""]:
        return self.search.step


@eqx.filter_jit
def start(space: Space, optimizer: Optimizer, num_steps: int, keeps_trajectory: bool) -> Search:
    point, zero = space.start(), jnp.zeros((), np.int32)
    trajectory = (
        jnp.full((num_steps, len(point)), jnp.nan, point.dtype) if keeps_trajectory else None
    )
    state = jax.tree.map(
        lambda x: jnp.asarray(x).astype(jnp.result_type(x)), optimizer.init(space.tree())
    )
    history = jnp.full(num_steps, jnp.nan, float)
    return Search(zero, point, point, point, state, zero, zero, history, trajectory)


def advance(loop: Loop, objective: Objective, settings: Settings, state: Searching) -> Searching:
    search, twists, age = state
    if twists is not None:
        is_due = age % max(_STEPS_WITH_A_TWIST, len(search.history) // _MOST_TWISTS) == 0
        twists = loop.cond(
            is_due,
            lambda: objective.around(search.point, search.step).likelihood.twists,
            lambda: state.twists,
        )
        objective = objective.with_twists(twists)
    if loop.is_eager and age == 0:
        objective.compile(search.point)
    return Searching(_stepped(loop, objective, settings, search), twists, age + 1)


def _stepped(loop: Loop, objective: Objective, settings: Settings, search: Search) -> Search:
    step = trees.on_host(search.step)
    if len(objective.filters) > 1:
        is_due = (step[None] == np.array(settings.pilot_steps, np.int32)).any()
        choice = loop.cond(
            is_due, lambda: objective.pilot(loop, search.point, step), lambda: search.choice
        )
        search = search._replace(choice=choice)
    ticket = ticket_of(SEARCH, step)
    found = objective.gradient(search.point, ticket, search.choice)
    return _update(objective, settings.optimizer, search, ticket, *found)


@eqx.filter_jit
def _update(
    objective: Objective,
    optimizer: Optimizer,
    search: Search,
    ticket: Array,
    value: Float[Array, ""],
    log_likelihood: Float[Array, ""],
    gradient: Point,
) -> Search:
    tree, descent = objective.space.tree(search.point), objective.space.tree(-gradient)
    updates, state = _optimizers.update(
        *(optimizer, descent, search.optimizer_state, tree),
        value=-value,
        loss=lambda tree: -objective.value(ravel_pytree(tree)[0], ticket)[0],
    )
    moved = ravel_pytree(optax.apply_updates(tree, updates))[0]
    is_sound = trees.all_finite((value, gradient, moved))
    # The fault may lie in this point and not in the noise, so go halfway back to a sound one.
    point = jnp.where(is_sound, moved, (search.point + search.last_sound) / 2)
    last_sound = jnp.where(is_sound, search.point, search.last_sound)

    is_noisy = objective.is_noisy or objective.batch_size is not None
    count = jnp.maximum(search.step + 1 - len(search.history) * 3 // 4, 1) if is_noisy else 1
    weight = jnp.asarray(count).astype(point.dtype) ** -1
    kept = search.trajectory
    return Search(
        search.step + 1,
        point,
        last_sound,
        (1 - weight) * search.average + weight * last_sound,
        trees.where(is_sound, state, search.optimizer_state),
        search.choice,
        search.num_skipped + (~is_sound).astype(np.int32),
        search.history.at[search.step].set(log_likelihood),
        None if kept is None else kept.at[search.step].set(search.point),
    )
