"""One pass of iterated filtering: a particle filter on a model whose parameters take a walk."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from jaxpf._jax import trees
from jaxpf._jax.random import prng
from jaxpf._jax.random.prng import KeyData
from jaxpf._model.conditionals import ask
from jaxpf._model.potential import LogPotential, with_potential
from jaxpf._model.series import last_observed
from jaxpf._model.state_space import State, Step, Wrapper, check_same_state, with_past
from jaxpf.distributions import Simulator
from jaxpf.filters._shared.recursion import Recursion
from jaxpf.filters._shared.scan import trace
from jaxpf.inference._shared.likelihood import Likelihood
from jaxpf.inference._shared.panel import Panel
from jaxpf.inference._shared.unconstrained_space import Point, Space
from jaxpf.resampling import AbstractSelection, Systematic

Points = Float[Array, "particles parameters"]


class Walk(NamedTuple):
    """The standard deviation of each coordinate's step, at time 0 and afterwards."""

    first: Point
    later: Point


class Swarm(NamedTuple):
    step: Int[Array, ""]
    points: Points
    history: Float[Array, " iterations"]
    means: Float[Array, "iterations parameters"]

    @staticmethod
    @eqx.filter_jit
    def at(space: Space, num_particles: int, num_iterations: int) -> "Swarm":
        point = space.start()
        return Swarm(
            step=jnp.zeros((), np.int32),
            points=trees.repeat(point, num_particles),
            history=jnp.full(num_iterations, jnp.nan, float),
            means=trees.repeat(point, num_iterations),
        )


class Pass(eqx.Module):
    """Filters each dataset in turn, and hands the swarm from one to the next.

    A dataset selects only the coordinates that it reads. The others' own parameters would gain
    nothing from its resampling, and lose their variety.
    """

    likelihood: Likelihood
    space: Space
    walk: Walk
    cooling: Float[Array, " iterations"]
    key_data: KeyData

    def __call__(self, swarm: Swarm) -> Swarm:
        key = prng.standard_key(prng.substream(self.key_data, 0, swarm.step))
        walk = Walk(*(self.cooling[swarm.step] * scale for scale in self.walk))
        datasets = jnp.arange(self.likelihood.num_datasets, dtype=np.uint32)
        points, values = lax.scan(
            lambda points, i: self._filter(points, i, walk, jax.random.fold_in(key, i)),
            swarm.points,
            datasets,
        )
        return Swarm(
            step=swarm.step + 1,
            points=points,
            history=swarm.history.at[swarm.step].set(values.sum()),
            means=swarm.means.at[swarm.step].set(points.mean(axis=0)),
        )

    def _filter(
        self, points: Points, dataset: Int[Array, ""], walk: Walk, key: PRNGKeyArray
    ) -> tuple[Points, Float[Array, ""]]:
        pf, (model, series) = self.likelihood.pf, self.likelihood.dataset(self.space.model, dataset)
        columns = _columns(self.space, self.likelihood.panel, dataset)
        perturbed = _Perturbed(
            model=model,
            space=Space(model, self.space.names),
            swarm=points[:, columns],
            walk=trees.index(walk, columns),
            last_seen=last_observed(series.ys),
            log_potential=pf.log_potential,  # pyright: ignore[reportAttributeAccessIssue]
        )
        filter_key, draw_key = jax.random.split(key)
        state = trace(_bare(pf), perturbed, series, filter_key, lambda *_: None).state
        drawn = state.filtered.map(lambda x: x[1]).draw(len(points), key=draw_key)
        kept = jnp.where(state.failed_at < 0, drawn, perturbed.swarm)
        return points.at[:, columns].set(kept), state.log_likelihood


class _Perturbed(Wrapper):
    """The state is the user's, with the particle's own parameters."""

    space: Space
    swarm: Points
    walk: Walk
    last_seen: Int[Array, ""]
    log_potential: LogPotential | None

    def initial(self, step: Step) -> Simulator:
        def simulate(key: PRNGKeyArray) -> tuple[State, Point]:
            pick_key, walk_key, key = jax.random.split(key, 3)
            point = self.swarm[jax.random.randint(pick_key, (), 0, len(self.swarm))]
            point = self._moved(point, self.walk.first, step, walk_key)
            return ask(self.space.model_at(point), "initial", step).draw(key), point

        return Simulator(simulate)

    def transition(self, x: tuple[State, Point], step: Step) -> Simulator:
        def simulate(key: PRNGKeyArray) -> tuple[State, Point]:
            walk_key, key = jax.random.split(key)
            point = self._moved(x[1], self.walk.later, step, walk_key)
            model = self.space.model_at(point)
            state = ask(model, "transition", x[0], _unwrapped(step)).draw(key)
            check_same_state(model, x[0], state)
            return state, point

        return Simulator(simulate)

    def observation(self, x: tuple[State, Point], step: Step) -> PyTree:
        model = with_potential(self.space.model_at(x[1]), self.log_potential)
        law = ask(model, "observation", x[0], _unwrapped(step))
        return law.join(law.parts)

    def _moved(self, point: Point, scale: Point, step: Step, key: PRNGKeyArray) -> Point:
        # In the padding of a short series, no observation would pull the walk back.
        is_moving: Bool[Array, ""] = step.t <= self.last_seen.astype(step.t.dtype)
        scale = jnp.where(is_moving, scale, 0)
        return point + scale * jax.random.normal(key, point.shape, point.dtype)


def _bare(pf: PyTree) -> Recursion:
    """Without the user's code, which knows nothing of the parameters in each particle."""
    resampler = Systematic() if isinstance(pf.resampler, AbstractSelection) else pf.resampler
    return trees.replaced(pf, resampler=resampler, log_potential=None, rejuvenation=None)


def _columns(space: Space, panel: Panel, dataset: Int[Array, ""]) -> Int[Array, " read"]:
    """The coordinates that one dataset reads, in the order of its own model's space."""
    start = space.start()
    numbered = space.tree(jnp.arange(len(start), dtype=start.dtype))
    return ravel_pytree(panel.select(numbered, dataset))[0].astype(np.int32)


def _unwrapped(step: Step) -> Step:
    return with_past(step, step.past_states and step.past_states[0])
