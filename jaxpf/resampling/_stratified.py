from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxpf.resampling._base import AbstractResampler
from jaxpf.resampling._fixed_point import Shares, owners, running_sum


class Stratified(AbstractResampler):
    """Draws one ancestor from each of N equal slices of the total weight.

    Never noisier than `Multinomial`, which `Systematic` cannot promise. Costs O(N).
    """

    def ancestors(self, key: PRNGKeyArray, log_weights: Float[Array, " n"]) -> Int[Array, " n"]:
        shares = Shares(key, log_weights)
        upper = running_sum(shares.units)
        # Each slice's uniform is a function of its index, so it can be made where it is needed.
        offsets = shares.fraction(shares.random_words(upper >> shares.bits)[0])
        return owners((upper + offsets) >> shares.bits, shares.units)
