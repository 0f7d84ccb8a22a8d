"""The prior as its own proposal."""

import jax
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxpf._jax.derivatives import autodiff
from jaxpf.distributions._reading.factorised import Law, total
from jaxpf.distributions._reading.kinds import Distribution, is_numpyro
from jaxpf.distributions._unconstrained.joint import Joint
from jaxpf.distributions._unconstrained.parts import exact_part


def draw(prior: Law, key: PRNGKeyArray) -> tuple[PyTree, Float[Array, ""]]:
    """A value, and a log-density whose derivative is the prior's score.

    A draw that would round to the edge of its support has no finite density there, so it is made
    and scored in the unconstrained space if that is possible.
    """
    keys = [key] if len(prior.parts) == 1 else jax.random.split(key, len(prior.parts))
    values, log_densities = zip(*map(_draw_part, prior.parts, prior.labels, keys), strict=True)
    return prior.join(values), total(log_densities)


def _draw_part(law: Distribution, label: str, key: PRNGKeyArray) -> tuple[PyTree, Float[Array, ""]]:
    if is_numpyro(law) and (part := exact_part(law, law.support, law.shape())):
        joint = Joint({label: part}, [law.shape()])
        point = autodiff.stop_gradient(joint.draw(key))
        return joint.values(point)[0], joint.log_density(point)
    alone = Law(law, label)
    value = autodiff.stop_gradient(alone.draw(key))
    return value, alone.log_density(value)
