import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpf import constraints
from jaxpf import distributions as dist
from jaxpf._model import StateSpaceModel, Step
from jaxpf._model.parameters import parameter


class NonlinearGrowth(StateSpaceModel):
    """The test problem of Gordon, Salmond and Smith (1993), whose posterior often has two modes.

    `q` and `r` are standard deviations. In the paper `xs[0]` is not observed: make `ys[0]` NaN.
    """

    q: Float[Array, ""] = parameter(constraints.positive, default=10**0.5)
    r: Float[Array, ""] = parameter(constraints.positive, default=1.0)
    initial_mean: Float[Array, ""] = parameter(frozen=True, default=0.0)
    initial_scale: Float[Array, ""] = parameter(
        constraints.nonnegative, frozen=True, default=2**0.5
    )

    def initial(self, step: Step) -> dist.Normal:
        return dist.Normal(self.initial_mean, self.initial_scale)

    def transition(self, x: Float[Array, ""], step: Step) -> dist.Normal:
        forcing = 8 * jnp.cos(1.2 * (step.t.astype(float) - 1))
        return dist.Normal(x / 2 + 25 * x / (1 + x**2) + forcing, self.q)

    def observation(self, x: Float[Array, ""], step: Step) -> dist.Normal:
        return dist.Normal(x**2 / 20, self.r)
