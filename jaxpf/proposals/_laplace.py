import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxpf import _errors
from jaxpf._jax import trees
from jaxpf._jax.derivatives import autodiff
from jaxpf._jax.numerics import small_matrices
from jaxpf.proposals._steering import AbstractSteering, Guide, Normals, Problem

# Each Newton step is cut to this many of the prior's standard deviations, and tried in these parts.
_LONGEST_STEP, _PARTS = 8.0, (0.0, 1.0, 0.3, 0.09, 0.027)


class Laplace(AbstractSteering):
    """Draws near the mode of `p(xs[t] | xs[t-1], ys[t])`, with the spread of its curvature there.

    It needs Gaussian parts in the transition, as `LocallyOptimal` does, and any observation whose
    log-density is smooth in them. One particle in ten comes from the model's own law, so that heavy
    tails or a second mode cannot make a weight unbounded.

    Attributes:
        num_steps: of Newton's method, for each particle. Too few cost variance, but add no bias.
    """

    num_steps: int = eqx.field(static=True, default=5)

    def __check_init__(self) -> None:
        _errors.check_count("num_steps", self.num_steps)

    @property
    def share_of_prior(self) -> float:
        return 0.1

    def guide(self, problem: Problem) -> Guide:
        def climb(point: Normals, _: None) -> tuple[Normals, None]:
            slope, factor = problem.slope_and_factor(point)
            step = small_matrices.solve_factored(factor, slope)
            # Where the posterior is not concave, the prior's curvature stands in.
            step = jnp.where(jnp.isfinite(jnp.sum(step)), step, slope)
            step /= jnp.maximum(jnp.sqrt(jnp.sum(step**2)) / _LONGEST_STEP, 1)

            def better(best: tuple[Array, Array], part: Array) -> tuple[tuple[Array, Array], None]:
                height = problem.log_posterior(point + part * step)
                return trees.where(height > best[1], (part, height), best), None

            part = lax.scan(better, (jnp.zeros(()), jnp.array(-jnp.inf, float)), jnp.array(_PARTS))[
                0
            ][0]
            return lax.stop_gradient(jnp.where(part > 0, point + part * step, point)), None

        mode = lax.scan(climb, jnp.zeros(problem.size), length=self.num_steps)[0]
        slope, factor = problem.slope_and_factor(mode)
        guide = lax.stop_gradient(Guide(mode, factor).or_prior())
        # The mode moves with the parameters as the root of the slope does.
        shift = small_matrices.solve_factored(guide.factor, autodiff.derivative_of(slope))
        return guide._replace(mean=guide.mean + shift)
