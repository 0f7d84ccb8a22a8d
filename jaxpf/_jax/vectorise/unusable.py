"""Keeps particles that count for nothing out of a backward pass.

Masking their outputs is not enough, since a zero cotangent still meets their NaN derivatives. Where
each particle has its own cotangent of everything, those are masked. Elsewhere a usable particle
stands in for them.
"""

import itertools
from collections.abc import Sequence
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import jaxprs_in_params
from jaxtyping import Array, Bool, Int

from jaxpf._jax import trees
from jaxpf._jax.derivatives import autodiff
from jaxpf._jax.programs.jaxprs import Program, aval, downstream, opened, reads_any, variables
from jaxpf._jax.speed import switch

T = TypeVar("T")
Usable = Bool[Array, " n"] | None

# The float32 numbers from here to twice this are the whole numbers, and their low bits count them.
_FIRST_WHOLE = 2**23


def can_mask(program: Program, varies: Sequence[bool]) -> bool:
    """Whether the particles' code is straight, and all that they share is scalars."""
    jaxpr = opened(program)
    varying = downstream(jaxpr.eqns, itertools.compress(jaxpr.invars, varies))
    return switch.is_on("masks") and not any(
        any(jaxprs_in_params(eqn.params))
        or any(aval(v).shape for v in variables(eqn.invars) if v not in varying)
        for eqn in jaxpr.eqns
        if reads_any(eqn, varying)
    )


def with_stand_ins(usable: Usable, batch: T) -> T:
    if usable is None:
        return batch
    stand_in = trees.row(autodiff.stop_gradient(batch), jnp.maximum(_last(usable), 0))
    return trees.where(usable, batch, trees.index(stand_in, None))


def _last(mask: Bool[Array, " n"]) -> Int[Array, ""]:
    """The last true place, or a negative number."""
    numbers = lax.iota(jnp.int32, len(mask))
    if len(mask) > _FIRST_WHOLE:
        return jnp.max(jnp.where(mask, numbers, -1))
    # A CPU reduces floats several times as fast as integers, but is slow to make a row of them.
    floats = (numbers | np.float32(_FIRST_WHOLE).view(np.int32)).view(jnp.float32)
    return jnp.max(jnp.where(mask, floats, 0)).astype(jnp.int32) - _FIRST_WHOLE
