"""What a proposal must provide."""

import abc

import equinox as eqx
from jaxtyping import Array, Float, PyTree

from jaxpf._jax import trees
from jaxpf._model import conditionals
from jaxpf._model.particles import Particle
from jaxpf._model.potential import without_potential
from jaxpf._model.state_space import Observation, State, StateSpaceModel, Step, with_past
from jaxpf._model.tick import Tick
from jaxpf.distributions._reading.factorised import Law


class AbstractProposal(eqx.Module):
    """Where to draw one particle from, once the observation `y` is known.

    The methods mirror the model's, and return distributions with a density that is positive
    wherever the model's is. The filter corrects the weights, so a proposal changes the variance and
    never the answer. At a step where any of `y` is missing, the model's own law is used.
    """

    def initial(self, model: StateSpaceModel, y: Observation, step: Step) -> PyTree:
        """The proposal for `xs[0]`. By default, the model's."""
        return model.initial(step)

    @abc.abstractmethod
    def transition(self, model: StateSpaceModel, x: State, y: Observation, step: Step) -> PyTree:
        """The proposal for `xs[t]`, given `x = xs[t-1]` and `y = ys[t]`."""

    def look_ahead(
        self, model: StateSpaceModel, x: State, y: Observation, step: Step
    ) -> Float[Array, ""] | None:
        """A finite guess at `log p(ys[t] | xs[t-1] = x)`, which makes the filter auxiliary.

        Resampling then favours the parents that are likely to explain `y`.
        """
        return None


def source(model: StateSpaceModel, parent: Particle | None, tick: Tick) -> Law:
    """The law that a particle is drawn from."""
    if (proposal := tick.proposal) is None:
        return conditionals.prior(model, parent, tick.step)
    name, model = type(proposal).__name__, without_potential(model)
    parent, y, step = trees.copied((parent, tick.y, tick.step))
    if parent is None:
        return Law(proposal.initial(model, y, step), f"{name}.initial")
    step = with_past(step, parent.past)
    return Law(proposal.transition(model, parent.state, y, step), f"{name}.transition")
