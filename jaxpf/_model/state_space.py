"""The state-space model, and what its methods are told about the current step."""

import abc
from typing import TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PyTree

from jaxpf._jax import trees
from jaxpf._model import parameters
from jaxpf._model.series import Series

T = TypeVar("T")
# Each is any pytree of arrays that the user chooses.
State: TypeAlias = PyTree
Observation: TypeAlias = PyTree
Input: TypeAlias = PyTree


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
    input: Input = None
    past_states: PyTree = None
    past_observations: PyTree = None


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
    def transition(self, x: State, step: Step) -> PyTree:
        """The law of `xs[t]`, given `x = xs[t-1]`."""

    @abc.abstractmethod
    def observation(self, x: State, step: Step) -> PyTree:
        """The law of `ys[t]`, given `x = xs[t]`."""

    def __check_init__(self) -> None:
        for name in ("state_memory", "observation_memory"):
            memory = getattr(self, name)
            if not isinstance(memory, int) or memory < 0:
                raise ValueError(
                    f"{type(self).__name__}.{name} must be a Python integer of 0 or more, but is "
                    f"{memory!r}."
                )
        parameters.check(self)


class Wrapper(StateSpaceModel):
    """A model of ours around the user's, which is the one that errors name."""

    model: StateSpaceModel

    @property
    def state_memory(self) -> int:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.model.state_memory

    @property
    def observation_memory(self) -> int:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.model.observation_memory


def unwrapped(model: StateSpaceModel) -> StateSpaceModel:
    return unwrapped(model.model) if isinstance(model, Wrapper) else model


def model_name(model: StateSpaceModel) -> str:
    return type(unwrapped(model)).__name__


def check_model(model: object) -> None:
    if not isinstance(model, StateSpaceModel):
        raise TypeError(
            f"`model` must be an instance of a jaxpf.StateSpaceModel subclass, but is {model!r}."
        )
    parameters.check(model)


def blank_memory(value: T, size: int) -> T | None:
    """The past before the start: `size` zeros like `value`."""
    if size == 0:
        return None
    return jax.tree.map(lambda x: jnp.zeros((size, *jnp.shape(x)), jnp.result_type(x)), value)


def remember(past: T | None, value: T) -> T | None:
    """Puts `value` first, and forgets the oldest."""
    return None if past is None else trees.prepend(value, trees.index(past, slice(-1)))


def with_past(step: Step, past_states: PyTree) -> Step:
    """The step, as a particle with this past sees it."""
    return Step(step.t, step.input, past_states, step.past_observations)


def first_step(model: StateSpaceModel, series: Series) -> Step:
    y, input = trees.index(series, 0)
    return Step(jnp.zeros((), int), input, None, blank_memory(y, model.observation_memory))


def all_steps(model: StateSpaceModel, series: Series) -> Step:
    """The steps of a whole series, along a leading axis."""
    (ys, inputs), times, past = series, jnp.arange(trees.length(series)), None
    if model.observation_memory:
        when = times[:, None] - jnp.arange(1, model.observation_memory + 1)[None]
        past = trees.index(ys, jnp.maximum(when, 0))
        past = trees.where(when >= 0, past, jax.tree.map(jnp.zeros_like, past))
    return Step(times, inputs, None, past)


def check_same_state(
    model: StateSpaceModel,
    before: State,
    after: State,
    methods: tuple[str, str] = ("initial", "transition"),
) -> None:
    """Raises unless `transition` kept the structure, shapes and dtypes of one particle's state."""
    if trees.describe(before) != trees.describe(after):
        name = model_name(model)
        raise ValueError(
            f"{name}.{methods[0]} gives a state of {trees.describe(before)}, but "
            f"{name}.{methods[1]} turns it into {trees.describe(after)}. Both must give the same "
            "structure, shape and dtype."
        )
