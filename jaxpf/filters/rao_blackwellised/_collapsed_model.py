"""A conditionally linear Gaussian model, rewritten so that a Kalman filter is part of its state."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxpf._jax.numerics import square_roots
from jaxpf._jax.numerics.square_roots import Spread
from jaxpf._jax.programs import linearity
from jaxpf._model import linear_gaussian
from jaxpf._model.conditionals import ask
from jaxpf._model.gaussian_law import GaussianLaw
from jaxpf._model.linear_gaussian import Affine, Gaussian, flatten, unflattener
from jaxpf._model.state_space import Observation, Step, Wrapper, check_same_state
from jaxpf.distributions import Simulator
from jaxpf.distributions._reading.factorised import Law
from jaxpf.distributions._reading.kinds import shape_of

_REMEDY = (
    "RaoBlackwellisedFilter needs the `linear` entries to be linear Gaussian given the others, and "
    "the others to move without regard to them. ParticleFilter needs neither."
)


class State(NamedTuple):  # Pickles name this class.
    sampled: dict[str, PyTree]
    linear: GaussianLaw
    """Its `covariance` is as `square_roots.pack` leaves it. Saved states fix the class."""
    log_likelihood: Float[Array, ""]
    """Of the latest observation, given this particle's sampled path."""


class _Known(NamedTuple):
    value: Float[Array, ""]

    def log_prob(self, _: Observation) -> Float[Array, ""]:
        return self.value


class Collapsed(Wrapper):
    """One step of `model`, at which the observation is `y`."""

    y: PyTree
    linear: tuple[str, ...] = eqx.field(static=True)

    def initial(self, step: Step) -> Simulator:
        def split(point: Array) -> tuple[Law, Law]:
            return self._split(ask(self.model, "initial", step))

        nothing = Gaussian(jnp.zeros(0, float), Spread.of_factor(jnp.zeros((0, 0), float)))
        return Simulator(lambda key: self._move(split, nothing, step, key))

    def transition(self, x: State, step: Step) -> Simulator:
        def split(point: Array) -> tuple[Law, Law]:
            parent = x.sampled | unflattener(x.linear.location)(point)
            return self._split(ask(self.model, "transition", parent, step))

        def simulate(key: PRNGKeyArray) -> State:
            belief = Gaussian(flatten(x.linear.location), square_roots.unpack(x.linear.covariance))
            new = self._move(split, belief, step, key)
            check_same_state(self.model, *(s.sampled | s.linear.location for s in (x, new)))
            return new

        return Simulator(simulate)

    def observation(self, x: State, step: Step) -> _Known:
        return _Known(x.log_likelihood)

    def _move(
        self,
        split: Callable[[Array], tuple[Law, Law]],
        belief: Gaussian,
        step: Step,
        key: PRNGKeyArray,
    ) -> State:
        other, linear = split(belief.mean)
        _require_independent(lambda point: split(point)[0].draw(key), belief.mean, other.name)
        sampled = other.draw(key)
        predicted = linear_gaussian.propagate(
            belief, _affine(lambda point: split(point)[1], belief.mean)
        )
        unflatten = unflattener(linear.join(list(map(shape_of, linear.parts))))

        def observation(point: Array) -> Law:
            law = ask(self.model, "observation", sampled | unflatten(point), step)
            law.split(self.y, "each observation")
            return law

        affine = _affine(observation, predicted.mean)
        filtered, log_likelihood = linear_gaussian.update(predicted, affine, flatten(self.y))
        law = GaussianLaw(unflatten(filtered.mean), square_roots.pack(filtered.spread))
        return State(sampled, law, log_likelihood)

    def _split(self, law: Law) -> tuple[Law, Law]:
        """The laws of the sampled entries, and of the linear ones."""
        returned = law.join(law.parts)
        if not (isinstance(returned, dict) and set() < set(self.linear) < set(returned)):
            found = f"the keys {list(returned)}" if isinstance(returned, dict) else "no dict"
            raise ValueError(
                f"`linear` is {self.linear}, and must name some but not all entries of the state, "
                f"but {law.name} returns {found}."
            )
        linear = {name: returned[name] for name in self.linear}
        other = {name: part for name, part in returned.items() if name not in linear}
        return Law(other, law.name), Law(linear, law.name)


def _affine(law_at: Callable[[Array], Law], point: Array) -> Affine:
    linear_gaussian.require_linear(law_at, point, _REMEDY)
    return linear_gaussian.linearise(law_at, point)


def _require_independent(draw: Callable[[Array], PyTree], point: Array, name: str) -> None:
    if linearity.highest(linearity.degrees(draw, point)) > linearity.Degree.CONSTANT:
        raise ValueError(f"In {name}, a sampled entry depends on a linear one. {_REMEDY}")
