import equinox as eqx
import jax.numpy as jnp
import numpyro.distributions as nd
from jaxtyping import Array, Float, PyTree

from jaxpf._model import linear_gaussian
from jaxpf._model.conditionals import ask
from jaxpf._model.linear_gaussian import flatten
from jaxpf._model.state_space import (
    Observation,
    State,
    StateSpaceModel,
    Step,
    blank_memory,
    with_past,
)
from jaxpf.distributions._reading.factorised import Law
from jaxpf.distributions._reading.gaussian import is_gaussian
from jaxpf.proposals._interface import AbstractProposal

_REMEDY = (
    "LocallyOptimal needs a state that is one Normal or MultivariateNormal, and a linear Gaussian "
    "observation. Leave `proposal` out, or write your own."
)


class LocallyOptimal(AbstractProposal):
    """Draws from `p(xs[t] | xs[t-1], ys[t])`, which no proposal can better in one step.

    It needs a Gaussian transition, whose mean and variance may be any functions of the previous
    state, and a linear Gaussian observation. It pays most when observations are sharp.

    Attributes:
        auxiliary: also look ahead by the exact `p(ys[t] | xs[t-1])`: the fully adapted filter.
    """

    auxiliary: bool = eqx.field(static=True, default=False)

    def initial(self, model: StateSpaceModel, y: Observation, step: Step) -> PyTree:
        law = ask(model, "initial", step)
        if len(law.parts) > 1 or not is_gaussian(law.parts[0]):
            return law.join(law.parts)
        state = law.join([jnp.zeros(law.parts[0].shape())])
        step = with_past(step, blank_memory(state, model.state_memory))
        return _condition(model, law, y, step)[0]

    def transition(self, model: StateSpaceModel, x: State, y: Observation, step: Step) -> PyTree:
        return _condition(model, ask(model, "transition", x, step), y, step)[0]

    def look_ahead(
        self, model: StateSpaceModel, x: State, y: Observation, step: Step
    ) -> Float[Array, ""] | None:
        if not self.auxiliary:
            return None
        return _condition(model, ask(model, "transition", x, step), y, step)[1]


def _condition(
    model: StateSpaceModel, law: Law, y: Observation, step: Step
) -> tuple[PyTree, Float[Array, ""]]:
    part = law.parts[0]
    if len(law.parts) > 1 or not is_gaussian(part) or len(part.shape()) > 1:
        raise ValueError(f"{law.name} is not a single normal scalar or vector. {_REMEDY}")

    def observation(point: Array) -> Law:
        x = law.join([point.reshape(part.shape())])
        found = ask(model, "observation", x, step)
        found.split(y, "each observation")
        return found

    prior = linear_gaussian.law_moments(law)
    linear_gaussian.require_linear(observation, prior.mean, _REMEDY)
    affine = linear_gaussian.linearise(observation, prior.mean)
    (mean, covariance), log_likelihood = linear_gaussian.update(prior, affine, flatten(y))
    factor = linear_gaussian.cholesky(covariance)
    if part.shape():
        return law.join([nd.MultivariateNormal(mean, scale_tril=factor)]), log_likelihood
    return law.join([nd.Normal(mean[0], factor[0, 0])]), log_likelihood
