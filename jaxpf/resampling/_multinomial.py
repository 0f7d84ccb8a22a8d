from jaxtyping import Array, Int

from jaxpf.resampling._fixed_point import FixedPointResampler, Shares


class Multinomial(FixedPointResampler):
    """Draws N independent ancestors.

    The scheme that most theory assumes, and the noisiest. Costs O(N log N).
    """

    def _place(self, shares: Shares) -> Int[Array, " n"]:
        return shares.independent_draws(shares.units)
