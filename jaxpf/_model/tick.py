"""All that a filter is given for one step, besides the model and its previous belief."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree

from jaxpf._jax import trees
from jaxpf._jax.random import prng
from jaxpf._jax.random.prng import KeyData
from jaxpf._model.series import Series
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

    @classmethod
    def first(cls, model: StateSpaceModel, series: Series) -> "Tick":
        """The start of a series, with no key, for a question about the model."""
        y, step = trees.index(series.ys, 0), first_step(model, series)
        return cls(y, step, jnp.zeros(2, np.uint32), jnp.array(False))

    def guided_by(self, proposal: PyTree) -> "Tick":
        return self._replace(
            **{"steering" if getattr(proposal, "steers", False) else "proposal": proposal}
        )

    def stream(self, purpose: int) -> KeyData:
        return prng.substream(self.key_data, purpose, self.step.t)
