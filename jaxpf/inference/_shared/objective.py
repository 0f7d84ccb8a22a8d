"""What `fit` climbs, and which estimator of its gradient to use."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, PyTree

from jaxpf._jax import trees
from jaxpf._jax.programs import jaxprs
from jaxpf._jax.random import prng
from jaxpf._jax.random.prng import KeyData
from jaxpf._jax.speed import independent, threads
from jaxpf._model import parameters
from jaxpf._model.linear_gaussian import product
from jaxpf._model.state_space import StateSpaceModel
from jaxpf.filters._shared.interface import AbstractFilter
from jaxpf.filters._shared.passes import estimator_of
from jaxpf.filters.twisted._filter import TwistedFilter, estimator, twisted_form
from jaxpf.gradients import AbstractGradient, Pathwise
from jaxpf.inference._shared.likelihood import Likelihood
from jaxpf.inference._shared.progress_loop import Loop
from jaxpf.inference._shared.unconstrained_space import Axes, Point, Space, model_at

# A ticket is (purpose, number), and names a key. Two evaluations with one ticket share their noise.
Ticket = Int[ArrayLike, "2"]
SEARCH, PILOT, REFINE, FINAL, SURVEY, WALK, AUDIT, TWIST, CREST = range(9)
_PILOT_SIZE = 10
_NUM_RUNS = 8
# Of the particles: one for each tangent, or for each block of a backward pass.
_COPIES_IN_GRADIENT = 16


class Evaluation(NamedTuple):
    """What a few runs of the filter at one point show."""

    log_likelihood: Float[Array, ""]
    """The log of their mean likelihood, which is less biased than any one run."""
    log_prior: Float[Array, ""]
    values: Float[Array, " runs"]
    """The objective in each run."""
    variance: Float[Array, ""]
    """Of one run's log-likelihood, as the sum of the steps' variances."""
    worst_variance: Float[Array, ""]
    """The largest term of that sum."""
    first_run: tuple[Array, Array]
    """Each dataset's log-likelihood and `failed_at`."""
    gain: Float[Array, ""] | None
    """Of the twist, if there is one."""


