"""The likelihood of one dataset or of a panel: the one way from a verb to its filter."""

import dataclasses
import inspect
import math
from collections.abc import Callable, Collection
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, PyTree

from jaxpf import _errors
from jaxpf._data.tables import Raw
from jaxpf._differentiation import behind_stairs
from jaxpf._jax import trees
from jaxpf._jax.programs import jaxprs
from jaxpf._jax.random import prng
from jaxpf._jax.speed import switch
from jaxpf._model import parameters
from jaxpf._model.series import Series
from jaxpf._model.state_space import StateSpaceModel, check_model
from jaxpf._model.tick import Tick
from jaxpf._model.weighted_sample import log_mean_exp
from jaxpf.filters._shared import scan
from jaxpf.filters._shared.arguments import checked, checked_arguments
from jaxpf.filters._shared.interface import AbstractFilter, is_as_inherited, prepared
from jaxpf.filters._shared.passes import nothing
from jaxpf.filters._shared.recursion import is_built_in, recursion_of
from jaxpf.filters._shared.state import FilterState
from jaxpf.filters.block._filter import BlockFilter
from jaxpf.filters.twisted._filter import TwistedFilter, learned_of, with_learned
from jaxpf.filters.twisted._learn import Learned
from jaxpf.inference._shared.panel import Panel
from jaxpf.inference._shared.progress_loop import Loop

T = TypeVar("T")

# Enough to know the spread between runs to about a quarter.
NUM_RUNS = 8
# In numbers computed. That takes a core about 5 ms.
_DEAR = 8e7


class Estimate(NamedTuple):
    value: Float[Array, ""]
    spread: Float[Array, ""]
    """The standard deviation of a single run."""

    @property
    def error(self) -> Float[Array, ""]:
        return self.spread / math.sqrt(NUM_RUNS)


class Runs(NamedTuple):
    """One run on each dataset."""

    increments: Float[Array, "*datasets time"]
    values: Float[Array, "*datasets"]
    failed_at: Int[Array, "*datasets"]


