"""The profile likelihood: a fit at each value of one parameter, each started from its neighbour."""

import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, PyTree

from jaxpf import _errors
from jaxpf._jax import trees
from jaxpf._jax.random import prng
from jaxpf._jax.verbs import verb
from jaxpf._model import parameters
from jaxpf._model.state_space import StateSpaceModel
from jaxpf.filters._shared.interface import AbstractFilter, caveat_of, check_filter
from jaxpf.inference._shared.likelihood import checked_likelihood
from jaxpf.inference._shared.progress_loop import Loop
from jaxpf.inference.fit._fit import fit
from jaxpf.inference.iterated_filtering._if2 import iterated_filtering
from jaxpf.inference.profile._axis import Axis
from jaxpf.inference.profile._grid import MAX_POINTS, Grid
from jaxpf.inference.profile._refit import Point, Refitter, each_warning_once
from jaxpf.inference.profile._result import ProfileResult
from jaxpf.inference.profile._target import Target


class _Sweep(NamedTuple):
    step: Int[Array, ""]
    values: Float[Array, " values"]
    """In the order of their fits. NaN where the default grid has not chosen one."""
    points: Point
    """Along a leading axis. One that is yet to be fitted holds the first start."""


@verb
def profile(
    model: StateSpaceModel,
    ys: PyTree,
    pf: AbstractFilter,
    *,
    key: PRNGKeyArray | None = None,
    inputs: PyTree = None,
    parameter: str,
    values: ArrayLike | Sequence[float] | None = None,
    method: Callable[..., Any] | None = None,
    progress: bool = True,
    **options: Any,
) -> ProfileResult:
    """Fixes one parameter at each of several values, and maximises the likelihood in the others.

    Its `interval()` follows the likelihood's own shape, so it holds where a standard error does
    not: with few data, or near an edge. It costs a `fit` for each value. Ctrl-C returns the points
    so far.

    Args:
        parameter: a scalar such as `"q"`, or one component such as `"beta[2]"`.
        values: on the natural scale. By default, a first fit finds the maximum, and fifteen or so
            values reach about three standard errors to each side. `jit` and `vmap` need them given.
        method: `jaxpf.iterated_filtering` needs no gradient. By default, `jaxpf.fit`.
        **options: for it, such as `frozen`, `batched` or `log_prior`. A `checkpoint` names a
            folder, which gets a file for each fit.
    """
    check_filter(pf)
    if (method := method or fit) not in (fit, iterated_filtering):
        raise TypeError(f"`method` must be jaxpf.fit or jaxpf.iterated_filtering, not {method!r}.")
    inspect.signature(method).bind(model, ys, pf, key=key, **options)
    with each_warning_once():
        batched, own = options.get("batched", False), options.get("per_dataset", ())
        key, model, likelihood = checked_likelihood(pf, model, ys, key, inputs, batched, own)
        target, axis = Target.find(model, parameter)
        loop = Loop.over((model, likelihood, key, values, options), progress)
        options = options | {"inputs": inputs}
        refitter = Refitter(model, ys, likelihood, target, axis, method, options, loop)
        whole_key, sweep_key = jax.random.split(prng.standard_key(prng.mixed_key_data(key)))
        if values is None:
            grid, sweep = _default_sweep(refitter, whole_key)
        else:
            values = _in_order(values, target.value(model), axis, parameter)
            grid, sweep = None, _sweep(values, refitter.varying(model))
        sweep = loop.run(
            *(
                "profile",
                len(sweep.values),
                functools.partial(_advance, refitter, grid, sweep_key),
                sweep,
            ),
            until=lambda sweep: jnp.isnan(sweep.values[sweep.step]),
            after=lambda sweep: f"{parameter} = {sweep.values[sweep.step - 1]:.4g}",
        )
    order = jnp.argsort(sweep.values[: int(sweep.step) if loop.is_eager else None])
    points = trees.index(sweep.points, order)
    result = ProfileResult(
        parameter=parameter,
        values=sweep.values[order],
        log_likelihood=points.log_likelihood,
        converged=points.converged,
        estimates=points.estimates,
        _axis=axis,
        _is_exact=not (pf.is_random or options.get("batch_size")),
        _caveat=caveat_of(pf),
    )
    if loop.is_eager and not result.converged.all():
        _warn_of_fits(result, refitter.complaints[0])
    return result