class Objective(eqx.Module):
    """The log-likelihood plus the log-prior, as a function of a point in the space."""

    space: Space
    likelihood: Likelihood
    key_data: KeyData
    log_prior: Callable[[StateSpaceModel], Array] | None
    batch_size: int | None = eqx.field(static=True)
    may_follow_paths: bool = eqx.field(static=True)
    """Whether a pilot is to choose between the filter's own estimator and `Pathwise()`."""
    stepped: tuple[str, ...] = eqx.field(static=True, default=())
    """The parameters that act in steps. Their slopes come from differences of the value."""

    @property
    def filters(self) -> tuple[AbstractFilter, ...]:
        pf = self.likelihood.pf
        return (pf, trees.replaced(pf, gradient=Pathwise())) if self.may_follow_paths else (pf,)

    @property
    def is_random(self) -> bool:
        return self.likelihood.pf.is_random

    @property
    def is_noisy(self) -> bool:
        """Whether its gradient differs from ticket to ticket, on all the data."""
        return self.is_random or bool(self.stepped)

    def value(self, point: Point, ticket: Ticket, choice: int = 0) -> tuple[Array, Array]:
        """The objective, and the log-likelihood alone."""
        key, share = self._key(ticket), 1
        model = parameters.map_declared(
            lambda d, x: lax.stop_gradient(x) if d.name in self.stepped else x,
            self.space.model_at(point),
        )
        likelihood = dataclasses.replace(self.likelihood, pf=self.filters[choice])
        if self.batch_size is not None:
            key, batch_key = jax.random.split(key)
            size = likelihood.num_datasets
            members = jax.random.choice(batch_key, size, (self.batch_size,), replace=False)
            model, share = likelihood.panel.select(model, members), self.batch_size / size
            likelihood = likelihood.of_members(members)
        log_likelihood = jnp.sum(likelihood(model, key)) / share
        return log_likelihood + self._log_prior(point), log_likelihood

    def gradient(
        self, point: Point, ticket: Ticket, choice: Any, axes: Axes | None = None
    ) -> tuple[Array, Array, Point]:
        """`value`, and the gradient of the objective. Any differences are taken within `axes`."""
        if not trees.is_traced(choice):
            *values, gradient = _gradient(self, point, ticket, int(choice))
        else:
            options = range(len(self.filters))
            branches = [lambda i=i: _gradient(self, point, ticket, i) for i in options]
            *values, gradient = lax.switch(choice, branches)
        if self.stepped:
            axes = self.space.first_axes(point) if axes is None else axes
            gradient = _across_steps(self, point, ticket, gradient, axes)
        return values[0], values[1], gradient

    def pilot(self, loop: Loop, point: Point, number: Array) -> Int[Array, ""]:
        """The default, unless the other has under half its variance, in geometric mean."""
        runs = tickets(PILOT, number * _PILOT_SIZE + np.arange(_PILOT_SIZE, dtype=np.int32))
        own, other = (
            loop.map(
                lambda run, i=i: self.gradient(point, run, np.int32(i))[2], runs, self.runs_in_batch
            )
            for i in range(2)
        )
        return _quieter(own, other)

    @property
    def runs_in_batch(self) -> int:
        """How many gradients an accelerator may take at once."""
        return max(self.likelihood.runs_in_batch(self.space.model) // _COPIES_IN_GRADIENT, 1)

    def compile(self, point: Point) -> None:
        """What every fit will need."""
        ticket, own = ticket_of(SEARCH, np.int32(0)), self.on_all_data()
        gradients = [(_gradient, self, point, ticket, i) for i in range(len(self.filters))]
        threads.compile_together(*gradients, (_evaluate, own, point))

    def on_all_data(self) -> "Objective":
        return dataclasses.replace(self, batch_size=None)

    @property
    def num_particles(self) -> int:
        return self.likelihood.num_particles

    def with_particles(self, size: int) -> "Objective":
        return dataclasses.replace(self, likelihood=self.likelihood.with_particles(size))

    def twisted(self) -> "Objective | None":
        """With a twisted filter in the place of a plain one, if one can take it."""
        if (pf := twisted_form(self.likelihood.pf)) is None:
            return None
        likelihood = dataclasses.replace(self.likelihood, pf=pf)
        return dataclasses.replace(self, likelihood=likelihood, may_follow_paths=False)

    def around(self, point: Point, number: Int[ArrayLike, ""] = 0) -> "Objective":
        """The same function, with any twist learned afresh at this point."""
        if not self.likelihood.is_twisted:
            return self
        key = self._key(jnp.array([TWIST, number], np.int32))
        return self.with_twists(self.likelihood.adapted(model_at(self.space, point), key).twists)

    def with_twists(self, twists: PyTree) -> "Objective":
        return dataclasses.replace(self, likelihood=self.likelihood.with_twists(twists))

    def blank_twists(self) -> PyTree:
        """Zeros in the shape of those that `around` learns."""
        shapes = jax.eval_shape(lambda: self.around(self.space.start()).likelihood.twists)
        return jax.tree.map(jnp.zeros_like, shapes)

    @property
    def gain(self) -> Float[Array, ""] | None:
        """Of the twists that it has, on a typical dataset."""
        twists = self.likelihood.twists
        return twists and twists.typical_gain()

    def estimators(self, model: StateSpaceModel) -> tuple[AbstractGradient | None, ...]:
        if isinstance(pf := self.likelihood.pf, TwistedFilter):
            return (estimator(pf),)
        return tuple(estimator_of(pf, *self.likelihood.dataset(model)) for pf in self.filters)

    @eqx.filter_jit
    def terms(self, point: Point, ticket: Ticket) -> tuple[Float[Array, " observations"], Array]:
        """Each observation's term of the log-likelihood in one run, and the log-prior."""
        increments, values, _ = self._run(point, self._key(ticket), predictive=True)
        return jnp.where(jnp.isfinite(values).all(), increments, jnp.nan), self._log_prior(point)

    def read(self, point: Point) -> Evaluation:
        return self.around(point).evaluate(point)

    def evaluate(self, point: Point) -> Evaluation:
        """The keys are the same at every point, so that two of these compare run by run."""
        return _evaluate(self, point)

    def _evaluation(self, point: Point) -> Evaluation:
        size = _NUM_RUNS if self.is_random else 1
        keys = jax.random.split(self._key(np.array([FINAL, 0])), size)
        runs = independent.mapping(
            lambda key: self._run(point, key),
            self.likelihood.runs_in_batch(self.space.model),
            is_traced=True,
        )
        increments, values, failed_at = runs(keys)
        variances = jnp.var(increments, axis=0, ddof=int(self.is_random))
        variances = jnp.where(jnp.isfinite(values).all(), variances, jnp.inf)
        log_prior = self._log_prior(point)
        return Evaluation(
            log_likelihood=jnp.sum(jax.nn.logsumexp(values, axis=0) - math.log(size)),
            log_prior=log_prior,
            values=values.reshape(size, -1).sum(axis=1) + log_prior,
            variance=jnp.sum(variances),
            worst_variance=jnp.max(variances),
            first_run=(values[0], failed_at[0]),
            gain=self.gain,
        )

    def work(self) -> int:
        """Roughly how many numbers one run computes."""
        point, ticket = self.space.start(), np.zeros(2, np.int32)
        own = self.with_twists(self.blank_twists())
        program = jax.make_jaxpr(lambda: own.terms(point, ticket))()
        return jaxprs.numbers_computed(program)

    def _run(
        self, point: Point, key: PRNGKeyArray, predictive: bool = False
    ) -> tuple[Array, Array, Array]:
        increments, values, failed_at = self.likelihood.runs(
            self.space.model_at(point), key, predictive=predictive
        )
        return increments.ravel(), values, failed_at

    def _log_prior(self, point: Point) -> Float[Array, ""]:
        if self.log_prior is None:
            return jnp.zeros((), float)
        return jnp.sum(self.log_prior(self.space.model_at(point))).astype(float)

    def _key(self, ticket: Ticket) -> PRNGKeyArray:
        ticket = jnp.asarray(ticket).astype(np.uint32)
        return jax.random.fold_in(
            jax.random.fold_in(prng.standard_key(self.key_data), ticket[0]), ticket[1]
        )


_evaluate = eqx.filter_jit(Objective._evaluation)  # noqa: SLF001


def ticket_of(purpose: int, number: Int[ArrayLike, ""]) -> Int[Array, "2"]:
    return trees.namespace(number).array([purpose, number], np.int32)


def tickets(purpose: int, numbers: Int[ArrayLike, " n"]) -> Int[Array, "n 2"]:
    xp = trees.namespace(numbers)
    numbers = xp.asarray(numbers).astype(np.int32)
    return xp.stack([xp.full_like(numbers, purpose), numbers], axis=1)


@eqx.filter_jit
def _gradient(
    objective: Objective, point: Point, ticket: Ticket, choice: int
) -> tuple[Array, Array, Point]:
    values, gradient = jax.value_and_grad(objective.value, has_aux=True)(point, ticket, choice)
    return *values, gradient


@eqx.filter_jit
def _across_steps(
    objective: Objective, point: Point, ticket: Ticket, gradient: Point, axes: Axes
) -> Point:
    """The gradient, completed by a difference of values for each coordinate that acts in steps.

    Each is taken as the other coordinates follow, so that on a ridge it is taken along the ridge.
    Its length is random, which smooths the steps.
    """
    is_stepped = objective.space.among(objective.stepped)
    directions = product(axes, jnp.linalg.qr(axes[is_stepped].T)[0]).T
    key = jax.random.fold_in(objective._key(ticket), 1)  # noqa: SLF001
    directions *= jax.random.uniform(key, (len(directions), 1), point.dtype, 0.7, 1.5)
    ends = point[None] + jnp.concatenate([directions, -directions])
    high, low = lax.map(lambda end: objective.value(end, ticket)[0], ends).reshape(2, -1)
    missed = (high - low).astype(point.dtype) / 2 - product(directions, gradient)
    return gradient.at[is_stepped].add(jnp.linalg.solve(directions[:, is_stepped], missed))


@jax.jit
def _quieter(*gradients: Float[Array, "runs parameters"]) -> Int[Array, ""]:
    own, other = (jnp.nan_to_num(jnp.var(each, axis=0), nan=jnp.inf) for each in gradients)
    ratios = jnp.where(own == other, 1, jnp.clip(other / own, 1e-6, 1e6))
    return (jnp.mean(jnp.log(ratios)) < math.log(0.5)).astype(np.int32)
