"""Draws from the prior of a model's parameters."""

from collections.abc import Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PRNGKeyArray

from jaxpf._jax import trees
from jaxpf._model import parameters
from jaxpf._model.parameters import Declaration
from jaxpf.distributions._reading.kinds import Distribution, is_discrete, shape_of
from jaxpf.distributions._reading.masked import hidden_by_masks
from jaxpf.distributions._reading.replacements import with_replacements
from jaxpf.inference._shared.population import Points, off_the_edge
from jaxpf.inference._shared.prior import log_prior
from jaxpf.inference._shared.unconstrained_space import Point, Space


def check_drawable(space: Space, prior: Mapping[str, Distribution]) -> None:
    for name, law in prior.items():
        if hidden_by_masks(law) is not None or (drawn := shape_of(law)) is None:
            raise ValueError(
                f"smc2 starts from draws of the prior, and that of {name!r} is flat or has no "
                "`sample`. The evidence needs a proper prior. Give one, or use pmmh."
            )
        if is_discrete(law):
            raise ValueError(
                f"The prior of {name!r} is discrete, and smc2 moves parameters continuously. Run "
                "it for each value, and compare the evidences."
            )
        for d, leaf in parameters.declared(space.model):
            if d.is_named(name) and d.name in space.names and drawn.shape not in ((), leaf.shape):
                raise ValueError(
                    f"The prior of {name!r} draws the shape {drawn.shape}, but {d.name} has shape "
                    f"{leaf.shape}. Give a prior of that shape, or a scalar one for all."
                )


@eqx.filter_jit
def draw_points(
    space: Space, prior: Mapping[str, Distribution], key: PRNGKeyArray, size: int
) -> tuple[Points, Bool[Array, " n"]]:
    """Draws, and which of them meet their constraints. The model's values stand in for the rest."""

    def one(key: PRNGKeyArray) -> tuple[Point, Bool[Array, ""]]:
        keys = dict(zip(space.names, jax.random.split(key, len(space.names)), strict=True))

        def draw(d: Declaration, leaf: Array) -> Array:
            if d.name not in space.names:
                return leaf
            law = next(law for name, law in prior.items() if d.is_named(name))
            return _like(leaf, with_replacements(law), keys[d.name])

        model = parameters.map_declared(draw, space.model)
        point = Space(model, space.names).start()
        # A draw that has rounded onto the edge of its constraint came from inside it.
        is_inside = (parameters.is_valid(model) | jnp.isinf(point).any()) & ~trees.any_nan(point)
        point = off_the_edge(point)
        is_inside &= log_prior(space, prior, point) > -jnp.inf
        return jnp.where(is_inside, point, space.start()), is_inside

    return jax.vmap(one)(jax.random.split(key, size))


def _like(leaf: Array, law: Distribution, key: PRNGKeyArray) -> Array:
    count = leaf.size if shape_of(law).shape == () else 1
    drawn = jax.vmap(law.sample)(jax.random.split(key, count))
    return drawn.reshape(leaf.shape).astype(leaf.dtype)
