"""What `fit` climbs, and which estimator of its gradient to use."""

import dataclasses
import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from jaxpf._jax import prng, trees
from jaxpf._jax.prng import Words
from jaxpf._model.data import Series
from jaxpf._model.state_space import StateSpaceModel
from jaxpf._model.tick import Tick
from jaxpf.filters._shared import scan
from jaxpf.filters._shared.interface import AbstractFilter
from jaxpf.filters.particle._particle_filter import ParticleFilter
from jaxpf.gradients import Pathwise
from jaxpf.inference._shared.progress_loop import Loop
from jaxpf.inference._shared.unconstrained_space import Point, Space

# A ticket is (purpose, number), and names a key. Two evaluations with one ticket share their noise.
Ticket = Int[ArrayLike, "2"]
SEARCH, PILOT, REFINE, FINAL = range(4)
_PILOT_SIZE = 10
_FINAL_SIZE = 8


class Objective(eqx.Module):
    """The log-likelihood plus the log-prior, as a function of a point in the space."""

    space: Space
    filters: tuple[AbstractFilter, ...]
    """One filter, with each of the estimators among which a pilot chooses."""
    series: Series
    words: Words
    log_prior: Callable[[StateSpaceModel], Array] | None
    batched: bool = eqx.field(static=True)
    batch_size: int | None = eqx.field(static=True)

    @property
    def is_random(self) -> bool:
        return self.filters[0].is_random

    def value(self, point: Point, ticket: Ticket, choice: int = 0) -> tuple[Array, Array]:
        """The objective, and the log-likelihood alone."""
        key, model, data, share = self._key(ticket), self.space.model_at(point), self.series, 1
        if self.batch_size is not None:
            key, batch_key = jax.random.split(key)
            size = trees.length(self.series)
            members = jax.random.choice(batch_key, size, (self.batch_size,), replace=False)
            data, share = trees.index(data, members), self.batch_size / size
        log_likelihood = jnp.sum(_each(self.filters[choice], model, data, key, self.batched)[0])
        log_likelihood /= share
        log_prior = 0 if self.log_prior is None else jnp.sum(self.log_prior(model))
        return log_likelihood + log_prior, log_likelihood

    def gradient(self, point: Point, ticket: Ticket, choice: Array) -> tuple[Array, Array, Point]:
        """`value`, and the gradient of the objective."""
        if not trees.is_traced(choice):
            return _gradient(self, point, ticket, int(choice))
        branches = [lambda i=i: _gradient(self, point, ticket, i) for i in range(len(self.filters))]
        return lax.switch(choice, branches)

    def pilot(self, loop: Loop, point: Point, number: Array) -> Int[Array, ""]:
        """The default, unless the other has under half its variance, in geometric mean."""
        runs = np.arange(2 * _PILOT_SIZE, dtype=np.int32)

        def evaluate(row: tuple[Array, Array]) -> Point:
            return self.gradient(point, jnp.array([PILOT, row[0]], np.int32), row[1])[2]

        return _quieter(loop.map(evaluate, (number * _PILOT_SIZE + runs // 2, runs % 2)))

    def on_all_data(self) -> "Objective":
        return dataclasses.replace(self, batch_size=None)

    @eqx.filter_jit
    def outcome(self, point: Point) -> tuple[Float[Array, ""], Array, Array]:
        """A careful log-likelihood, and each dataset's value and `failed_at` in one run."""
        model, size = self.space.model_at(point), _FINAL_SIZE if self.is_random else 1
        keys = jax.random.split(self._key(np.array([FINAL, 0])), size)
        values, failed_at = lax.map(
            lambda key: _each(self.filters[0], model, self.series, key, self.batched), keys
        )
        return jnp.sum(jax.nn.logsumexp(values, axis=0) - math.log(size)), values[0], failed_at[0]

    def _key(self, ticket: Ticket) -> PRNGKeyArray:
        ticket = jnp.asarray(ticket).astype(np.uint32)
        return jax.random.fold_in(
            jax.random.fold_in(prng.standard_key(self.words), ticket[0]), ticket[1]
        )


def candidates(
    pf: AbstractFilter, model: StateSpaceModel, series: Series
) -> tuple[AbstractFilter, ...]:
    """The filter and, if the choice is ours, its twin with `Pathwise()` if that is consistent."""
    if not isinstance(pf, ParticleFilter) or pf.gradient is not None:
        return (pf,)
    twin = dataclasses.replace(pf, gradient=Pathwise())
    own, other = (each.plan(model, Tick.first(model, series)) for each in (pf, twin))
    is_alternative = (own.mixes_parents or own.transition != other.transition) and other.is_usable
    return (pf, twin) if is_alternative else (pf,)


def _each(
    pf: AbstractFilter, model: StateSpaceModel, series: Series, key: PRNGKeyArray, batched: bool
) -> tuple[Array, Array]:
    def one(series: Series, key: PRNGKeyArray) -> tuple[Array, Array]:
        return scan.log_likelihood(pf, model, series, key)

    return (
        jax.vmap(one)(series, jax.random.split(key, trees.length(series)))
        if batched
        else one(series, key)
    )


@eqx.filter_jit
def _gradient(
    objective: Objective, point: Point, ticket: Ticket, choice: int
) -> tuple[Array, Array, Point]:
    values, gradient = jax.value_and_grad(objective.value, has_aux=True)(point, ticket, choice)
    return *values, gradient


@jax.jit
def _quieter(gradients: Float[Array, "runs parameters"]) -> Int[Array, ""]:
    own, other = (jnp.nan_to_num(jnp.var(gradients[i::2], axis=0), nan=jnp.inf) for i in (0, 1))
    ratios = jnp.where(own == other, 1, jnp.clip(other / own, 1e-6, 1e6))
    return (jnp.mean(jnp.log(ratios)) < math.log(0.5)).astype(np.int32)
