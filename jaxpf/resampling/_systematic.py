from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxpf.resampling._base import AbstractResampler
from jaxpf.resampling._fixed_point import Shares, owners, running_sum


class Systematic(AbstractResampler):
    """Draws N evenly spaced points, with one random offset (Kitagawa, 1996).

    The default: the cheapest, and in practice the least noisy. Costs O(N).
    """

    def ancestors(self, key: PRNGKeyArray, log_weights: Float[Array, " n"]) -> Int[Array, " n"]:
        shares = Shares(key, log_weights)
        ends = (running_sum(shares.units) + shares.fraction(shares.words[0])) >> shares.bits
        return owners(ends, shares.units)
