"""What a model may return: all of NumPyro's distributions, `Simulator`, and fast counts.

`Poisson`, `Binomial`, `NegativeBinomial` and `Gamma` are jaxpf's own. They are fast under `vmap`,
and right in float32 for large counts. `NegativeBinomial` takes `(mean, concentration)`, unlike
NumPyro's. The truncated and censored laws and `VonMises` have NumPyro's arguments, and are right
far into the tails, and at any angle.
"""

# pyright: reportWildcardImportFromLibrary=false, reportAssignmentType=false
# ruff: noqa: F403
from numpyro.distributions import *

# isort: split
from jaxpf.distributions._circular import VonMises as VonMises
from jaxpf.distributions._counts.binomial import Binomial as Binomial
from jaxpf.distributions._counts.euler_multinomial import EulerMultinomial as EulerMultinomial
from jaxpf.distributions._counts.gamma import Gamma as Gamma
from jaxpf.distributions._counts.negative_binomial import NegativeBinomial as NegativeBinomial
from jaxpf.distributions._counts.poisson import Poisson as Poisson
from jaxpf.distributions._multivariate_normal import MultivariateNormal as MultivariateNormal
from jaxpf.distributions._simulator import Simulator as Simulator
from jaxpf.distributions._simulator import draw as draw
from jaxpf.distributions._tails.censored import (
    IntervalCensoredDistribution as IntervalCensoredDistribution,
)
from jaxpf.distributions._tails.censored import LeftCensoredDistribution as LeftCensoredDistribution
from jaxpf.distributions._tails.censored import (
    RightCensoredDistribution as RightCensoredDistribution,
)
from jaxpf.distributions._tails.truncated import (
    LeftTruncatedDistribution as LeftTruncatedDistribution,
)
from jaxpf.distributions._tails.truncated import LeftTruncatedGamma as LeftTruncatedGamma
from jaxpf.distributions._tails.truncated import (
    RightTruncatedDistribution as RightTruncatedDistribution,
)
from jaxpf.distributions._tails.truncated import RightTruncatedGamma as RightTruncatedGamma
from jaxpf.distributions._tails.truncated import TruncatedCauchy as TruncatedCauchy
from jaxpf.distributions._tails.truncated import TruncatedDistribution as TruncatedDistribution
from jaxpf.distributions._tails.truncated import TruncatedGamma as TruncatedGamma
from jaxpf.distributions._tails.truncated import TruncatedNormal as TruncatedNormal
from jaxpf.distributions._tails.truncated import (
    TwoSidedTruncatedDistribution as TwoSidedTruncatedDistribution,
)
from jaxpf.distributions._tails.truncated import TwoSidedTruncatedGamma as TwoSidedTruncatedGamma
