"""A filter's step as the scan takes it: with its random streams and its derivative rules."""

import abc
import dataclasses
from typing import Any, ClassVar, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxpf._differentiation import Derivatives, Plan
from jaxpf._jax import trees
from jaxpf._jax.random import prng
from jaxpf._jax.vectorise import columns
from jaxpf._model.particles import Cloud
from jaxpf._model.series import Series
from jaxpf._model.state_space import Observation, StateSpaceModel, Step
from jaxpf._model.tick import SPARE_STREAM, Tick
from jaxpf.distributions._reading.factorised import as_value
from jaxpf.filters._shared import beliefs
from jaxpf.filters._shared.beliefs import Belief
from jaxpf.gradients import Pathwise
from jaxpf.smoothing import AbstractSmoother

T = TypeVar("T")
Smoother = AbstractSmoother | None
Update = tuple[Belief, Float[Array, ""], PyTree]


class Recursion(eqx.Module):
    """The inside of the package's own filters. Users are promised only `update`."""

    _belief_type: ClassVar[type] = object

    def update(
        self, model: StateSpaceModel, belief: Belief, y: Observation, step: Step, key: PRNGKeyArray
    ) -> Update:
        """See `AbstractFilter.update`. The step brings its own consistent derivatives."""
        if belief is not None:
            self.check_belief(belief)
        tick = Tick(y, step, prng.mixed_key_data(key), jnp.array(False))
        plan = self.plan(model, tick, is_online=True)
        plan, own, model, (y, input) = plan.guard(self, model, Series(y, step.input))
        tick = tick._replace(y=y, step=Step(step.t, input, None, step.past_observations))
        update = own.advance(model, belief, tick, Derivatives("reverse", plan))
        return plan.guard_output(as_shown(update))

    @abc.abstractmethod
    def advance(
        self, model: StateSpaceModel, belief: Belief, tick: Tick, derivatives: Derivatives
    ) -> Update:
        """`update`, by the derivative rules of a whole run."""

    def early_belief(
        self, model: StateSpaceModel, tick: Tick, derivatives: Derivatives
    ) -> tuple[Belief, PyTree] | None:
        """A belief from which the first step is like any other, and a blank extra output."""
        return None

    def plan(
        self,
        model: StateSpaceModel,
        tick: Tick,
        *,
        is_online: bool = False,
        smoother: Smoother = None,
    ) -> Plan:
        """How to differentiate this model. By default, by plain autodiff."""
        return Plan()

    def differenced(self, model: StateSpaceModel, tick: Tick) -> frozenset[str]:
        """Parameters that have no gradient here, and that `fit` is to find from the values."""
        return frozenset()

    def may_store(self, model: StateSpaceModel, step: Step) -> bool:
        """Whether `advance` keeps a failed run out of a batch's gradient, in the mode "stored"."""
        return False

    def filtered_model(self, model: StateSpaceModel) -> StateSpaceModel:
        """The model whose posterior this filter follows."""
        return model

    def _filter_log_weights(self, particles: PyTree, log_weights: Float[Array, "time n"]) -> Array:
        """Those of a whole run, without anything in them that looks ahead."""
        return log_weights

    def check_belief(self, belief: Belief) -> None:
        if not isinstance(belief, self._belief_type):
            raise ValueError(f"This state was not made by a {type(self).__name__}.")


class _ByUpdate(Recursion):
    """A filter whose `update` is a user's."""

    pf: Any

    def advance(
        self, model: StateSpaceModel, belief: Belief, tick: Tick, derivatives: Derivatives
    ) -> Update:
        name, key = f"{type(self.pf).__name__}.update", prng.standard_key(tick.stream(SPARE_STREAM))
        update = self.pf.update(model, *trees.copied((belief, tick.y, tick.step)), key)
        if not (isinstance(update, tuple) and len(update) == 3 and beliefs.is_belief(update[0])):
            raise TypeError(
                f"{name} must return (belief, increment, info). The belief is a WeightedSample, a "
                "GaussianLaw, or has a method `filtered` that gives one. `info` may be None."
            )
        new, increment, info = as_value(update)
        if jnp.shape(increment):
            raise ValueError(
                f"{name} must give one increment, but gave the shape {increment.shape}."
            )
        if belief is not None and trees.describe(belief) != trees.describe(new):
            raise ValueError(
                f"{name} turns the belief {trees.describe(belief)} into {trees.describe(new)}. It "
                "must keep the structure, shapes and dtypes of the first."
            )
        return new, jnp.where(tick.is_padding, 0, increment.astype(float)), info

    def filtered_model(self, model: StateSpaceModel) -> StateSpaceModel:
        return self.pf.filtered_model(model) if isinstance(self.pf, Recursion) else model


def is_built_in(pf: object) -> bool:
    """Whether the filter's step is the package's own, as it is in a subclass that leaves it."""
    return isinstance(pf, Recursion) and type(pf).update is Recursion.update


def recursion_of(pf: Any) -> Recursion:
    return pf if is_built_in(pf) else _ByUpdate(pf)


def has_pathwise_rival(pf: Any, model: StateSpaceModel, series: Series) -> bool:
    """Whether the estimator is left open, and `Pathwise()` is a different, consistent one."""
    if not is_built_in(pf) or getattr(pf, "gradient", True) or getattr(pf, "rejuvenation", None):
        return False
    rival = trees.replaced(pf, gradient=Pathwise())
    own, other = (each.plan(model, Tick.first(model, series)) for each in (pf, rival))
    return (own.mixes_parents or own.transition != other.transition) and other.is_usable


def as_filtered(pf: Any, model: StateSpaceModel) -> StateSpaceModel:
    return recursion_of(pf).filtered_model(model)


def as_shown(tree: T) -> T:
    """With whole vectors, and without what only a gradient carries."""

    def is_cloud(node: object) -> bool:
        return isinstance(node, Cloud)

    def shown(node: PyTree) -> PyTree:
        return dataclasses.replace(node, window=None) if is_cloud(node) else node

    return columns.joined(jax.tree.map(shown, tree, is_leaf=is_cloud))