def _advance(refitter: Refitter, grid: Grid | None, key: PRNGKeyArray, sweep: _Sweep) -> _Sweep:
    step, value = sweep.step, sweep.values[sweep.step]
    is_usable = jnp.isfinite(sweep.points.log_likelihood)
    distances = jnp.where(is_usable, jnp.abs(sweep.values - value), jnp.inf)
    neighbour = jnp.where(is_usable.any(), jnp.argmin(distances).astype(step.dtype), step)
    start = trees.index(sweep.points.start, neighbour)
    point = refitter.at(value, start, jax.random.fold_in(key, step), step)
    points = jax.tree.map(lambda rows, x: rows.at[step].set(x), sweep.points, point)
    values = sweep.values
    if grid is not None:
        done = (np.asarray(x)[: int(step) + 1] for x in (values, points.log_likelihood))
        values = values.at[step + 1].set(grid.next_value(*done), mode="drop")
    return _Sweep(step=step + 1, values=values, points=points)


def _sweep(values: Float[Array, " values"], start: PyTree) -> _Sweep:
    unknown = jnp.full((), jnp.nan, float)
    blank = Point(log_likelihood=unknown, converged=jnp.array(False), estimates=start, start=start)
    return _Sweep(jnp.zeros((), np.int32), values, trees.repeat(blank, len(values)))


def _default_sweep(refitter: Refitter, key: PRNGKeyArray) -> tuple[Grid | None, _Sweep]:
    model, target, loop = refitter.model, refitter.target, refitter.loop
    if not loop.is_eager:
        raise ValueError("Under jit or vmap, profile needs `values`.")
    if not any(
        d.name == target.name and refitter.is_free(d) for d, _ in parameters.declared(model)
    ):
        raise ValueError(f"{target.name!r} is frozen, so no fit can find its range. Pass `values`.")
    values = jnp.full(MAX_POINTS, jnp.nan, target.value(model).dtype)
    try:
        whole = refitter.whole(key)
    except KeyboardInterrupt:
        _errors.warn("profile was interrupted in its first fit, and has no points.")
        return None, _sweep(values, refitter.varying(model))
    except ValueError as error:
        error.add_note(f"With `values`, profile needs no fit in which {target.name!r} is free.")
        raise
    grid = Grid.around(
        refitter.axis, *map(target.value, (whole.model, whole.standard_errors, model))
    )
    values = values.at[0].set(refitter.axis.natural(grid.centre))
    return grid, _sweep(
        values, refitter.restart(whole.model, whole.standard_errors, whole.shortfall)
    )


def _in_order(
    given: ArrayLike | Sequence[float], start: Float[Array, ""], axis: Axis, parameter: str
) -> Float[Array, " values"]:
    """Outwards from the model's own value, so that each but the first has a fitted neighbour."""
    with jax.ensure_compile_time_eval():
        values = jnp.asarray(given if trees.is_traced(given) else np.asarray(given), start.dtype)
        if values.ndim != 1 or not values.size:
            raise ValueError(f"`values` must be a list of numbers, but has shape {values.shape}.")
        is_valid = jnp.isfinite(values) & axis.constraint(values)
        if not trees.is_traced(is_valid) and not is_valid.all():
            raise ValueError(
                f"`values` holds {values[jnp.argmin(is_valid)]}, which is outside the constraint "
                f"of {parameter}, {axis.constraint}. Give them on the natural scale."
            )
    return values[jnp.argsort(jnp.abs(values - start))]


def _warn_of_fits(result: ProfileResult, complaint: str) -> None:
    unsure = np.asarray(result.values)[~np.asarray(result.converged)]
    _errors.warn(
        f"profile: {len(unsure)} of {len(result.values)} points did not converge, at "
        f"{result.parameter} = {', '.join(f'{value:.4g}' for value in unsure)}. They may be too "
        f"low, and the interval too short. Of the first: {complaint}"
    )
