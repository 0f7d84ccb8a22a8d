"""The default optimisers of `fit`, and the one way to call them and all of optax's."""

from collections.abc import Callable
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from jaxpf import _errors
from jaxpf.inference._shared.unconstrained_space import Point, Space

Optimizer: TypeAlias = Any
"""One of optax's, or one of those below."""

# As a share of the objective.
_FIRST_CHANGE = 0.1
_LAST_RATE = 9e-4


class SignSteps(eqx.Module):
    """Rprop (Riedmiller and Braun, 1993), with a limit that grows with an unconstrained value.

    Each coordinate moves by its own step, which grows while the gradient keeps its sign and shrinks
    when it flips. So nothing depends on the scale of the data, the parameters or the gradient.
    """

    space: Space

    def init(self, tree: PyTree) -> tuple[Point, Point]:
        point = ravel_pytree(tree)[0]
        is_sized = self.space.is_plain() & (point != 0)
        return 0.05 * jnp.where(is_sized, jnp.abs(point), 1), jnp.zeros_like(point)

    def update(
        self, gradient: PyTree, state: PyTree, tree: PyTree, *, value: Array, **_: object
    ) -> tuple[PyTree, PyTree]:
        (sizes, before), (point, unflatten) = state, ravel_pytree(tree)
        slopes = ravel_pytree(gradient)[0]
        # A plain parameter has no scale, so its first step is one that does not swamp the value.
        safe = (_FIRST_CHANGE * jnp.maximum(jnp.abs(value), 100) / jnp.abs(slopes)).astype(
            sizes.dtype
        )
        sizes = jnp.where(self.space.is_plain() & (before == 0), jnp.minimum(sizes, safe), sizes)
        signs = jnp.sign(slopes)
        sizes *= jnp.where(signs * before > 0, 1.2, jnp.where(signs * before < 0, 0.75, 1))
        sizes = jnp.minimum(sizes, 0.25 * self.space.scale(point))
        return unflatten(-signs * sizes), (sizes, signs)


class DecayingAdam(eqx.Module):
    """For a fit that takes no Newton steps, such as that of a neural network."""

    num_steps: int
    rate: float

    def init(self, tree: PyTree) -> PyTree:
        return self._optimizer().init(tree)

    def update(
        self, gradient: PyTree, state: PyTree, tree: PyTree, **_: object
    ) -> tuple[PyTree, PyTree]:
        return self._optimizer().update(gradient, state, tree)

    def _optimizer(self) -> optax.GradientTransformation:
        # Unit gradients, so that the large ones of a poor start do not slow all later steps.
        rate = optax.cosine_decay_schedule(self.rate, self.num_steps, _LAST_RATE / self.rate)
        return optax.chain(optax.clip_by_global_norm(1.0), optax.adam(rate, b2=0.99))


class Lookahead(eqx.Module):
    """`optax.lookahead`, whose slow parameters go into the state."""

    optimizer: optax.GradientTransformation

    def init(self, tree: PyTree) -> PyTree:
        return self.optimizer.init(optax.LookaheadParams.init_synced(tree)), tree

    def update(
        self, gradient: PyTree, state: PyTree, tree: PyTree, **_: object
    ) -> tuple[PyTree, PyTree]:
        both: Any = optax.LookaheadParams(tree, state[1])
        updates, own = self.optimizer.update(gradient, state[0], both)
        fast, slow = updates  # pyright: ignore[reportGeneralTypeIssues]
        return fast, (own, optax.apply_updates(state[1], slow))


def checked(optimizer: object) -> Optimizer:
    """A user's optimiser, in a form that `update` takes."""
    if isinstance(optimizer, optax.MultiSteps):
        return optax.GradientTransformationExtraArgs(*optimizer.gradient_transformation())
    if not isinstance(optimizer, optax.GradientTransformation):
        raise TypeError(f"`optimizer` must be like optax.adam(0.05), not {optimizer!r}.")
    is_lookahead = getattr(optimizer.init, "__module__", None) == optax.lookahead.__module__
    return Lookahead(optimizer) if is_lookahead else optimizer


def update(
    optimizer: Optimizer,
    gradient: PyTree,
    state: PyTree,
    tree: PyTree,
    *,
    value: Float[Array, ""],
    loss: Callable[[PyTree], Float[Array, ""]],
) -> tuple[PyTree, PyTree]:
    """With all that some optimiser asks for: a line search, Sophia or sharpness-aware steps."""
    if isinstance(optimizer, optax.GradientTransformation):
        optimizer = optax.with_extra_args_support(optimizer)
    # Some refuse an argument that they have no use for, so each kind is offered its own.
    offers = [
        {"value": value, "grad": gradient, "value_fn": loss},
        {"obj_fn": loss},
        {"grad_fn": lambda tree, *_: jax.grad(loss)(tree)},
    ]
    errors = []
    for extra in offers:
        try:
            return optimizer.update(gradient, state, tree, **extra)
        except _errors.Refusal:
            raise
        except (TypeError, ValueError) as error:
            errors.append(error)
    raise errors[0]
