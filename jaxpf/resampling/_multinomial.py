from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxpf.resampling._base import AbstractResampler
from jaxpf.resampling._fixed_point import Shares


class Multinomial(AbstractResampler):
    """Draws N independent ancestors.

    The scheme that most theory assumes, and the noisiest. Costs O(N log N).
    """

    def ancestors(self, key: PRNGKeyArray, log_weights: Float[Array, " n"]) -> Int[Array, " n"]:
        shares = Shares(key, log_weights)
        return shares.independent_draws(shares.units)
