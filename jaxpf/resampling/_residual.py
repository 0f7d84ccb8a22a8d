import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxpf.resampling._base import AbstractResampler
from jaxpf.resampling._fixed_point import Shares, owners, running_sum


class Residual(AbstractResampler):
    """Gives each particle `floor(N w)` offspring, and draws the rest independently.

    Never noisier than `Multinomial` (Liu and Chen, 1998). Costs O(N log N).
    """

    def ancestors(self, key: PRNGKeyArray, log_weights: Float[Array, " n"]) -> Int[Array, " n"]:
        shares = Shares(key, log_weights)
        # A count that is whole but for float32 rounding is taken as whole.
        slack = jnp.minimum(shares.units >> 21, (1 << shares.bits) >> 12)
        whole = (shares.units + slack) >> shares.bits
        remainders = jnp.maximum(shares.units - (whole << shares.bits), 0)
        remainders = jnp.where(jnp.any(remainders > 0), remainders, shares.units)
        ends = running_sum(whole)
        is_certain = jnp.arange(shares.size, dtype=ends.dtype) < ends[-1]
        return jnp.where(is_certain, owners(ends, whole), shares.independent_draws(remainders))
