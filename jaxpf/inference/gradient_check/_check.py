"""Tests a filter's gradient against the slope of its own likelihood, with no reading of code."""

import dataclasses
import functools
from collections.abc import Callable, Collection, Iterator

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PRNGKeyArray, PyTree
from scipy import special

from jaxpf import _errors
from jaxpf._differentiation import lenient
from jaxpf._jax import trees
from jaxpf._jax.random import prng
from jaxpf._jax.verbs import verb
from jaxpf._model.series import Series
from jaxpf._model.state_space import StateSpaceModel
from jaxpf.filters._shared.arguments import Key, checked_arguments
from jaxpf.filters._shared.interface import AbstractFilter, check_filter
from jaxpf.inference._shared.likelihood import Likelihood
from jaxpf.inference._shared.unconstrained_space import Point, Space

Runs = Float[np.ndarray, "offsets keys"]

# The chance that a right gradient is called wrong, and that an error of the stated size is found.
_FALSE_ALARM, _POWER = 0.001, 0.9
# Beyond this many entries, a parameter is moved along one random direction.
_MOST_ENTRIES = 8
# A long step gives power, but must not bend the log-likelihood by more than this.
_BEND, _STEPS = 1.0, 0.25 * 0.5 ** np.arange(16)
# The mean square of the runs' weights, beyond which too few runs count.
_MOST_INEQUALITY = 6.0
_NUM_PILOT_KEYS = 4
# Gauss-Lobatto's rule of four points on [-1, 1], which is exact up to the fifth degree.
_NODES, _WEIGHTS = np.array([-1, -(0.2**0.5), 0.2**0.5, 1]), np.array([1, 5, 5, 1]) / 12


@dataclasses.dataclass(frozen=True, repr=False)
class GradientCheck:
    """One row for each direction that was tried. Printing it gives a table and a verdict.

    Each figure is a mean over a short stretch around the model's value, on the natural scale.

    Attributes:
        names: the parameter, or its entry.
        gradient: what autodiff gives.
        slope: what differences of the log-likelihood give.
        standard_error: of the gap between the two.
        detectable: the least gap that this test would find nine times in ten.
        is_wrong: whether the gap is more than chance explains.
    """

    names: tuple[str, ...]
    gradient: Float[np.ndarray, " rows"]
    slope: Float[np.ndarray, " rows"]
    standard_error: Float[np.ndarray, " rows"]
    detectable: Float[np.ndarray, " rows"]
    is_wrong: np.ndarray

    @property
    def passed(self) -> bool:
        """No gap was found. Read `detectable` to see how much that says."""
        return not self.is_wrong.any()

    def __repr__(self) -> str:
        width = max(map(len, self.names))
        lines = [f"{'':{width}} {'gradient':>11} {'slope':>11} {'detectable':>11}"]
        is_weak = self.detectable > np.maximum(np.abs(self.gradient), np.abs(self.slope))
        for i, name in enumerate(self.names):
            figures = (f"{x[i]:11.4g}" for x in (self.gradient, self.slope, self.detectable))
            note = "wrong" if self.is_wrong[i] else "too noisy to tell" if is_weak[i] else "agrees"
            lines.append(" ".join([f"{name:{width}}", *figures, f" {note}"]))
        if not self.passed:
            lines.append(
                "The gradient is wrong. If the gap shrinks with more particles, it is the filter's "
                "bias. If not, the model hides a jump or cuts a derivative."
            )
        elif is_weak.any():
            lines.append("For more power, use more keys or particles, or move off the maximum.")
        return "\n".join(lines)


@verb
def check_gradient(
    model: StateSpaceModel,
    ys: PyTree,
    pf: AbstractFilter,
    *,
    key: Key = None,
    inputs: PyTree = None,
    frozen: Collection[str] | str = (),
    num_keys: int = 64,
) -> GradientCheck:
    """Tests, by numbers alone, whether the gradient agrees with the slope of the log-likelihood.

    For each parameter, it compares the gradient's mean over a short stretch with the change in the
    log-likelihood across that stretch. No jump is refused meanwhile. It takes four gradients for
    each key and parameter, so give it a short series and many particles.

    Args:
        frozen: the names of parameters to leave out.
    """
    check_filter(pf)
    _errors.check_count("num_keys", num_keys, least=16)
    key, series = checked_arguments(pf, model, ys, key, inputs)
    if trees.is_traced((model, series, key)):
        raise ValueError("check_gradient makes its own decisions. Call it outside jit and vmap.")
    keys = jax.random.split(prng.derived_key(key), num_keys + _NUM_PILOT_KEYS)
    pilot, keys = (keys[num_keys:], keys[:num_keys]) if pf.is_random else (keys[:1], keys[:1])
    space, names, rows = Space.without(model, frozen), [], []
    for name, direction in _directions(space):
        along = functools.partial(_along, pf, space, series, direction)
        step = _step(along, pilot, name)
        names.append(name)
        values, slopes, speeds = along(step * _NODES, keys)
        rows.append(_compare(values, slopes, speeds, step, name))
    gradient, slope, error, rounding = np.transpose(rows)
    limit = -special.stdtrit(num_keys - 1, _FALSE_ALARM / 2 / len(rows)) * error + rounding
    detectable, agrees = limit + special.ndtri(_POWER) * error, np.abs(gradient - slope) <= limit
    return GradientCheck(tuple(names), gradient, slope, error, detectable, ~agrees)


