"""Which stages a fit has, and which optimiser it starts with."""

from typing import NamedTuple

import equinox as eqx
import jax

from jaxpf import _errors
from jaxpf.inference._shared.unconstrained_space import Space
from jaxpf.inference.fit import _optimizers

# Up to this many parameters, the information is worth measuring by default. A network's weights
# are not identified, so for them it is only if it costs next to nothing.
_MANY, _FEW = 100, 20
# Up to this many, Newton steps need no natural-gradient steps to bring them near.
_HANDFUL = 5
_SIGN_STEPS, _ADAM_STEPS, _ADAM_RATE = 80, 500, 0.03
# With no Newton steps to follow, a handful of parameters go as far in fewer and longer steps.
_BRIEF_STEPS, _BRIEF_RATE = 150, 0.1
_SECOND_PILOT = 40


class Settings(NamedTuple):
    optimizer: _optimizers.Optimizer
    num_steps: int
    is_small: bool
    refines: bool
    takes_newton_steps: bool
    scores: bool

    @property
    def recorded(self) -> tuple[int, ...]:
        """What a checkpoint of any format keeps a digest of."""
        return self.num_steps, self.is_small, self.refines, self.takes_newton_steps

    @property
    def pilot_steps(self) -> list[int]:
        """They thin out as the search settles. One at its end serves the later stages."""
        doublings = range((self.num_steps // _SECOND_PILOT).bit_length())
        return [0, *(_SECOND_PILOT << i for i in doublings), *[self.num_steps - 1] * self.refines]


def choose(
    space: Space,
    optimizer: _optimizers.Optimizer,
    num_steps: int | None,
    standard_errors: bool | None,
    written: int | None = None,
) -> Settings:
    """`written` is the format of a checkpoint, which goes on with the defaults of its release."""
    most = _FEW if written in (1, 2) else _MANY
    optimizer = None if optimizer is None else _optimizers.checked(optimizer)
    tree = eqx.filter_eval_shape(Space.tree, space)
    size = sum(leaf.size for leaf in jax.tree.leaves(tree))
    is_small = size <= (most if optimizer is None and not _has_network(tree) else _FEW)
    refines = is_small if standard_errors is None else standard_errors
    takes_newton_steps = optimizer is None and is_small and refines
    is_brief = not written and optimizer is None and num_steps is None and size <= _HANDFUL
    usual, rate = (_BRIEF_STEPS, _BRIEF_RATE) if is_brief else (_ADAM_STEPS, _ADAM_RATE)
    if num_steps is None:
        num_steps = _SIGN_STEPS if takes_newton_steps else usual
    _errors.check_count("num_steps", num_steps)
    if optimizer is None:
        optimizer = (
            _optimizers.SignSteps(space)
            if takes_newton_steps
            else _optimizers.DecayingAdam(num_steps, rate)
        )
    scores = takes_newton_steps and size > _HANDFUL
    return Settings(optimizer, num_steps, is_small, refines, takes_newton_steps, scores)


def _has_network(learned: object) -> bool:
    def is_layer(node: object) -> bool:
        return type(node).__module__.startswith("equinox.nn")

    nodes = jax.tree.leaves(learned, is_leaf=is_layer)
    return any(is_layer(node) and jax.tree.leaves(node) for node in nodes)
