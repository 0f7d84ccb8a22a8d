"""Reads traced code, and finds where a parameter moves a jump or a kink that autodiff would miss.

A jump that stays put is harmless. But where a parameter meets a continuous random value in one, as
in `uniform < p`, the expectation has a slope that no particle's path shows. A kink does the same to
the second derivative.
"""

from jaxpf._jax.continuity.breaks import Break, Reading
from jaxpf._jax.continuity.places import definition_of
from jaxpf._jax.continuity.sources import POSITIVE, RANDOM, Labels

__all__ = ["POSITIVE", "RANDOM", "Break", "Labels", "Reading", "definition_of"]
