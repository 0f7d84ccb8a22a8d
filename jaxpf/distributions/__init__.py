"""What a model may return: all of NumPyro's distributions, `Simulator`, and fast counts.

`Poisson`, `Binomial`, `NegativeBinomial` and `Gamma` are jaxpf's own. They are fast under `vmap`,
and right in float32 for large counts.
"""

# pyright: reportWildcardImportFromLibrary=false, reportAssignmentType=false
# ruff: noqa: F403
from numpyro.distributions import *

# isort: split
from jaxpf.distributions._counts.binomial import Binomial as Binomial
from jaxpf.distributions._counts.euler_multinomial import EulerMultinomial as EulerMultinomial
from jaxpf.distributions._counts.gamma import Gamma as Gamma
from jaxpf.distributions._counts.negative_binomial import NegativeBinomial as NegativeBinomial
from jaxpf.distributions._counts.poisson import Poisson as Poisson
from jaxpf.distributions._multivariate_normal import MultivariateNormal as MultivariateNormal
from jaxpf.distributions._simulator import Simulator as Simulator
from jaxpf.distributions._simulator import draw as draw
