"""What `profile` returns."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from jaxpf import _errors
from jaxpf._jax import trees
from jaxpf._model import frames, parameters
from jaxpf.inference._shared import summary_table
from jaxpf.inference.profile import _interval
from jaxpf.inference.profile._axis import Axis
from jaxpf.inference.profile._interval import Estimates


class ProfileResult(eqx.Module):
    """The highest log-likelihood at each value of one parameter.

    Attributes:
        parameter: its name.
        values: in rising order.
        log_likelihood: at each, with the log-prior added if there is one.
        converged: whether each fit did.
        estimates: the fitted parameters, shaped like the model with leaves `[values, ...]`.
    """

    parameter: str = eqx.field(static=True)
    values: Float[Array, " values"]
    log_likelihood: Float[Array, " values"]
    converged: Bool[Array, " values"]
    estimates: PyTree
    _axis: Axis
    _is_exact: bool = eqx.field(static=True)
    # A pickle may lack this.
    _caveat: str = eqx.field(static=True, default="", repr=False)

    __setstate__ = trees.unpickle

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """The confidence interval, on the natural scale, widened for any Monte Carlo error.

        An end that the values do not reach is given as the edge of the parameter's range, with a
        warning.
        """
        reading = read(self, level)
        if reading.doubts:
            _errors.warn(f"profile of {self.parameter}: {' '.join(reading.doubts)}")
        return reading.interval

    def summary(self) -> str:
        """A table of the points, with the interval."""
        lines, heights = [], _points(self)[1]
        width = max(len(self.parameter), len("-1.2345e-10"))
        lines.append(f"{self.parameter:>{width}}  log-likelihood")
        for value, height, converged in zip(self.values, heights, self.converged, strict=True):
            lines.append(
                f"{value:{width}.5g}  {height:14.2f}" + "  not converged" * (not converged)
            )
        if not has_curve(self):
            return "\n".join([*lines, "Too few points for an interval."])
        reading = read(self, 0.95)
        facts = f"maximum {reading.curve.max():.2f}, at {self.parameter} = {reading.peak:.5g}"
        interval = "95% interval {:.5g} to {:.5g}".format(*reading.interval)
        interval += f", allowing for noise of {reading.noise:.2g}" * (not self._is_exact)
        unsure = ["A fit that did not converge may be too low, and the interval too short."]
        notes = [*reading.doubts, *unsure * (not self.converged.all()), self._caveat]
        return "\n".join([*lines, facts, interval, *notes]).rstrip()

    def to_frame(self) -> Any:
        """A pandas table with a row for each value: the estimates, and the log-likelihood."""
        values, heights = _points(self)
        names = [d.name for d, _ in parameters.declared(self.estimates)]
        table = {self.parameter: values} | summary_table.numbers(self.estimates, names, 1)
        table |= {"log_likelihood": heights, "converged": np.asarray(self.converged)}
        return frames.pandas().DataFrame(table)


def has_curve(result: ProfileResult) -> bool:
    values, heights = _points(result)
    return len(np.unique(values[np.isfinite(heights)])) >= _interval.MIN_VALUES


def read(result: ProfileResult, level: float) -> Estimates:
    if not 0 < level < 1:
        raise ValueError(f"`level` is a share between 0 and 1, such as 0.95, not {level!r}.")
    if not has_curve(result):
        raise ValueError(
            f"An interval needs a finite log-likelihood at {_interval.MIN_VALUES} or more values, "
            f"but this profile has {result.log_likelihood} at {result.values}."
        )
    return _interval.read(*_points(result), result._axis, level, result._is_exact)  # noqa: SLF001


def _points(result: ProfileResult) -> tuple[np.ndarray, np.ndarray]:
    summary_table.check_single(result.log_likelihood.sum(axis=-1), "profiles")
    return np.asarray(result.values, float), np.asarray(result.log_likelihood, float)
