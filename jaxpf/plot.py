"""Pictures of results. Each takes an optional `ax`, and returns it. They need matplotlib.

Each draws a scalar. For one component of a state, pass its name in `to_frame()`, or a function such
as `component=lambda x: x["level"]`, which indexes one state. It picks from `truth` too, unless that
is a scalar series. A pandas or xarray index on `data` or `truth` becomes the time axis. Without one
the axis counts steps, and its ticks show any times that the result has from its data.
"""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import numpy as np
from jaxtyping import PyTree

from jaxpf._data import tables
from jaxpf._data.arrays import time_indexes
from jaxpf._data.tables import Raw
from jaxpf._model import frames
from jaxpf._model.gaussian_law import GaussianLaw
from jaxpf._model.weighted_sample import WeightedSample
from jaxpf.inference.profile._result import ProfileResult, has_curve, read

__all__ = ["bands", "cloud", "ess", "histogram", "history", "paths", "profile"]

Picker = Callable[[PyTree], PyTree] | None
Component = Picker | str
# matplotlib and pandas are optional, so their classes cannot be named.
Axes: TypeAlias = Any


def bands(
    sample: WeightedSample | GaussianLaw,
    *,
    component: Component = None,
    levels: Sequence[float] = (0.5, 0.95),
    truth: Raw = None,
    data: Raw = None,
    times: Raw = None,
    label: str = "mean",
    ax: Axes = None,
) -> Axes:
    """The mean over time, with central credible bands that hold the shares `levels`."""
    ax, own = _axes(ax), frames.labels_of(sample).times
    component = _named(ax, sample, component)
    sample = _scalar(sample, component)
    mean = np.asarray(sample.mean())
    times = _times(ax, len(mean), times, own, data, truth)
    (line,) = ax.plot(times, mean, label=label)
    shares = " and ".join(f"{100 * level:g}%" for level in levels)
    name = _unless_shown(ax, f"{shares} {'bands' if len(levels) > 1 else 'band'}")
    for level in levels:
        low, high = np.asarray(sample.quantile([(1 - level) / 2, (1 + level) / 2]))
        ax.fill_between(times, low, high, color=line.get_color(), alpha=0.2, lw=0, label=name)
        name = None
    _overlay(ax, times, _component_of(truth, component), data)
    ax.legend()
    return ax


def cloud(
    sample: WeightedSample,
    *,
    component: Component = None,
    num_points: int = 100,
    truth: Raw = None,
    data: Raw = None,
    times: Raw = None,
    ax: Axes = None,
) -> Axes:
    """`num_points` particles at each time, drawn by their weights."""
    component = _named(ax := _axes(ax), sample, component)
    draws = _draws(sample, component, num_points)
    times = _times(ax, len(draws), times, frames.labels_of(sample).times, data, truth)
    ax.scatter(np.repeat(times, num_points), draws.ravel(), s=6, color="C0", alpha=0.15, lw=0)
    ax.plot([], [], "C0.", label="particles")
    _overlay(ax, times, _component_of(truth, component), data)
    return ax


def paths(
    sample: WeightedSample,
    *,
    component: Component = None,
    num_paths: int = 30,
    truth: Raw = None,
    data: Raw = None,
    times: Raw = None,
    ax: Axes = None,
) -> Axes:
    """Whole paths, from `Genealogy`, `BackwardSampling` or a forecast, drawn by their weights."""
    if not isinstance(sample, WeightedSample) or np.ptp(np.exp(sample.log_weights), axis=0).any():
        raise ValueError(
            "This is not a sample of whole paths. Smooth with BackwardSampling() or Genealogy(), "
            "or draw it with bands()."
        )
    component = _named(ax := _axes(ax), sample, component)
    draws = _draws(sample, component, num_paths)
    times = _times(ax, len(draws), times, frames.labels_of(sample).times, data, truth)
    ax.plot(times, draws, color="C0", alpha=0.3, linewidth=0.8)[0].set_label("paths")
    _overlay(ax, times, _component_of(truth, component), data)
    return ax


