"""A conditionally linear model as two models: its sampled entries, and the linear ones given those.

Each takes the user's whole `Step` inside its input.
"""

from typing import NamedTuple

import equinox as eqx
import numpyro.distributions as nd
from jaxtyping import PyTree

from jaxpf._model.conditionals import ask, example_particle
from jaxpf._model.state_space import State, Step, Wrapper
from jaxpf.distributions._reading.factorised import Law


class Given(NamedTuple):
    """The input of `Linear`."""

    step: Step
    previous: State
    sampled: State


class _Half(Wrapper):
    linear: tuple[str, ...] = eqx.field(static=True)

    # The user's past is inside the input.
    state_memory = observation_memory = 0  # pyright: ignore[reportAssignmentType, reportIncompatibleMethodOverride]

    def own(self, entries: dict[str, PyTree]) -> dict[str, PyTree]:
        is_linear = isinstance(self, Linear)
        return {name: x for name, x in entries.items() if (name in self.linear) == is_linear}


class Sampled(_Half):
    """A Markov chain, whose observation is any one number, and says nothing."""

    def initial(self, step: Step) -> PyTree:
        return self.own(_returned(ask(self.model, "initial", step.input)))

    def transition(self, x: State, step: Step) -> PyTree:
        whole = example_particle(self.model, step.input).state | x
        return self.own(_returned(ask(self.model, "transition", whole, step.input)))

    def observation(self, x: State, step: Step) -> PyTree:
        return nd.Normal()


class Linear(_Half):
    """A linear Gaussian model."""

    def initial(self, step: Step) -> PyTree:
        return self.own(_returned(ask(self.model, "initial", step.input.step)))

    def transition(self, x: State, step: Step) -> PyTree:
        given: Given = step.input
        return self.own(_returned(ask(self.model, "transition", given.previous | x, given.step)))

    def observation(self, x: State, step: Step) -> PyTree:
        given: Given = step.input
        return _returned(ask(self.model, "observation", given.sampled | x, given.step))


def _returned(law: Law) -> PyTree:
    return law.join(law.parts)
