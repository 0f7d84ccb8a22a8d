"""What a proposal must provide."""

import abc

import equinox as eqx
from jaxtyping import Array, Float, PyTree

from jaxpf._model.state_space import Observation, State, StateSpaceModel, Step


class AbstractProposal(eqx.Module):
    """Where to draw one particle from, once the observation `y` is known.

    The methods mirror the model's, and return distributions with a density that is positive
    wherever the model's is. The filter corrects the weights, so a proposal changes the variance and
    never the answer. For a dict state they name only the parts that they draw, and the model
    supplies the others, and every `Delta`.

    At a step where any of `y` is missing, the model's own law is used. Set `handles_missing = True`
    in a subclass to be asked there too, with NaN in `y`, up to the last observation.
    """

    # No annotation: one would make this a dataclass field, and reorder a subclass's arguments.
    handles_missing = False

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