def histogram(
    sample: WeightedSample,
    *,
    component: Component = None,
    t: int | None = None,
    density: Callable[[np.ndarray], Any] | None = None,
    bins: int = 40,
    ax: Axes = None,
) -> Axes:
    """The weighted histogram, at time `t` if the sample has times, against a density."""
    if (t is None) != (sample.log_weights.ndim == 1):
        raise ValueError("Pass `t` if the sample has a time axis, and only then.")
    component = _named(ax := _axes(ax), sample, component, "x")
    if t is not None:
        leaves = np.asarray(sample.log_weights)[t], jax.tree.map(lambda x: x[t], sample.particles)
        sample = WeightedSample(leaves[1], jax.numpy.asarray(leaves[0]))
    sample = _scalar(sample, component)
    weights, (low, high) = np.exp(sample.log_weights), np.asarray(sample.quantile([1e-4, 1 - 1e-4]))
    values = np.asarray(sample.particles, float)
    ax.hist(
        values, bins, range=(low, high), density=True, weights=weights, alpha=0.5, label="sample"
    )
    if density is not None:
        grid = np.linspace(low, high, 300)
        ax.plot(grid, np.asarray(density(grid)), color="black", linewidth=1, label="density")
    ax.set_ylabel("density")
    return ax


def ess(result: PyTree, *, times: Raw = None, ax: Axes = None) -> Axes:
    """The effective sample size over time, from `run` or `diagnose`."""
    if getattr(result, "ess", None) is None:
        raise ValueError("This result has no ESS over time. A particle filter's has.")
    ax = _axes(ax)
    ax.plot(
        _times(ax, len(result.ess), times, frames.labels_of(result).times), np.asarray(result.ess)
    )
    ax.set(ylabel="effective sample size", ylim=(0, 1.05 * ax.dataLim.ymax))
    return ax


def history(fitted: PyTree, *, ax: Axes = None) -> Axes:
    """The log-likelihood at each step of `fit` or `iterated_filtering`, and at the estimate."""
    ax = _axes(ax)
    for other in getattr(fitted, "starts", ()):
        ax.plot(np.asarray(other.history), color="gray", linewidth=0.5, alpha=0.5)
    ax.plot(np.asarray(fitted.history), label="during the search")
    ax.axhline(float(fitted.log_likelihood), color="black", linewidth=1, label="at the estimate")
    ax.set(xlabel="step", ylabel="log-likelihood")
    ax.legend()
    return ax


def profile(result: ProfileResult, *, level: float = 0.95, ax: Axes = None) -> Axes:
    """The points of a profile, the curve through them, and the interval where it tops the cut."""
    reading = read(result, level) if has_curve(result) else None
    values, heights, converged = map(
        np.asarray, (result.values, result.log_likelihood, result.converged)
    )
    ax = _axes(ax)
    (dots,) = ax.plot(values[converged], heights[converged], "o", markersize=4, label="fits")
    if not converged.all():
        ax.plot(values[~converged], heights[~converged], "x", color="C3", label="not converged")
    if reading is not None:
        color, ends = dots.get_color(), np.clip(reading.interval, values[0], values[-1])
        label = "{:g}% interval, {:.4g} to {:.4g}".format(100 * level, *reading.interval)
        ax.plot(reading.values, reading.curve, color=color)
        ax.axhline(reading.cut, color="black", linewidth=1, linestyle="--")
        ax.axvspan(*ends, color=color, alpha=0.15, linewidth=0, label=label)
    ax.set(xlabel=result.parameter, ylabel="profile log-likelihood")
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.legend()
    return ax


def _axes(ax: Axes) -> Axes:
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("jaxpf.plot needs matplotlib: pip install matplotlib") from error
    return pyplot.subplots(figsize=(8, 3), layout="constrained")[1]


def _named(ax: Axes, sample: PyTree, component: Component, axis: str = "y") -> Picker:
    """The component as a function. If it is one entry of the state, its name labels the axis."""
    marked, name = _marked(sample), None
    marks = dict(frames.entries(marked, 0, frames.labels_of(sample)))
    if isinstance(component, str):
        if component not in marks:
            raise ValueError(f"`component` is {component!r}, but the entries are {list(marks)}.")
        name, component = component, functools.partial(_entry, list(marks).index(component))
    else:
        with contextlib.suppress(Exception):
            picked = marked if component is None else component(marked)
            name = next(name for name, mark in marks.items() if np.array_equal(mark, picked))
    label = getattr(ax, f"{axis}axis").label
    # Its `gid` tells a label that was set here from the user's own.
    if name and label.get_text() in ("", label.get_gid()):
        text = ", ".join(dict.fromkeys(filter(None, [*label.get_text().split(", "), name])))
        label.set(text=text, gid=text)
    return component


def _marked(sample: PyTree) -> PyTree:
    """One state, each of whose entries is a number that arithmetic on the others will not give."""
    if isinstance(sample, WeightedSample):
        states, num_axes = sample.particles, np.ndim(sample.log_weights)
    else:
        states, num_axes = sample.location, np.ndim(sample.covariance) - 2
    random = np.random.default_rng(0)
    return jax.tree.map(lambda x: np.float32(random.uniform(1, 2, x.shape[num_axes:])), states)


