"""One pass of iterated filtering: a particle filter on a model whose parameters take a walk."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, PyTree

from jaxpf._differentiation import Derivatives
from jaxpf._jax import trees
from jaxpf._jax.random import prng
from jaxpf._jax.random.prng import KeyData
from jaxpf._model.conditionals import ask
from jaxpf._model.early_start import law_before_start, transition_from
from jaxpf._model.particles import Cloud
from jaxpf._model.potential import LogPotential, with_potential
from jaxpf._model.series import Series, last_observed
from jaxpf._model.state_space import (
    State,
    StateSpaceModel,
    Step,
    Wrapper,
    check_same_state,
    with_past,
)
from jaxpf._model.tick import Tick
from jaxpf.distributions import Simulator
from jaxpf.filters._shared.recursion import Recursion, Update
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
    share: Float[ArrayLike, ""]
    """What cooling has left, which is already in those."""

    def of(self, coordinates: Int[Array, " read"]) -> "Walk":
        return Walk(self.first[coordinates], self.later[coordinates], self.share)


class Passed(NamedTuple):
    points: Points
    mean: Point
    log_likelihood: Float[Array, ""]
    num_failed_steps: Int[Array, ""]


class Pass(eqx.Module):
    """Filters each dataset in turn, and hands the swarm from one to the next.

    A dataset selects only the coordinates that it reads. The others' own parameters would gain
    nothing from its resampling, and lose their variety.
    """

    likelihood: Likelihood
    space: Space

    @eqx.filter_jit
    def __call__(self, points: Points, walk: Walk, key_data: KeyData) -> Passed:
        def one(points: Points, i: Int[Array, ""]) -> tuple[Points, PyTree]:
            return self._filter(points, i, walk, jax.random.fold_in(prng.standard_key(key_data), i))

        datasets = jnp.arange(self.likelihood.num_datasets, dtype=np.uint32)
        points, (values, counts) = lax.scan(one, points, datasets)
        value = values.sum() + jnp.where(counts.any(), -jnp.inf, 0)
        return Passed(points, points.mean(axis=0), value, counts.sum(dtype=np.int32))

    def _filter(
        self, points: Points, dataset: Int[Array, ""], walk: Walk, key: PRNGKeyArray
    ) -> tuple[Points, tuple[Float[Array, ""], Int[Array, ""]]]:
        pf, (model, series) = self.likelihood.pf, self.likelihood.dataset(self.space.model, dataset)
        columns = read_by(self.space, self.likelihood.panel, dataset)
        perturbed = Perturbed.of(
            pf, model, series, self.space, points[:, columns], walk.of(columns)
        )
        filter_key, draw_key = jax.random.split(key)
        recursion = _PassingOver(_bare(pf))
        state, _, has_failed = trace(recursion, perturbed, series, filter_key, lambda _, flag: flag)
        drawn = state.filtered.map(lambda x: x[1]).draw(len(points), key=draw_key)
        kept = jnp.where(state.failed_at < 0, drawn, perturbed.swarm)
        return points.at[:, columns].set(kept), (
            state.log_likelihood,
            has_failed.sum(dtype=np.int32),
        )


class _PassingOver(Recursion):
    """Takes an observation that no particle could have made for a missing one, and says so."""

    pf: Any

    @property
    def resampler(self) -> PyTree:
        return self.pf.resampler

    @property
    def num_particles(self) -> int:
        return self.pf.num_particles

    def advance(
        self, model: StateSpaceModel, belief: Cloud | None, tick: Tick, derivatives: Derivatives
    ) -> Update:
        new, increment, _ = self.pf.advance(model, belief, tick, derivatives)
        zeros, size = jnp.zeros_like(new.raw_log_weights), jnp.full_like(new.ess, new.size)
        weights = Cloud(None, zeros, jnp.zeros_like(new.top), size, size)
        if belief is not None:
            is_resampled = belief.ess < self.pf.ess_threshold * new.size
            weights = trees.where(
                is_resampled, weights, dataclasses.replace(belief, particles=None)
            )
        has_failed = increment == -jnp.inf
        weights = trees.where(has_failed, weights, dataclasses.replace(new, particles=None))
        cloud = dataclasses.replace(weights, particles=new.particles)
        return cloud, jnp.where(has_failed, 0, increment), has_failed

    def early_belief(
        self, model: StateSpaceModel, tick: Tick, derivatives: Derivatives
    ) -> tuple[Cloud, PyTree] | None:
        found = self.pf.early_belief(model, tick, derivatives)
        return found and (found[0], jnp.array(False))


class Perturbed(Wrapper):
    """The state is the user's, with the particle's own parameters."""

    space: Space
    swarm: Points
    walk: Walk
    last_seen: Int[Array, ""]
    log_potential: LogPotential | None

    @classmethod
    def of(
        cls,
        pf: object,
        model: StateSpaceModel,
        series: Series,
        space: Space,
        swarm: Points,
        walk: Walk,
    ) -> "Perturbed":
        """For one dataset, and the model that it sees."""
        own, potential = Space(model, space.names), getattr(pf, "log_potential", None)
        return cls(model, own, swarm, walk, last_observed(series.ys), potential)

    def initial(self, step: Step) -> Simulator:
        is_early = law_before_start(self.model, step) is not None

        def simulate(key: PRNGKeyArray) -> tuple[State, Point]:
            pick_key, walk_key, key = jax.random.split(key, 3)
            point = self.swarm[jax.random.bits(pick_key, (), np.uint32) % len(self.swarm)]
            point = self._moved(point, self.walk.first, step, walk_key)
            model = self.space.model_at(point)
            before = law_before_start(model, step) if is_early else None
            return before.sample(key) if before else ask(model, "initial", step).draw(key), point

        return transition_from(self, Simulator(simulate), step) if is_early else Simulator(simulate)

    def transition(self, x: tuple[State, Point], step: Step) -> Simulator:
        def simulate(key: PRNGKeyArray) -> tuple[State, Point]:
            walk_key, key = jax.random.split(key)
            point = self._moved(x[1], jnp.where(step.t > 0, self.walk.later, 0), step, walk_key)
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
        return trees.computed_once(point + scale * jax.random.normal(key, point.shape, point.dtype))


def _bare(pf: PyTree) -> Recursion:
    """Without the user's code, which knows nothing of the parameters in each particle."""
    resampler = Systematic() if isinstance(pf.resampler, AbstractSelection) else pf.resampler
    return trees.replaced(pf, resampler=resampler, log_potential=None, rejuvenation=None)


def read_by(space: Space, panel: Panel, dataset: Int[Array, ""]) -> Int[Array, " read"]:
    """The coordinates that one dataset reads, in the order of its own model's space."""
    start = space.start()
    numbered = space.tree(jnp.arange(len(start), dtype=start.dtype))
    return ravel_pytree(panel.select(numbered, dataset))[0].astype(np.int32)


def _unwrapped(step: Step) -> Step:
    return with_past(step, step.past_states and step.past_states[0])
