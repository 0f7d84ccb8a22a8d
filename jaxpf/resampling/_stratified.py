from jaxtyping import Array, Int

from jaxpf.resampling._fixed_point import FixedPointResampler, Shares, owners, running_sum


class Stratified(FixedPointResampler):
    """Draws one ancestor from each of N equal slices of the total weight.

    Never noisier than `Multinomial`, which `Systematic` cannot promise. Costs O(N).
    """

    def _place(self, shares: Shares) -> Int[Array, " n"]:
        upper = running_sum(shares.units)
        # Each slice's uniform is a function of its index, so it can be made where it is needed.
        offsets = shares.fraction(shares.random_words(upper >> shares.bits)[0])
        return owners((upper + offsets) >> shares.bits, upper)
