"""A user's potential, in the place of the observation's density."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxpf._jax import trees
from jaxpf._model.conditionals import ask
from jaxpf._model.state_space import Observation, State, StateSpaceModel, Step, Wrapper

LogPotential = Callable[[StateSpaceModel, State, Observation, Step], Float[Array, "..."]]


class _Potential(NamedTuple):
    log_prob: Callable[[Observation], Array]


class _WithPotential(Wrapper):
    """As a model, it is weighted, smoothed and differentiated like any other."""

    log_potential: LogPotential

    def initial(self, step: Step) -> PyTree:
        law = ask(self.model, "initial", step)
        return law.join(law.parts)

    def transition(self, x: State, step: Step) -> PyTree:
        law = ask(self.model, "transition", x, step)
        return law.join(law.parts)

    def observation(self, x: State, step: Step) -> _Potential:
        def log_prob(y: Observation) -> Array:
            return jnp.asarray(self.log_potential(self.model, *trees.copied((x, y, step))))

        return _Potential(log_prob)


def with_potential(model: StateSpaceModel, log_potential: LogPotential | None) -> StateSpaceModel:
    return model if log_potential is None else _WithPotential(model, log_potential)


def without_potential(model: StateSpaceModel) -> StateSpaceModel:
    """What a proposal or a move is shown."""
    return model.model if isinstance(model, _WithPotential) else model
