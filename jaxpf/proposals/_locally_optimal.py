from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpyro.distributions as nd
from jaxtyping import Array, Float, PyTree

from jaxpf import _linear
from jaxpf._model import Step, blank_memory
from jaxpf.distributions._gaussian import is_gaussian
from jaxpf.distributions._law import Law
from jaxpf.proposals._base import AbstractProposal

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

    def initial(self, model: Any, y: PyTree, step: Step) -> PyTree:
        law = Law(model.initial(step), model, "initial")
        if len(law.parts) > 1 or not is_gaussian(law.parts[0]):
            return law.join(law.parts)
        state = law.join([jnp.zeros(law.parts[0].shape())])
        step = step._remembering(blank_memory(state, model.state_memory))
        return _condition(model, law, y, step)[0]

    def transition(self, model: Any, x: Any, y: PyTree, step: Step) -> PyTree:
        return _condition(model, Law(model.transition(x, step), model, "transition"), y, step)[0]

    def look_ahead(self, model: Any, x: Any, y: PyTree, step: Step) -> Float[Array, ""] | None:
        if not self.auxiliary:
            return None
        return _condition(model, Law(model.transition(x, step), model, "transition"), y, step)[1]


def _condition(model: Any, law: Law, y: PyTree, step: Step) -> tuple[PyTree, Float[Array, ""]]:
    part = law.parts[0]
    if len(law.parts) > 1 or not is_gaussian(part) or len(part.shape()) > 1:
        raise ValueError(f"{law.name} is not a single normal scalar or vector. {_REMEDY}")

    def observation(point: Array) -> Law:
        x = law.join([point.reshape(part.shape())])
        found = Law(model.observation(x, step), model, "observation")
        found.split(y, "each observation")
        return found

    prior = _linear.law_moments(law)
    _linear.require_linear(observation, prior.mean, _REMEDY)
    affine = _linear.linearise(observation, prior.mean)
    (mean, covariance), log_likelihood = _linear.update(prior, affine, _linear.flatten(y))
    factor = _linear.cholesky(covariance)
    if part.shape():
        return law.join([nd.MultivariateNormal(mean, scale_tril=factor)]), log_likelihood
    return law.join([nd.Normal(mean[0], factor[0, 0])]), log_likelihood
