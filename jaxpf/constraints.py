"""NumPyro's constraints, for `jaxpf.parameter`: `positive`, `interval(a, b)`, `simplex`, ..."""

from numpyro.distributions.constraints import *  # noqa: F403  # pyright: ignore[reportWildcardImportFromLibrary]
