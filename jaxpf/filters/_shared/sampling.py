"""What the package's filters that carry particles share."""

import equinox as eqx

from jaxpf import _errors
from jaxpf._model.particles import Cloud
from jaxpf.filters._shared.beliefs import Belief
from jaxpf.filters._shared.interface import AbstractFilter
from jaxpf.filters._shared.recursion import Recursion


class AbstractSamplingFilter(Recursion, AbstractFilter):
    num_particles: int = eqx.field(static=True)
    max_bytes: float = eqx.field(static=True, default=_errors.DEFAULT_MAX_BYTES, kw_only=True)

    _belief_type = Cloud

    def check_belief(self, belief: Belief) -> None:
        super().check_belief(belief)
        if belief.size != self.num_particles:
            raise ValueError(
                f"This state holds {belief.size} particles, but the filter has "
                f"{self.num_particles}. Continue with the filter that made it."
            )
