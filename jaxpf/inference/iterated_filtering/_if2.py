"""Iterated filtering: a particle filter on a model whose parameters take a random walk."""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jaxpf import _errors
from jaxpf._jax import autodiff, key_reuse, prng
from jaxpf._jax.prng import Words
from jaxpf._model.conditionals import ask
from jaxpf._model.state_space import (
    State,
    StateSpaceModel,
    Step,
    Wrapper,
    check_same_state,
    with_past,
)
from jaxpf.distributions import Simulator
from jaxpf.filters._shared import failures
from jaxpf.filters._shared.interface import prepare
from jaxpf.filters._shared.scan import final_state
from jaxpf.filters.particle._particle_filter import ParticleFilter
from jaxpf.inference._shared.objective import Objective
from jaxpf.inference._shared.progress_loop import Loop
from jaxpf.inference._shared.unconstrained_space import Point, Space


class IteratedFilteringResult(eqx.Module):
    """The end of an iterated filter. `model` can start `fit` or `pmmh`.

    Attributes:
        model: the model at the swarm's mean over the last quarter of the passes.
        log_likelihood: there, averaged over several plain runs.
        history: the log-likelihood of each pass, which the perturbations lower.
        trajectory: the swarm's mean after each pass, shaped like the model.
        num_skipped: the passes that failed, and left the swarm as it was.
    """

    model: PyTree
    log_likelihood: Float[Array, ""]
    history: Float[Array, " iterations"]
    trajectory: PyTree
    num_skipped: Int[Array, ""]


class _Swarm(NamedTuple):
    step: Int[Array, ""]
    points: Float[Array, "particles parameters"]
    history: Float[Array, " iterations"]
    means: Float[Array, "iterations parameters"]


class _Perturbed(Wrapper):
    """The state is the user's, with the particle's own parameters."""

    space: Space
    swarm: Float[Array, "particles parameters"]
    scale: Point

    @property
    def state_memory(self) -> int:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.model.state_memory

    @property
    def observation_memory(self) -> int:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.model.observation_memory

    def initial(self, step: Step) -> Simulator:
        def simulate(key: PRNGKeyArray) -> tuple[State, Point]:
            pick_key, walk_key, key = jax.random.split(key, 3)
            point = self._walk(
                self.swarm[jax.random.randint(pick_key, (), 0, len(self.swarm))], walk_key
            )
            return ask(self.space.model_at(point), "initial", step).draw(key), point

        return Simulator(simulate)

    def transition(self, x: tuple[State, Point], step: Step) -> Simulator:
        def simulate(key: PRNGKeyArray) -> tuple[State, Point]:
            walk_key, key = jax.random.split(key)
            point = self._walk(x[1], walk_key)
            model = self.space.model_at(point)
            state = ask(model, "transition", x[0], _unwrapped(step)).draw(key)
            check_same_state(model, x[0], state)
            return state, point

        return Simulator(simulate)

    def observation(self, x: tuple[State, Point], step: Step) -> PyTree:
        law = ask(self.space.model_at(x[1]), "observation", x[0], _unwrapped(step))
        return law.join(law.parts)

    def _walk(self, point: Point, key: PRNGKeyArray) -> Point:
        return point + self.scale * jax.random.normal(key, point.shape, point.dtype)


class _Pass(eqx.Module):
    objective: Objective
    scales: Float[Array, "iterations parameters"]
    words: Words

    def __call__(self, swarm: _Swarm) -> _Swarm:
        own, (pf,), size = self.objective, self.objective.filters, len(swarm.points)
        key = prng.standard_key(prng.substream(self.words, 0, swarm.step))
        filter_key, draw_key = jax.random.split(key)
        model = _Perturbed(own.space.model, own.space, swarm.points, self.scales[swarm.step])
        state = final_state(pf, model, own.series, filter_key)
        drawn = state.filtered.map(lambda x: x[1]).draw(size, key=draw_key)
        points = jnp.where(state.failed_at < 0, drawn, swarm.points)
        return _Swarm(
            swarm.step + 1,
            points,
            swarm.history.at[swarm.step].set(state.log_likelihood),
            swarm.means.at[swarm.step].set(points.mean(axis=0)),
        )


