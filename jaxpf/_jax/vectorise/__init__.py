"""A `vmap` over particles that first rewrites their code, so that substeps and vectors run fast.

The rewrite knows no model, and keeps the random bits that each particle draws. `simplify` turns one
particle's code into flat arithmetic on scalars, `batch` runs that for all particles, and `scans`
moves out of each loop all that does not depend on its carry. Short vectors come out as `columns`.
"""

from jaxpf._jax.vectorise import columns
from jaxpf._jax.vectorise.particles import over_particles
from jaxpf._jax.vectorise.sharing import keep
from jaxpf._jax.vectorise.unusable import Usable

__all__ = ["Usable", "columns", "keep", "over_particles"]
