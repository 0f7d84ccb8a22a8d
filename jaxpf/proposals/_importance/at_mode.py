from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpyro.distributions as nd
import optax
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxpf._jax import trees
from jaxpf._jax.derivatives import autodiff
from jaxpf._model.linear_gaussian import product
from jaxpf.proposals._importance.interface import AbstractFittedProposal, FreeTarget, Point

_NUM_STARTS = 256
_NUM_STEPS = 100


class AtMode(AbstractFittedProposal):
    """For `importance_sample`: a Student-t at the posterior's mode, in the unconstrained space.

    It suits a smooth posterior with one mode. With several it may find only one, and then no
    diagnostic is sure to tell: use the prior, and then `KernelDensity`.

    Attributes:
        df: the degrees of freedom. Fewer give heavier tails.
        inflation: the scale matrix is this times the inverse of the information at the mode.
    """

    df: float = eqx.field(static=True, default=4.0)
    inflation: float = eqx.field(static=True, default=1.5)

    def __check_init__(self) -> None:
        if not (self.df > 0 and self.inflation > 0):
            raise ValueError("AtMode needs a positive `df` and `inflation`.")

    def __call__(
        self, target: FreeTarget, fit_key: PRNGKeyArray, key: PRNGKeyArray, size: int
    ) -> tuple[Float[Array, "n d"], Float[Array, " n"]]:
        starts = lax.stop_gradient(target.prior_points(fit_key, _NUM_STARTS))
        # Closure conversion lets the search ignore derivatives in whatever the target closes over.
        converted, closed_over = jax.closure_convert(target.log_density, starts[0])
        closed_over = autodiff.stop_gradient(closed_over)

        def loss(point: Point) -> Float[Array, ""]:
            value = -converted(point, *closed_over)
            return jnp.where(jnp.isnan(value), jnp.inf, value)

        mode = _minimise(loss, starts[jnp.argmin(jax.vmap(loss)(starts))])
        # In units of the prior's spread. No direction gets much wider than that, even a flat one.
        spread = jnp.diff(jnp.quantile(starts, jnp.array([0.16, 0.84]), axis=0), axis=0)[0] / 2
        information = jax.hessian(loss)(mode) * jnp.outer(spread, spread)
        curvatures, axes = jnp.linalg.eigh(jnp.nan_to_num(information))
        root = axes * jnp.sqrt(self.inflation / jnp.maximum(jnp.abs(curvatures), 0.25))[None]
        root = spread[:, None] * root

        standard = nd.MultivariateStudentT(
            self.df, jnp.zeros_like(mode), jnp.diag(jnp.ones_like(mode))
        )
        with jax.numpy_rank_promotion("allow"):
            white = standard.sample(key, (size,))
            log_densities = standard.log_prob(white) - jnp.linalg.slogdet(root)[1]
        return mode[None] + product(white, root.T), log_densities


def _minimise(loss: Callable[[Point], Array], start: Point) -> Point:
    optimizer = optax.lbfgs()

    def step(_: Array, carry: tuple[Point, optax.OptState]) -> tuple[Point, optax.OptState]:
        point, state = carry
        value, slope = jax.value_and_grad(loss)(point)
        update, new = optimizer.update(slope, state, point, value=value, grad=slope, value_fn=loss)
        moved: Any = optax.apply_updates(point, update)
        return trees.where(loss(moved) < value, (moved, new), carry)

    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        return lax.fori_loop(0, _NUM_STEPS, step, (start, optimizer.init(start)))[0]