def _directions(space: Space) -> Iterator[tuple[str, Point]]:
    scale, first = np.asarray(space.scale(space.start())), 0
    for name, leaf in zip(space.names, jax.tree.leaves(space.tree()), strict=True):
        if leaf.size > _MOST_ENTRIES:
            rows = {" (a random direction)": np.random.default_rng(0).normal(size=leaf.size)}
        else:
            indices = (str(list(i)) * bool(i) for i in np.ndindex(leaf.shape))
            rows = dict(zip(indices, np.eye(leaf.size), strict=True))
        for entry, row in rows.items():
            direction = np.pad(row / np.linalg.norm(row), (first, len(scale) - first - leaf.size))
            yield name + entry, jnp.asarray(direction * scale, float)
        first += leaf.size


def _step(along: Callable[..., np.ndarray], keys: PRNGKeyArray, name: str) -> float:
    """The longest step across which the log-likelihood bends little, and the filter works."""
    for step in _STEPS:
        values, slopes, _ = along(np.array([-step, step]), keys)
        bends = (slopes[1] - slopes[0]) * step / 2
        if np.isfinite(values).all() and not abs(bends.mean()) - bends.std() > _BEND:
            return step
    raise ValueError(f"The filter fails, or its likelihood is not smooth, at this `{name}`.")


def _compare(values: Runs, slopes: Runs, speeds: Runs, step: float, name: str) -> np.ndarray:
    """Runs are weighted by their likelihood, whose estimate has no bias, unlike its logarithm's."""
    size = values.shape[1]
    log_means = special.logsumexp(values, axis=1, keepdims=True) - np.log(size)
    weights = np.exp(values - log_means)
    if not np.mean(weights**2, axis=1).max() < _MOST_INEQUALITY:
        raise ValueError(
            f"Near this `{name}`, the log-likelihood varies too much between keys for a test, by "
            f"{np.std(values, axis=1).max():.2g}. Use more particles, or a shorter series."
        )
    means = np.mean(weights * slopes, axis=1)
    gradient, slope = _WEIGHTS @ means, (log_means[-1, 0] - log_means[0, 0]) / (2 * step)
    # Each key's share of the gap, to first order.
    shares = _WEIGHTS @ (weights * (slopes - means[:, None])) - (weights[-1] - weights[0]) / (
        2 * step
    )
    error = np.std(shares) / np.sqrt(max(size - 1, 1))
    eps = np.finfo(jnp.result_type(float)).eps
    rounding = 4 * eps * np.abs(values).max() / step + 1e-3 * np.abs(means).max()
    speed = _WEIGHTS @ speeds[:, 0]
    return np.array([gradient / speed, slope / speed, error / abs(speed), rounding / abs(speed)])


def _along(
    pf: AbstractFilter,
    space: Space,
    series: Series,
    direction: Point,
    offsets: np.ndarray,
    keys: PRNGKeyArray,
) -> Float[np.ndarray, "3 offsets keys"]:
    points = [space.start() + float(offset) * direction for offset in offsets]
    with lenient(True):
        runs = [[_run(pf, space, series, k, point, direction) for k in keys] for point in points]
    return np.asarray(runs, float).transpose(2, 0, 1)


@eqx.filter_jit
def _run(
    pf: AbstractFilter,
    space: Space,
    series: Series,
    key: PRNGKeyArray,
    point: Point,
    direction: Point,
) -> Float[Array, "3"]:
    """The log-likelihood, its slope, and the speed of the parameters on their natural scale."""
    value, gradient = jax.value_and_grad(lambda x: Likelihood(pf, series)(space.model_at(x), key))(
        point
    )
    moves = jax.jvp(lambda x: ravel_pytree(space.values(x))[0], (point,), (direction,))[1]
    speed = jnp.linalg.norm(moves) * jnp.sign(moves[jnp.argmax(jnp.abs(moves))])
    return jnp.stack([value, jnp.sum(jnp.where(direction != 0, gradient * direction, 0)), speed])
