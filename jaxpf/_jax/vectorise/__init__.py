"""A `vmap` over particles that first rewrites their code, so that loops of substeps run fast.

The rewrite knows no model, and keeps the random bits that each particle draws. `simplify` turns one
particle's code into flat arithmetic on scalars, and `loops` runs that for all particles, with all
that does not depend on a loop's carry moved out of the loop.
"""

from jaxpf._jax.vectorise.particles import over_particles

__all__ = ["over_particles"]
