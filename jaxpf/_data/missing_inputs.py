"""Finds the steps at which a model takes a NaN input for a number, as `where(u > 0, ...)` does.

A NaN that goes into arithmetic needs no search: it fails the run. One that the model never needs,
or tests with `isnan`, does no harm.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Int, PyTree

from jaxpf import _errors
from jaxpf._data import observation_law
from jaxpf._jax import trees
from jaxpf._jax.derivatives import autodiff
from jaxpf._jax.programs import nan_flow
from jaxpf._jax.random import prng
from jaxpf._model import conditionals
from jaxpf._model.series import Series, is_missing, last_observed
from jaxpf._model.state_space import StateSpaceModel, Step, blank_memory, model_name
from jaxpf.distributions._reading.factorised import Law
from jaxpf.distributions._reading.kinds import Distribution, is_numpyro, shape_of

Flags = Bool[Array, " time"]


def checked_series(
    model: StateSpaceModel, series: Series, axes: int, first: Int[ArrayLike, ""]
) -> Series:
    """Warns of a misread input. Where nothing can warn, makes the run fail at that step."""
    flags = (_in_series if axes == 1 else _in_batch)(
        *autodiff.stop_gradient((model, series)), first
    )
    return _failing(model, series, _unless_reported(model, flags, "inputs"))


def checked_row(model: StateSpaceModel, row: Series, step: Callable[[], Step] | None) -> Series:
    """The same for one row. `step` gives its step with no input, or is `None` at the start."""
    flags = _in_row(*autodiff.stop_gradient((model, row)), step and step().t)
    return _failing(model, row, _unless_reported(model, flags, "input"))


def unreported(model: StateSpaceModel, steps: Step, past: PyTree, name: str) -> Flags | None:
    """For a simulation: warns, or else gives the steps from the first misread input on.

    Args:
        past: any past observations of the right shape.
    """
    flags = _in_steps(*autodiff.stop_gradient((model, steps, past)), None)
    flags = _unless_reported(model, flags, name)
    return None if flags is None else jnp.cumsum(flags.astype(int)) > 0


def _unless_reported(model: StateSpaceModel, flags: Flags | None, name: str) -> Flags | None:
    if flags is None or trees.is_traced(flags) or not flags.is_fully_addressable:
        return flags
    if len(found := np.argwhere(flags)):
        where = f"{name}[{', '.join(map(str, found[0]))}]" if flags.ndim else name
        _errors.warn(
            f"`{where}` holds NaN, which {model_name(model)} compares or uses as an index, and so "
            "takes for a number. Fill it in, or test for it in the model with jnp.isnan."
        )
    return None


def _failing(model: StateSpaceModel, series: Series, flags: Flags | None) -> Series:
    """With an observation that nothing could have produced, wherever the flag is set."""
    if flags is None:
        return series
    row = trees.index(series, (0,) * flags.ndim)
    takes_floats = observation_law.takes_floats(model, row)
    keeps_integers = not takes_floats or observation_law.has_counts(model, row)

    def impossible(y: Array) -> Array:
        if y.dtype == bool and not takes_floats:
            return y
        y = y if keeps_integers and y.dtype != bool else trees.as_float(y)
        worst = -jnp.inf if eqx.is_inexact_array(y) else jnp.iinfo(y.dtype).min
        return trees.where(~flags, y, jnp.asarray(worst, y.dtype))

    return series._replace(ys=jax.tree.map(impossible, series.ys))


@eqx.filter_jit
def _in_batch(model: StateSpaceModel, batch: Series, first: Int[ArrayLike, ""]) -> Flags | None:
    return jax.vmap(lambda series: _in_series(model, series, first))(batch)


@eqx.filter_jit
def _in_series(model: StateSpaceModel, series: Series, first: Int[ArrayLike, ""]) -> Flags | None:
    times = jnp.arange(trees.length(series))
    past = blank_memory(trees.index(series.ys, 0), model.observation_memory)
    flags = _in_steps(model, Step(times + jnp.asarray(first, int), series.inputs), past, series.ys)
    return None if flags is None else flags & (times <= last_observed(series.ys))


@eqx.filter_jit
def _in_row(model: StateSpaceModel, row: Series, t: Array | None) -> Flags | None:
    step = Step(jnp.zeros((), int) if t is None else t, row.inputs)
    return _in_step(model, step, blank_memory(row.ys, model.observation_memory), row.ys)


@eqx.filter_jit
def _in_steps(model: StateSpaceModel, steps: Step, past: PyTree, ys: PyTree) -> Flags | None:
    return jax.vmap(lambda step, y: _in_step(model, step, past, y))(steps, ys)


def _in_step(model: StateSpaceModel, step: Step, past: PyTree, y: PyTree) -> Array | None:
    """Whether this step misreads its input. With no `y`, the observation is to be drawn."""
    arrays, static = eqx.partition(model, eqx.is_array)
    example = conditionals.example_particle(model, Step(step.t, step.input, None, past))

    def laws(input: PyTree, known: PyTree, unknown: PyTree) -> PyTree:
        (arrays, t, y), (particle, past, key) = known, unknown
        own, now = eqx.combine(arrays, static), Step(t, input, None, past)
        first, later = (conditionals.prior(own, x, now) for x in (None, particle.as_parent()))
        return (
            _needed(t == 0, [_outcomes(part, key, None) for part in first.parts]),
            _needed(t > 0, [_outcomes(part, key, None) for part in later.parts]),
            _observed(conditionals.observation(own, particle, now), key, y),
        )

    key = prng.any_key()
    found = nan_flow.misread(laws, step.input, (arrays, step.t, y), (example, past, key))
    flags = [each.any() for each in jax.tree.leaves(found)]
    return jnp.stack(flags).any() & trees.any_nan(step.input) if flags else None


def _observed(law: Law, key: Array, y: PyTree) -> PyTree:
    if y is None:
        return [_outcomes(part, key, None) for part in law.parts]

    def needed(outcome: Array, piece: PyTree) -> Array:
        is_own = eqx.is_array(piece) and outcome.shape == piece.shape
        return _needed(~(jnp.isnan(piece) if is_own else is_missing(piece)), outcome)

    pairs = zip(law.parts, law.split(y, "each observation"), strict=True)
    return [[needed(x, piece) for x in _outcomes(part, key, piece)] for part, piece in pairs]


def _outcomes(part: Distribution, key: Array, value: PyTree) -> list[Array]:
    """Arrays that depend on all that the distribution does."""
    if is_numpyro(part):
        found = part
    elif value is not None and hasattr(part, "log_prob"):
        found = part.log_prob(jax.tree.map(jnp.nan_to_num, value))
    else:
        found = None if shape_of(part) is None else part.sample(jax.random.clone(key))
    return [jnp.asarray(x) for x in jax.tree.leaves(found) if eqx.is_array(x)]


def _needed(mask: Array, tree: PyTree) -> PyTree:
    return trees.where(mask, tree, jax.tree.map(jnp.zeros_like, tree))
