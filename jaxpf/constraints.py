"""NumPyro's constraints, for `jaxpf.parameter`: `positive`, `interval(a, b)`, `simplex`, ..."""

from numpyro.distributions.constraints import *  # noqa: F403  # pyright: ignore[reportWildcardImportFromLibrary]

# isort: split
# NumPyro leaves these out of its `__all__`.
from numpyro.distributions.constraints import dependent_property as dependent_property
from numpyro.distributions.constraints import independent as independent
from numpyro.distributions.constraints import less_than_eq as less_than_eq
from numpyro.distributions.constraints import open_interval as open_interval
from numpyro.distributions.constraints import positive_ordered_vector as positive_ordered_vector
