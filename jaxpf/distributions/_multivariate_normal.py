"""A multivariate normal whose covariance may be singular."""

import contextlib
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpyro.distributions as nd
from jaxtyping import Array, ArrayLike, Bool, Float
from numpyro.distributions import constraints
from numpyro.distributions.util import promote_shapes

from jaxpf._jax import trees
from jaxpf._jax.numerics import square_roots


class _SemiDefinite(type(constraints.positive_semidefinite)):  # pyright: ignore[reportGeneralTypeIssues]
    """NumPyro's test fails a singular matrix whenever rounding makes an eigenvalue negative."""

    def __call__(self, x: Float[Array, "*batch d d"]) -> Bool[Array, "*batch"]:
        x = trees.as_float(x)
        is_sound = jnp.isclose(x, x.mT) & jnp.isfinite(square_roots.root(x))
        return jnp.all(is_sound, axis=(-2, -1))


class _LowerFactor(type(constraints.lower_cholesky)):  # pyright: ignore[reportGeneralTypeIssues]
    def __call__(self, x: Float[Array, "*batch d d"]) -> Bool[Array, "*batch"]:
        is_lower = jnp.all(jnp.tril(x) == x, axis=(-2, -1))
        return is_lower & jnp.all(jnp.diagonal(x, axis1=-2, axis2=-1) >= 0, axis=-1)


def early_root(covariance: ArrayLike) -> Float[Array, "*batch d d"]:
    """A matrix that is known while tracing is factored then, so that its rank is known too."""
    is_traced = trees.is_traced(covariance)
    with contextlib.nullcontext() if is_traced else jax.ensure_compile_time_eval():
        return square_roots.root(trees.as_float(covariance))


class MultivariateNormal(nd.MultivariateNormal):
    """NumPyro's, but `covariance_matrix` or `scale_tril` may be singular.

    A singular law can be drawn from and filtered. It has no density, so its `log_prob` is NaN, and
    the `scale_tril` made from its covariance is a square root that need not be triangular. An
    indefinite matrix raises an error, or gives NaN if it is traced.
    """

    arg_constraints: ClassVar = nd.MultivariateNormal.arg_constraints | {
        "covariance_matrix": _SemiDefinite(),
        "scale_tril": _LowerFactor(),
    }

    def __init__(
        self,
        loc: ArrayLike = 0.0,
        covariance_matrix: ArrayLike | None = None,
        precision_matrix: ArrayLike | None = None,
        scale_tril: ArrayLike | None = None,
        *,
        validate_args: bool | None = None,
    ) -> None:
        if covariance_matrix is None or precision_matrix is not None or scale_tril is not None:
            matrices = covariance_matrix, precision_matrix, scale_tril
            super().__init__(loc, *matrices, validate_args=validate_args)  # pyright: ignore[reportArgumentType]
            return
        super().__init__(loc, scale_tril=early_root(covariance_matrix), validate_args=False)
        self.covariance_matrix = promote_shapes(covariance_matrix, self.scale_tril)[0]  # pyright: ignore[reportIndexIssue, reportAttributeAccessIssue]
        del self._validate_args
        if validate_args is not None:
            self._validate_args = validate_args
        if self._validate_args and not trees.is_traced(covariance_matrix):
            self.validate_args(strict=False)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Float[Array, "..."]:
        """An accelerator would otherwise keep only three digits of the factor."""
        with jax.default_matmul_precision("highest"):
            return jnp.asarray(super().sample(key, sample_shape))

    def get_args(self) -> dict[str, Array]:
        args = super().get_args()
        if "covariance_matrix" in args:
            args.pop("scale_tril", None)
        return args
