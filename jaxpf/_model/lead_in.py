"""Finds the state before the first one, in a model whose `initial` ends with its own `transition`.

Most simulators start so. A filter that starts one step early then compiles their substeps once.
"""

import copy

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxpf._jax.random import prng
from jaxpf._model import conditionals
from jaxpf._model.particles import Particle
from jaxpf._model.state_space import State, StateSpaceModel, Step
from jaxpf.distributions import Simulator
from jaxpf.distributions._reading.factorised import as_value


def lead_in(model: StateSpaceModel, step: Step) -> Simulator | None:
    """A law that `transition`, at this step, turns into `initial`. `None` if none is found."""
    if model.state_memory:
        return None
    handed: list[State] = []

    def stay(x: State, given: Step) -> Simulator:
        def hand_back(key: object) -> State:
            handed.append(jax.tree.map(jnp.copy, as_value(x)) if _is_same(given, step) else ())
            return handed[-1]

        return Simulator(hand_back)

    # With a transition that does nothing, `initial` gives the state that it starts from.
    still = copy.copy(model)
    vars(still)["transition"] = stay

    def check(key: PyTree) -> None:
        if not isinstance(law := still.initial(step), Simulator):
            raise LookupError
        x = law.sample(key)
        if len(handed) != 1 or not _is_same(x, handed[0]):
            raise LookupError
        parent = Particle(x, None)
        conditionals.child(model, parent, conditionals.prior(model, parent, step).draw(key))

    try:
        jax.eval_shape(check, prng.any_key())
    except Exception:
        # A fault of the model's own is raised again, by its real `initial`.
        return None
    return still.initial(step)


def _is_same(a: PyTree, b: PyTree) -> bool:
    return jax.tree.structure(a) == jax.tree.structure(b) and all(
        x is y for x, y in zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True)
    )
