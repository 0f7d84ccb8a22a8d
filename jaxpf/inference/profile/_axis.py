"""The range of one number, and its map onto the whole real line."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from numpyro.distributions import biject_to, constraints

# Vectors are filled up to a multiple of this, or JAX would compile again for each length.
_BLOCK = 1024


class Axis(eqx.Module):
    constraint: constraints.Constraint

    @property
    def bounds(self) -> tuple[float, float]:
        low = getattr(self.constraint, "lower_bound", -np.inf)
        return float(low), float(getattr(self.constraint, "upper_bound", np.inf))

    def free(self, values: ArrayLike) -> Float[Array, "..."]:
        """Unconstrained, and in the same order."""
        return self._sign * biject_to(self.constraint).inv(jnp.asarray(values))

    def natural(self, free: ArrayLike) -> Float[Array, "..."]:
        return biject_to(self.constraint)(self._sign * jnp.asarray(free))

    def size(self, free: ArrayLike) -> Float[Array, ""] | float:
        """An unconstrained change that is large but not absurd."""
        return jnp.maximum(jnp.abs(free), 1) if self.constraint == constraints.real else 1.0

    @property
    def _sign(self) -> int:
        has_low, has_high = (hasattr(self.constraint, x) for x in ("lower_bound", "upper_bound"))
        return -1 if has_high and not has_low else 1


def in_numpy(
    fn: Callable[[ArrayLike], Array], x: Float[np.ndarray, " n"]
) -> Float[np.ndarray, " n"]:
    """One of an axis's maps, from and to NumPy's float64."""
    return np.asarray(fn(np.resize(x, len(x) + -len(x) % _BLOCK)), float)[: len(x)]
