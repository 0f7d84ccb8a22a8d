"""A `vmap` over particles that first rewrites their code, so that substeps and vectors run fast.

The rewrite knows no model, and keeps the random bits that each particle draws. `simplify` turns one
particle's code into flat arithmetic on scalars, `batch` and `loops` run that for all particles, and
`scans` hoists out of a loop all that does not depend on its carry. Short vectors become `columns`.
"""

from jaxpf._jax.vectorise import columns
from jaxpf._jax.vectorise.particles import over_particles
from jaxpf._jax.vectorise.unusable import Usable

__all__ = ["Usable", "columns", "over_particles"]
