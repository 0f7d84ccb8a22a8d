import jax.numpy as jnp
from jaxtyping import Array, Int

from jaxpf.resampling._fixed_point import FixedPointResampler, Shares, owners, running_sum


class Residual(FixedPointResampler):
    """Gives each particle `floor(N w)` offspring, and draws the rest independently.

    Never noisier than `Multinomial` (Liu and Chen, 1998). Costs O(N log N).
    """

    def _place(self, shares: Shares) -> Int[Array, " n"]:
        # A count that is whole but for float32 rounding is taken as whole.
        slack = jnp.minimum(shares.units >> 21, (1 << shares.bits) >> 12)
        whole = (shares.units + slack) >> shares.bits
        remainders = jnp.maximum(shares.units - (whole << shares.bits), 0)
        remainders = jnp.where(jnp.any(remainders > 0), remainders, shares.units)
        ends = running_sum(whole)
        is_certain = jnp.arange(shares.size, dtype=ends.dtype) < ends[-1]
        return jnp.where(is_certain, owners(ends, ends), shares.independent_draws(remainders))
