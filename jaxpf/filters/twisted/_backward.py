"""The best twist for the stand-ins, by a backward information filter."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxpf._jax import trees
from jaxpf._jax.numerics.square_roots import product
from jaxpf.filters.twisted._stand_in import Move, StandIn
from jaxpf.filters.twisted._twist import Guide, Knees, Look, Twist


def twist_for(
    stand_ins: StandIn, knees: Knees, strength: Float[Array, ""], share: Float[ArrayLike, ""]
) -> Twist:
    """With each observation's density raised to the power `strength`."""
    size, kept = stand_ins.move.slope.shape[1:]

    def step(later: Look, now: StandIn) -> tuple[Look, tuple[Look, Guide]]:
        both = jax.tree.map(
            lambda own, x: strength * own + jnp.pad(x, (0, size - kept)), now.observation, later
        )
        slope, response, offset, residual = now.move
        curvature, tilt = _blurred(both, residual + product(response, response.T))
        earlier = Look(
            product(slope.T, curvature, slope), product(slope.T, tilt - product(curvature, offset))
        )
        earlier = trees.where(trees.all_finite(earlier), earlier, blank)
        return earlier, (later, _guide(both, now.last_stretch or now.move, share))

    blank = Look(jnp.zeros((kept, kept), float), jnp.zeros(kept, float))
    looks, guides = lax.scan(step, blank, stand_ins, reverse=True)[1]
    return Twist(knees, stand_ins.frame, looks, guides, stand_ins.usual)


def local_twist(
    stand_ins: StandIn, knees: Knees, strength: Float[Array, ""], share: float
) -> Twist:
    """With guides that see only their own step's observation, and no look-ahead."""

    def one(now: StandIn) -> Guide:
        observation = jax.tree.map(lambda x: strength * x, now.observation)
        return _guide(observation, now.last_stretch or now.move, share)

    return Twist(knees, stand_ins.frame, None, lax.map(one, stand_ins), stand_ins.usual)


def _guide(future: Look, move: Move, share: Float[ArrayLike, ""]) -> Guide:
    curvature, tilt = _blurred(future, move.residual)
    size, num_normals = move.response.shape
    basis, response = jnp.eye(num_normals, dtype=tilt.dtype), move.response.T
    if num_normals > size:
        basis, response = jnp.linalg.qr(response)
    values, vectors = jnp.linalg.eigh(product(response, curvature, response.T))
    variances = 1 / (1 + jnp.maximum(values, 0))
    pull = product(vectors.T, response) * variances[:, None]
    return Guide(
        basis=product(basis, vectors),
        shift=product(pull, tilt - product(curvature, move.offset)),
        gain=-product(pull, curvature, move.slope),
        scale=jnp.sqrt(variances),
        share=jnp.asarray(share, float),
    )


def _blurred(look: Look, covariance: Float[Array, "entries entries"]) -> Look:
    """The logarithm of the mean of `exp(look)`, once this noise is added to the state."""
    matrix = np.eye(len(covariance), dtype=covariance.dtype) + product(look.curvature, covariance)
    found = jnp.linalg.solve(matrix, jnp.column_stack(look))
    return Look((found[:, :-1] + found[:, :-1].T) / 2, found[:, -1])
