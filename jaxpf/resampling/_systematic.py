from jaxtyping import Array, Int

from jaxpf.resampling._fixed_point import FixedPointResampler, Shares, owners, running_sum


class Systematic(FixedPointResampler):
    """Draws N evenly spaced points, with one random offset (Kitagawa, 1996).

    The default: the cheapest, and in practice the least noisy. Costs O(N).
    """

    def _place(self, shares: Shares) -> Int[Array, " n"]:
        upper = running_sum(shares.units)
        return owners((upper + shares.fraction(shares.words[0])) >> shares.bits, upper)
