import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpf._jax.numerics import small_matrices
from jaxpf._model import conditionals, linear_gaussian
from jaxpf._model.particles import Particle
from jaxpf._model.state_space import Observation, State, StateSpaceModel, Step
from jaxpf.distributions._reading.gaussian import is_gaussian
from jaxpf.proposals._steering import AbstractSteering, Guide, Problem, pose

_REMEDY = (
    "LocallyOptimal needs an observation that is Gaussian, and linear in the state's Gaussian "
    "parts. Use Laplace(), or leave `proposal` out."
)


class LocallyOptimal(AbstractSteering):
    """Draws from `p(xs[t] | xs[t-1], ys[t])`, which no proposal can better in one step.

    It needs Gaussian parts in the transition, whose means and scales may be any functions of the
    previous state, and zero too. The observation must be linear Gaussian in them. Other parts are
    drawn as the model says. It pays most when observations are sharp.

    Attributes:
        auxiliary: also look ahead by the exact `p(ys[t] | xs[t-1])`: the fully adapted filter.
            Every part must then be Gaussian or a `Delta`.
    """

    auxiliary: bool = eqx.field(static=True, default=False)

    def guide(self, problem: Problem) -> Guide:
        origin = jnp.zeros(problem.size)
        linear_gaussian.require_linear(problem.observation, origin, _REMEDY)
        slope, factor = problem.slope_and_factor(origin)
        return Guide(small_matrices.solve_factored(factor, slope), factor)

    def look_ahead(
        self, model: StateSpaceModel, x: State, y: Observation, step: Step
    ) -> Float[Array, ""] | None:
        if not self.auxiliary:
            return None
        parent = Particle(x, step.past_states)
        law = conditionals.prior(model, parent, step)
        linear_gaussian.require_gaussian(law, "Use LocallyOptimal(auxiliary=False).")
        noise = [jnp.zeros(p.shape()) if is_gaussian(p) else jax.random.key(0) for p in law.parts]
        problem = pose(model, parent, law, noise, y, step)
        guide = self.guide(problem)
        return problem.log_posterior(guide.mean) - guide.log_sharpness()