@key_reuse.exempt
def iterated_filtering(
    model: StateSpaceModel,
    ys: PyTree,
    pf: ParticleFilter,
    *,
    key: PRNGKeyArray,
    inputs: PyTree = None,
    num_iterations: int = 100,
    scale: float | Mapping[str, float] = 0.02,
    cooling: float = 0.1,
    progress: bool = True,
) -> IteratedFilteringResult:
    """Maximum likelihood with no gradient: IF2 (Ionides, Nguyen, Atchadé, Stoev and King, 2015).

    Use it for a simulator that `fit` refuses. It gives no standard errors and no verdict, so look
    at the history. Ctrl-C returns the work so far.

    Args:
        pf: its proposal, if any, is not used.
        scale: the standard deviation of each step of the parameters' walk, in the unconstrained
            space. A dict gives it by name, and holds the others fixed. One number applies to all,
            times the starting size of a parameter with no constraint, if that is over 1.
        cooling: the share of `scale` that is left in the last pass.
    """
    if not isinstance(pf, ParticleFilter):
        raise TypeError(f"iterated_filtering needs a ParticleFilter, not {pf!r}. Use fit.")
    _errors.check_count("num_iterations", num_iterations)
    sizes = scale.values() if isinstance(scale, Mapping) else [scale]
    if not (0 < cooling <= 1 and all(size > 0 for size in sizes)):
        raise ValueError(
            f"`scale` must be positive and `cooling` in (0, 1], not {scale}, {cooling}."
        )
    key, series = prepare(pf, model, ys, key, inputs)
    model, series = autodiff.refuse_derivative((model, series), "IF2 has no gradient.")
    if isinstance(scale, Mapping):
        space = Space.named(model, scale, "scale")
        first = space.each(lambda d: float(next(v for n, v in scale.items() if d.is_named(n))))
    else:
        space = Space.without(model, ())
        first = scale * space.scale(space.start())
    start, words = space.start(), prng.key_words(key)
    scales = (cooling ** jnp.linspace(0, 1, num_iterations))[:, None] * first[None]
    pf = dataclasses.replace(pf, proposal=None)
    objective = Objective(space, (pf,), series, words, None, False, None)
    points = jnp.tile(start[None], (pf.num_particles, 1))
    unknown = jnp.full(num_iterations, jnp.nan, float)
    swarm = _Swarm(jnp.zeros((), np.int32), points, unknown, jnp.zeros_like(scales, start.dtype))

    loop = Loop.over(objective, progress)
    one_pass = _Pass(objective, scales.astype(start.dtype), words)

    def remark(swarm: _Swarm) -> str:
        return f"log-likelihood {np.asarray(swarm.history)[int(swarm.step) - 1]:.2f}"

    swarm = loop.run("IF2", num_iterations, one_pass, swarm, after=remark, in_blocks=True)
    done = slice(int(swarm.step) if loop.is_interrupted else None)
    history, means = swarm.history[done], swarm.means[done]
    point = means[len(means) * 3 // 4 :].mean(axis=0) if len(means) else start
    result = IteratedFilteringResult(
        space.model_at(point),
        unknown[0] if loop.is_interrupted else objective.outcome(point)[0],
        history,
        jax.vmap(space.values)(means),
        jnp.sum(~jnp.isfinite(history)),
    )
    if loop.is_eager and result.num_skipped > len(history) / 2:
        failures.report(model, series, *objective.outcome(start)[1:])
        _errors.warn(
            f"iterated_filtering: the filter failed in {result.num_skipped} of {len(history)} "
            "passes. Start from other values, or use more particles or a smaller `scale`."
        )
    return result


def _unwrapped(step: Step) -> Step:
    return with_past(step, step.past_states and step.past_states[0])