class Likelihood(eqx.Module):
    """A filter and checked data. Of a user's filter it calls only what is public."""

    pf: AbstractFilter
    series: Series
    panel: Panel = Panel()
    batched: bool = eqx.field(static=True, default=False)
    """Whether the leading axis of the data counts datasets."""
    twists: Learned | None = None
    """For each dataset, what a twisted filter is to use in the place of its own."""

    def __call__(self, model: StateSpaceModel, key: PRNGKeyArray) -> Float[Array, "*datasets"]:
        """Each dataset's log-likelihood."""
        return self.filtered(lambda pf, *args: call(pf.log_likelihood, *args), model, key)

    def runs(self, model: StateSpaceModel, key: PRNGKeyArray, *, predictive: bool = False) -> Runs:
        """A twisted filter's increments show where its noise arises, unless `predictive`."""

        def one(pf: Any, model: StateSpaceModel, series: Series, key: PRNGKeyArray) -> Runs:
            own: Any = prepared(pf, model, series, key) if self.is_twisted else pf
            own = own.one_pass(predictive) if self.is_twisted else own
            # Each block is a filter of its own, and is judged by its own noise.
            has_blocks = isinstance(own, BlockFilter) and is_built_in(own)
            result = call(own.run, model, series, key, summary=_by_block if has_blocks else nothing)
            increments = result.summary.ravel() if has_blocks else result.log_likelihood_increments
            value = result.log_likelihood
            if type(pf).log_likelihood is not AbstractFilter.log_likelihood:
                # It is the override that is climbed. The steps share whatever it adds.
                added = call(pf.log_likelihood, model, series, key) - value
                added = jnp.where(jnp.isfinite(value), added, 0)
                increments, value = increments + added / len(increments), value + added
            return Runs(increments, value, result.failed_at)

        return self.filtered(one, model, key)

    def filtered(self, fn: Callable[..., T], model: StateSpaceModel, key: PRNGKeyArray) -> T:
        """`fn(pf, model, series, key)` for each dataset, whose twist the filter has."""

        def one(model: StateSpaceModel, series: Series, twist: Any, key: PRNGKeyArray) -> T:
            return fn(with_learned(self.pf, twist) if twist else self.pf, model, series, key)

        return self.each(one, model, self.twists, self.keys(key))

    @property
    def is_twisted(self) -> bool:
        return isinstance(self.pf, TwistedFilter)

    def adapted(self, model: StateSpaceModel, key: PRNGKeyArray) -> "Likelihood":
        """With twists that are learned at this model, if the filter has any use for them."""
        if not self.is_twisted:
            return self
        # They do not depend on N, so one compiled program serves them all.
        bare = self.with_particles(1).with_twists(None)
        return self.with_twists(_twists(bare, model, key))

    def with_twists(self, twists: Learned | None) -> "Likelihood":
        return dataclasses.replace(self, twists=twists)

    def of_members(self, index: Int[Array, " members"]) -> "Likelihood":
        series, twists = trees.index((self.series, self.twists), index)
        return dataclasses.replace(self, series=series, twists=twists)

    def init(self, model: StateSpaceModel, key: PRNGKeyArray) -> FilterState:
        """The filter after the first observation of a single dataset."""
        with checked(row := trees.index(self.series, 0)):
            return self.pf.init(model, row.ys, key=key, input=row.inputs)

    def step(self, model: StateSpaceModel, state: FilterState, t: Int[Array, ""]) -> FilterState:
        with checked(row := trees.index(self.series, t)):
            return self.pf.step(model, state, row.ys, input=row.inputs)

    def each(self, fn: Callable[..., T], model: StateSpaceModel, *args: PyTree) -> T:
        """`fn(model, series, *args)`. In a batch, the leading axis of `args` counts datasets."""
        if not self.batched:
            return fn(model, self.series, *args)
        return self.panel.map(fn, model, self.series, *args)

    def keys(self, key: PRNGKeyArray) -> PRNGKeyArray:
        """An argument for `each`."""
        return jax.random.split(key, self.num_datasets) if self.batched else key

    def dataset(
        self, model: StateSpaceModel, index: Int[ArrayLike, "..."] = 0
    ) -> tuple[StateSpaceModel, Series]:
        """One dataset, or a smaller batch, and the model that it sees."""
        if not self.batched:
            return model, self.series
        return self.panel.select(model, index), trees.index(self.series, index)

    @property
    def num_datasets(self) -> int:
        return trees.length(self.series) if self.batched else 1

    @property
    def num_particles(self) -> int:
        """0 unless the filter has a number of them that can be changed."""
        fields = {field.name for field in dataclasses.fields(self.pf) if field.init}
        arguments = inspect.signature(type(self.pf).__init__).parameters.keys()
        is_rebuilt = "num_particles" in fields and fields <= arguments
        return getattr(self.pf, "num_particles", 0) if is_rebuilt else 0

    def with_particles(self, size: int | None) -> "Likelihood":
        if not size or size == self.num_particles:
            return self
        return dataclasses.replace(self, pf=dataclasses.replace(self.pf, num_particles=size))

    def values(self, model: StateSpaceModel, key: PRNGKeyArray) -> Float[Array, "*datasets"]:
        """The same as a call. Where it can, it uses the code of a bare `pf.log_likelihood`."""
        if self.batched or not is_as_inherited(self.pf, "log_likelihood"):
            return _called(self, model, key)
        return scan.log_likelihood(recursion_of(self.pf), model, self.series, key)[0]

    def is_random_and_dear(self, model: StateSpaceModel) -> bool:
        """Whether a call outweighs the Python around it. No clock is read, so runs repeat."""
        if not self.pf.is_random:
            return False
        program = jax.make_jaxpr(lambda key: self.values(model, key))(prng.any_key())
        return jaxprs.numbers_computed(program) > _DEAR

    def runs_in_batch(self, model: StateSpaceModel) -> int:
        """How many calls an accelerator may take at once."""
        if not switch.is_accelerator():
            return 1
        return max(scan.runs_in_batch(self.pf, *self.dataset(model)) // self.num_datasets, 1)

    def estimate(self, loop: Loop, model: StateSpaceModel, key: PRNGKeyArray) -> Estimate:
        """From the mean of each dataset's likelihood over several runs."""
        numbers = np.arange(NUM_RUNS if self.pf.is_random else 1, dtype=np.uint32)
        own = self.adapted(model, key)
        most = self.runs_in_batch(model)
        return _pooled(
            loop.map(lambda i: own.values(model, jax.random.fold_in(key, i)), numbers, most)
        )

    def behind_stairs(self, model: StateSpaceModel) -> tuple[str, ...]:
        """The names of the parameters that are rounded, or otherwise act in steps."""
        own, series = self.dataset(model)
        try:
            recursion = recursion_of(self.pf)
            seen = recursion.filtered_model(own)
            tick = Tick.first(seen, series)
            return behind_stairs(own, seen, tick, recursion.differenced(seen, tick))
        except Exception:
            # A user's filter may take a model that cannot be read. Any other says what is wrong.
            return ()

    def report_failure(self, model: StateSpaceModel, key: PRNGKeyArray) -> None:
        """Runs the filter bare on the first dataset that fails, so that it warns of the cause."""
        for index in np.flatnonzero(~np.isfinite(self.values(model, key)))[:1]:
            if self.batched:
                _errors.warn(f"The filter fails on dataset {index}.", _errors.OutcomeWarning)
            own_key = self.keys(key)[index] if self.batched else key
            call(self.pf.log_likelihood, *self.dataset(model, index), own_key)


def call(
    fn: Callable[..., T], model: StateSpaceModel, series: Series, key: PRNGKeyArray, **more: Any
) -> T:
    """A filter's public method, on data that the verb has checked."""
    with checked(series):
        return fn(model, series.ys, key=key, inputs=series.inputs, **more)


def checked_likelihood(
    pf: AbstractFilter,
    model: StateSpaceModel,
    ys: Raw,
    key: PRNGKeyArray | None,
    inputs: Raw,
    batched: bool,
    per_dataset: Collection[str] | str,
) -> tuple[PRNGKeyArray, StateSpaceModel, Likelihood]:
    """The key, the model with a value for each dataset where it is asked for, and the data."""
    check_model(model)
    panel = Panel.of(model, per_dataset, batched)
    key, series = checked_arguments(
        pf, panel.example(model), ys, key, inputs, axes=2 if batched else 1
    )
    model = panel.spread(model, trees.length(series))
    parameters.check(model)
    return key, model, Likelihood(pf, series, panel, batched)


@eqx.filter_jit
def _twists(likelihood: Likelihood, model: StateSpaceModel, key: PRNGKeyArray) -> Learned | None:
    return likelihood.filtered(lambda pf, *args: learned_of(call(pf.adapt, *args)), model, key)


_called = eqx.filter_jit(Likelihood.__call__)


def _by_block(filtered: Any) -> Float[Array, " blocks"]:
    return filtered.block_increments


def _pooled(values: Float[Array, "runs *datasets"]) -> Estimate:
    xp, values = trees.namespace(values), values.reshape(len(values), -1)
    # A run that failed says nothing of the spread among the others.
    is_sound = xp.isfinite(values)
    counts, sound = is_sound.sum(axis=0).astype(values.dtype), xp.where(is_sound, values, 0)
    errors = xp.where(is_sound, sound - (sound.sum(axis=0) / xp.maximum(counts, 1))[None], 0)
    variances = xp.sum(errors**2, axis=0) / xp.maximum(counts - 1, 1)
    return Estimate(value=log_mean_exp(values).sum(), spread=xp.sqrt(variances.sum()))
