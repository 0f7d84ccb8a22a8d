"""Fixes one component of an array, while `fit` moves the whole array."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxpf._model.parameters import parameter
from jaxpf._model.state_space import State, StateSpaceModel, Step, Wrapper
from jaxpf.inference.profile._axis import Axis
from jaxpf.inference.profile._target import Target


class Pinned(Wrapper):
    """The user's model, which sees `value` where `mask` is 1, whatever its own array holds."""

    target: Target = eqx.field(static=True)
    value: Float[Array, ""] = parameter(frozen=True)
    mask: Array = parameter(frozen=True)

    def seen(self) -> StateSpaceModel:
        return self.target.moved(self.model, self.value, self.mask)

    def initial(self, step: Step) -> PyTree:
        return self.seen().initial(step)

    def transition(self, x: State, step: Step) -> PyTree:
        return self.seen().transition(x, step)

    def observation(self, x: State, step: Step) -> PyTree:
        return self.seen().observation(x, step)

    def __getattr__(self, name: str) -> Any:
        """A user's proposal reads the model's own fields."""
        if name.startswith("__") or name == "model" or not hasattr(self.model, name):
            raise AttributeError(name)
        return getattr(self.seen(), name)


class Anchor(eqx.Module):
    """The user's log-prior, and a term that gives the unseen component a maximum, of 0.

    Without it, `fit` would find a direction that the data do not determine.
    """

    axis: Axis
    free: Float[Array, ""]
    log_prior: Callable[[PyTree], Float[Array, ""]] | None

    def __call__(self, pinned: Pinned) -> Float[Array, ""]:
        shift = self.axis.free(pinned.target.value(pinned.model)) - self.free
        own = 0 if self.log_prior is None else jnp.sum(self.log_prior(pinned.seen()))
        return own - (shift / self.axis.size(self.free)) ** 2 / 2