def _entry(place: int, state: PyTree) -> PyTree:
    return jax.numpy.concatenate([leaf.ravel() for leaf in jax.tree.leaves(state)])[place]


def _scalar(sample: PyTree, component: Picker) -> PyTree:
    if component is not None and isinstance(sample, GaussianLaw):
        sample = _pick(sample, component)
    elif component is not None:
        sample = sample.map(component)
    mean = sample.mean()
    num_axes = sample.log_weights.ndim - 1 if isinstance(sample, WeightedSample) else 1
    if getattr(mean, "ndim", None) != num_axes:
        raise ValueError("The state is not a scalar. Pick one, as in component=lambda x: x[0].")
    return sample


def _component_of(truth: Raw, component: Picker) -> Axes:
    """The truth may be the states themselves, or one number for each time."""
    is_scalar = jax.tree_util.all_leaves([truth]) and np.ndim(truth) == 1
    if component is None or truth is None or is_scalar or isinstance(truth, list):
        return truth
    return jax.vmap(component)(jax.tree.map(jax.numpy.asarray, truth))


def _pick(law: GaussianLaw, component: Callable[[PyTree], PyTree]) -> GaussianLaw:
    marks = jax.tree.map(lambda x: jax.numpy.full(x.shape[1:], -np.pi), law.mean())
    if not np.allclose(component(marks), -np.pi):
        raise ValueError("On a Gaussian law, `component` can only pick an entry of the state.")
    mean, variance = (jax.vmap(component)(x) for x in (law.mean(), law.variance()))
    return GaussianLaw(mean, variance[..., None, None])


def _draws(sample: PyTree, component: Picker, size: int) -> np.ndarray:
    sample = _scalar(sample, component)
    if isinstance(sample, WeightedSample):  # A cloud needs no joint paths, nor a warning of that.
        sample = WeightedSample(sample.particles, sample.log_weights)
    return np.asarray(sample.draw(size, key=jax.random.key(0)))


def _times(ax: Axes, length: int, times: Raw, own: Raw, *series: Raw) -> np.ndarray:
    """`own` are those that the result has from its data."""
    if times is None:
        times = next((index for x in series for index in time_indexes(x)), None)
    if times is None and own is not None and ax.xaxis.have_units():
        times = own
    if times is None:
        _label_steps(ax, own)
        return np.arange(length)
    if hasattr(ax.xaxis.get_major_formatter(), "labels_steps"):
        from matplotlib.ticker import ScalarFormatter

        ax.xaxis.set_major_formatter(ScalarFormatter())
    times = times.index if tables.is_pandas(times) else times
    if len(times) != length:
        raise ValueError(f"The time axis has {len(times)} entries, but the result has {length}.")
    ax.set_xlabel(getattr(times, "name", None) or "time")
    times = np.asarray(times.to_timestamp() if hasattr(times, "to_timestamp") else times)
    if times.dtype.kind == "M":
        from matplotlib import dates

        ax.xaxis.update_units(times)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(ax.xaxis.get_major_locator()))
    return times


def _label_steps(ax: Axes, own: Raw) -> None:
    ax.set_xlabel(getattr(own, "name", None) or "time")
    if own is None or np.array_equal(own, np.arange(len(own))):
        return
    from matplotlib import ticker

    def label(step: float, _: object) -> str:
        if not (step == int(step) and 0 <= step < len(own)):
            return ""
        time = own[int(step)]
        if isinstance(time, np.datetime64):
            return str(np.datetime_as_string(time, "auto"))
        return f"{time:.7g}" if isinstance(time, float) else str(time).removesuffix(" 00:00:00")

    formatter: Any = ticker.FuncFormatter(label)
    formatter.labels_steps = True
    ax.xaxis.set(major_formatter=formatter, major_locator=ticker.MaxNLocator(6, integer=True))


def _unless_shown(ax: Axes, label: str) -> str | None:
    return None if label in ax.get_legend_handles_labels()[1] else label


def _overlay(ax: Axes, times: np.ndarray, truth: Raw, data: Raw) -> None:
    for label, series, style in (("truth", truth, "-"), ("data", data, ".")):
        if series is not None:
            label = _unless_shown(ax, label)
            values = series.to_numpy(float, na_value=np.nan) if tables.is_pandas(series) else series
            ax.plot(times, values, style, color="black", linewidth=1, markersize=3, label=label)
            ax.legend()
