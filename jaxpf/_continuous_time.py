"""A model in continuous time, of which the user writes one substep."""

import abc
import operator
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jaxpf._data.timeline import Moment, Timeline, shares_times
from jaxpf._jax import trees
from jaxpf._model.early_start import transition_from
from jaxpf._model.state_space import (
    State,
    StateSpaceModel,
    Step,
    check_same_state,
    model_name,
)
from jaxpf.distributions import Simulator
from jaxpf.distributions._reading.factorised import as_value


class Substep(Moment):
    """What `substep` and `start` are told: the moment at which a substep begins, and its length.

    Attributes:
        time, elapsed: when it begins, and how long after the start.
        dt: its length.
        covariates: their values as it begins.
        step: the `Step` of the observation that it leads to.
    """

    dt: Float[Array, ""]
    step: Step


class ContinuousTimeModel(StateSpaceModel):
    """A model that moves in substeps, as an SDE or a count process does by Euler's method.

    Write `start`, `substep` and `observation`, and pass a `Timeline` as `inputs`. As for a
    `Simulator`, there is no transition density, and discrete draws must be ones that can be scored.

    Set `counters`, as a class attribute, to the keys, field names or indices of the state's entries
    that add up over one interval. They restart from 0 at the start and after every observation
    time, even one whose observation is missing. To count across a time, leave it out of `times`.
    Readings that share a time see the same count.
    """

    counters = ()

    @abc.abstractmethod
    def start(self, sub: Substep) -> PyTree:
        """The state at the timeline's start. Any part may be a distribution."""

    @abc.abstractmethod
    def substep(self, x: State, sub: Substep, key: PRNGKeyArray) -> State:
        """A draw of the state `sub.dt` later."""

    def initial(self, step: Step) -> Simulator:
        line = self._timeline(step)
        first = self.start(_substep(line, trees.index(line.substeps, 0), step))
        return transition_from(self, first, step)

    def transition(self, x: State, step: Step) -> Simulator:
        line = self._timeline(step)

        def one(x: State, row: PyTree) -> State:
            moment, key = row
            new = as_value(self.substep(trees.copied(x), _substep(line, moment, step), key))
            check_same_state(self, x, new, ("start", "substep"))
            return new

        def block(x: State, row: PyTree) -> State:
            return _scan_while(one, x, row, line.num_substeps if line.is_ragged else None)

        def simulate(key: PRNGKeyArray) -> State:
            width = len(line.substeps.elapsed)
            rows = jnp.arange(width), (line.substeps, jax.random.split(key, width))
            blocks = jax.tree.map(lambda x: x.reshape(-1, line.block, *x.shape[1:]), rows)
            limit = line.num_substeps if line.may_skip else None
            first = self._restarted(as_value(x))
            if shares_times(line):
                first = trees.where((line.num_substeps == 0) & (step.t > 0), as_value(x), first)
            return _scan_while(block, first, (blocks[0][:, 0], blocks), limit)

        return Simulator(simulate)

    def _timeline(self, step: Step) -> Timeline:
        if not isinstance(step.input, Timeline):
            raise TypeError(
                f"{model_name(self)} is a ContinuousTimeModel, and needs its times: pass "
                "inputs=jaxpf.Timeline(times, start=..., max_dt=...), or rows as `future_inputs`."
            )
        return step.input

    def _restarted(self, x: State) -> State:
        names: PyTree = self.counters
        for name in [names] if isinstance(names, str | int) else names:
            is_field = type(name) is str and not hasattr(x, "keys")
            pick = operator.attrgetter(str(name)) if is_field else operator.itemgetter(name)
            try:
                if eqx.is_array(x) and not is_field:
                    zero = np.zeros(len(x), bool)
                    zero[name] = True
                    x = trees.where(zero, jnp.zeros_like(x), x)
                else:
                    x = eqx.tree_at(pick, x, jax.tree.map(jnp.zeros_like, pick(x)))
            except (AttributeError, LookupError, TypeError) as error:
                raise ValueError(
                    f"{model_name(self)}.counters names {name!r}, but the state is "
                    f"{trees.describe(x)}."
                ) from error
        return x


def _substep(line: Timeline, moment: Moment, step: Step) -> Substep:
    return trees.copied(Substep(moment.elapsed, moment.covariates, line.origin, line.dt, step))


def _scan_while(
    move: Callable[[State, PyTree], State], x: State, numbered: PyTree, limit: Int[Array, ""] | None
) -> State:
    """Moves `x` by each row whose number is below the limit, if there is one."""

    def body(x: State, row: PyTree) -> tuple[State, None]:
        if limit is None:
            return move(x, row[1]), None
        return lax.cond(row[0] < limit, move, lambda x, _: x, x, row[1]), None

    if trees.length(numbered) == 1:
        return body(x, trees.index(numbered, 0))[0]
    return lax.scan(body, x, numbered)[0]
