from jaxtyping import Array, Float

from jaxpf import constraints
from jaxpf import distributions as dist
from jaxpf._model import StateSpaceModel, Step
from jaxpf._model.parameters import parameter


class LocalLevel(StateSpaceModel):
    """A random walk with steps of standard deviation `q`, seen through noise of `r`."""

    q: Float[Array, ""] = parameter(constraints.positive)
    r: Float[Array, ""] = parameter(constraints.positive)
    initial_mean: Float[Array, ""] = parameter(frozen=True, default=0.0)
    initial_scale: Float[Array, ""] = parameter(constraints.positive, frozen=True, default=1.0)

    def initial(self, step: Step) -> dist.Normal:
        return dist.Normal(self.initial_mean, self.initial_scale)

    def transition(self, x: Float[Array, ""], step: Step) -> dist.Normal:
        return dist.Normal(x, self.q)

    def observation(self, x: Float[Array, ""], step: Step) -> dist.Normal:
        return dist.Normal(x, self.r)


class LinearGaussian(StateSpaceModel):
    """A vector state and a vector observation, each linear in the state with Gaussian noise.

    The data cannot determine all of the matrices at once: pass some to `fit(frozen=...)`.
    """

    transition_matrix: Float[Array, "d d"] = parameter()
    transition_covariance: Float[Array, "d d"] = parameter(constraints.positive_definite)
    observation_matrix: Float[Array, "m d"] = parameter()
    observation_covariance: Float[Array, "m m"] = parameter(constraints.positive_definite)
    initial_mean: Float[Array, " d"] = parameter(frozen=True)
    initial_covariance: Float[Array, "d d"] = parameter(constraints.positive_definite, frozen=True)

    def initial(self, step: Step) -> dist.MultivariateNormal:
        return dist.MultivariateNormal(self.initial_mean, self.initial_covariance)

    def transition(self, x: Float[Array, " d"], step: Step) -> dist.MultivariateNormal:
        return dist.MultivariateNormal(self.transition_matrix @ x, self.transition_covariance)

    def observation(self, x: Float[Array, " d"], step: Step) -> dist.MultivariateNormal:
        return dist.MultivariateNormal(self.observation_matrix @ x, self.observation_covariance)
