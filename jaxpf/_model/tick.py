"""All that a filter is given for one step, besides the model and its previous belief."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree

from jaxpf._jax import trees
from jaxpf._jax.derivatives import autodiff
from jaxpf._jax.random import prng
from jaxpf._jax.random.prng import KeyData
from jaxpf._model.partition import Partition
from jaxpf._model.series import Series, is_missing
from jaxpf._model.state_space import Observation, StateSpaceModel, Step, first_step

# The random streams of one step. Each part of the state has its own, from `FIRST_PART_STREAM` on.
RESAMPLING_STREAM, GRADIENT_STREAM, SPARE_STREAM, FIRST_PART_STREAM = range(4)


class Tick(NamedTuple):
    y: Observation
    step: Step
    key_data: KeyData
    is_padding: Bool[Array, ""]
    proposal: PyTree = None
    """What the particles are drawn from, if not the model's own law."""
    steering: PyTree = None
    """In its place, a proposal that changes the noise behind the model's law."""
    takes_both: bool = False
    """Whether each particle is drawn from the proposal and from the model, and keeps one draw."""
    partition: Partition | None = None
    """If each block of units has log-weights of its own."""

    @classmethod
    def first(cls, model: StateSpaceModel, series: Series) -> "Tick":
        """The start of a series, with no key, for a question about the model."""
        y, step = trees.index(series.ys, 0), first_step(model, series)
        return cls(y, step, jnp.zeros(2, np.uint32), jnp.array(False))

    def guided_by(self, proposal: PyTree) -> "Tick":
        return self._replace(
            **{"steering" if getattr(proposal, "steers", False) else "proposal": proposal}
        )

    def summed_scores(self, terms: Array) -> Array:
        return self.partition.of_draws(terms) if self.partition else jnp.sum(terms)

    def sources(self) -> tuple["Tick", "Tick"]:
        """For the model's own law, and for the proposal."""
        return self._replace(proposal=None, takes_both=False), self._replace(takes_both=False)

    def with_observations_held(self) -> "Tick":
        y, past = autodiff.stop_gradient((self.y, self.step.past_observations))
        return self._replace(y=y, step=Step(self.step.t, self.step.input, None, past))

    @property
    def is_unguided(self) -> Bool[Array, ""]:
        """Whether the model's own law takes the place of any proposal."""
        return self.is_padding if self._guides_gaps else trees.any_nan(self.y)

    @property
    def is_blank(self) -> Bool[Array, ""]:
        """Whether the step changes no weight."""
        return self.is_padding if self._guides_gaps else is_missing(self.y)

    @property
    def _guides_gaps(self) -> bool:
        return self.proposal is not None and self.proposal.handles_missing

    def stream(self, purpose: int) -> KeyData:
        return prng.substream(self.key_data, purpose, self.step.t)
