"""Reads traced code, and finds where a parameter moves a jump or a kink that autodiff would miss.

A jump that stays put is harmless. But where a parameter meets a continuous random value in one, as
in `uniform < p`, the expectation has a slope that no particle's path shows. A kink does the same to
the second derivative.
"""

from jaxpf._jax.continuity.breaks import Analysis, Break
from jaxpf._jax.continuity.places import definition_of
from jaxpf._jax.continuity.sources import POSITIVE, RANDOM, Labels
from jaxpf._jax.continuity.verdicts import (
    crossed,
    explained,
    object_to,
    read_sample,
    refusing_jumps,
    under_watch,
)

__all__ = [
    "POSITIVE",
    "RANDOM",
    "Analysis",
    "Break",
    "Labels",
    "crossed",
    "definition_of",
    "explained",
    "object_to",
    "read_sample",
    "refusing_jumps",
    "under_watch",
]
