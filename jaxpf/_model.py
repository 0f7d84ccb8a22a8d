"""The state-space model, and what its methods are told about the current step."""

import abc
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PyTree

from jaxpf import _parameters, _tree

T = TypeVar("T")


class Step(eqx.Module):
    """What a model's methods know besides the state.

    Attributes:
        t: the time index, from 0.
        input: `inputs[t]`, or `None`.
        past_states: with `state_memory = L`, the states at `t-1, ..., t-L` along a leading axis,
            and zeros before the start. It is `None` in `initial`, which defines their shape.
        past_observations: the same for `observation_memory`. A missing one stays NaN.
    """

    t: Int[Array, ""]
    input: PyTree = None
    past_states: PyTree = None
    past_observations: PyTree = None

    def _remembering(self, past_states: PyTree) -> "Step":
        """This step, as seen by a particle with the given past."""
        return Step(self.t, self.input, past_states, self.past_observations)


class StateSpaceModel(eqx.Module):
    """The law of one particle. Subclass it, declare the parameters, and write three methods.

    Each method returns a distribution (anything with `sample(key)` and `log_prob(value)`), or a
    pytree of them for a pytree value. `ys[t]` observes `xs[t]`, for `t = 0, ..., T-1`.

    Set `state_memory` or `observation_memory`, as a class attribute or a static field, to see
    that many past values in `step`.
    """

    # No annotation: one would make these dataclass fields, and reorder a subclass's arguments.
    state_memory = 0
    observation_memory = 0

    @abc.abstractmethod
    def initial(self, step: Step) -> PyTree:
        """The law of `xs[0]`."""

    @abc.abstractmethod
    def transition(self, x: Any, step: Step) -> PyTree:
        """The law of `xs[t]`, given `x = xs[t-1]`."""

    @abc.abstractmethod
    def observation(self, x: Any, step: Step) -> PyTree:
        """The law of `ys[t]`, given `x = xs[t]`."""

    def __check_init__(self) -> None:
        for name in ("state_memory", "observation_memory"):
            memory = getattr(self, name)
            if not isinstance(memory, int) or memory < 0:
                raise ValueError(
                    f"{type(self).__name__}.{name} must be a Python integer of 0 or more, but is "
                    f"{memory!r}."
                )
        _parameters.check(self)


def check_model(model: Any) -> None:
    if not isinstance(model, StateSpaceModel):
        raise TypeError(
            f"`model` must be an instance of a jaxpf.StateSpaceModel subclass, but is {model!r}."
        )
    _parameters.check(model)


def blank_memory(value: T, size: int) -> T | None:
    """The past before the start: `size` zeros like `value`."""
    if size == 0:
        return None
    return jax.tree.map(lambda x: jnp.zeros((size, *jnp.shape(x)), jnp.result_type(x)), value)


def remember(past: T | None, value: T) -> T | None:
    """Puts `value` first, and forgets the oldest."""
    return None if past is None else _tree.prepend(value, _tree.index(past, slice(-1)))


def first_row(model: StateSpaceModel, ys: PyTree, inputs: PyTree) -> tuple[PyTree, Step]:
    y, input = _tree.index((ys, inputs), 0)
    return y, Step(jnp.zeros((), int), input, None, blank_memory(y, model.observation_memory))


def all_steps(model: StateSpaceModel, ys: PyTree, inputs: PyTree) -> Step:
    """The steps of a whole series, along a leading axis."""
    times, past = jnp.arange(_tree.length(ys)), None
    if model.observation_memory:
        when = times[:, None] - jnp.arange(1, model.observation_memory + 1)[None]
        past = _tree.index(ys, jnp.maximum(when, 0))
        past = _tree.where(when >= 0, past, jax.tree.map(jnp.zeros_like, past))
    return Step(times, inputs, None, past)


def check_same_state(model: StateSpaceModel, before: PyTree, after: PyTree) -> None:
    """Raises unless `transition` kept the structure, shapes and dtypes of one particle's state."""
    if _tree.describe(before) != _tree.describe(after):
        name = type(model).__name__
        raise ValueError(
            f"{name}.initial gives a state of {_tree.describe(before)}, but {name}.transition "
            f"turns it into {_tree.describe(after)}. Both must give the same structure, shape and "
            "dtype."
        )
