"""A verdict in words, with only the advice that applies to the call that was made."""

import math
from typing import NamedTuple

import numpy as np

from jaxpf.inference.fit._verdict import Verdict

# A filter that fails now and then has an infinite variance, which says no more than this.
_MAX_GROWTH = 1000
# A smaller shortfall is not worth a figure.
_NEGLIGIBLE = 0.01

_WORDS = {
    Verdict.CONVERGED: "Converged, to {nearness} a maximum.",
    Verdict.FLAT: "Converged, but the maximum is flat or on an edge. The data do not determine the "
    "parameters whose standard error is NaN.",
    Verdict.BLURRED: "Converged, but where a standard error is NaN, the gradient is too noisy to "
    "show whether the data determine it. Fit again from this model, or take a `profile`.",
    Verdict.LEVEL: "Converged, as far as the history shows: it has stopped rising. Only "
    "standard_errors=True can show that this is a maximum.",
    Verdict.SHORT: "Not converged: it has not settled at a maximum{gain}. Fit again from this "
    "model, or take more steps.",
    Verdict.NOISY: "Not converged: the gradient's noise leaves about {shortfall:.2g}.{particles}",
    Verdict.RISING: "Not converged: the history is still rising. Take more steps.",
    Verdict.FAILED: "Failed: the log-likelihood or its gradient is not finite here. Start from "
    "other values{or_more}.",
    Verdict.INTERRUPTED: "Interrupted.",
    Verdict.BIASED: "Not converged: the filter is too rough here to show where the maximum is, and "
    "the exact likelihood may even be lower than at the start.{particles}",
    Verdict.WORSE: "Not converged: it ended {loss:.3g} below its start. {gentler}{or_more}.",
    Verdict.DISCORDANT: "Not converged: the gradient is zero here, but the log-likelihood still "
    "slopes. {consistent}{or_more}. `check_gradient` shows which parameter is at fault.",
    Verdict.MISLED: "Not converged: the gradient is biased here, and led to a lower likelihood, so "
    "this is the better point from before.{particles}",
    Verdict.UNRESOLVED: "Not converged: where a standard error is NaN, neither the curvature nor "
    "the values show a maximum. Take a `profile`{or_more}.",
}


class Facts(NamedTuple):
    shortfall: float
    loss: float
    growth: float | None
    num_particles: int | None
    options: tuple[str, ...]
    """Of `optimizer`, `gradient` and `resampler`, those that the user chose. Of `max_particles` and
    `proposal`, those that would have an effect."""


def words(verdict: Verdict, facts: Facts) -> str:
    shortfall, options = facts.shortfall, facts.options
    is_small = not shortfall >= _NEGLIGIBLE
    chosen = " and ".join(f"`{name}`" for name in ("gradient", "resampler") if name in options)
    return _WORDS[verdict].format(
        shortfall=shortfall,
        loss=facts.loss,
        nearness=f"within {_NEGLIGIBLE} of" if is_small else f"about {shortfall:.1g} below",
        gain="" if is_small else f", and sees a gain of about {shortfall:.2g} nearby",
        particles=_particles(facts),
        or_more=", or use more particles" * bool(facts.num_particles),
        gentler="Use a gentler optimiser" if "optimizer" in options else "Start from other values",
        consistent=f"Leave the filter's {chosen} out"
        if chosen
        else "Look in the model for a `stop_gradient`, or a step that autodiff cannot see",
    )


def _particles(facts: Facts) -> str:
    if not (size := facts.num_particles):
        return ""
    if facts.growth is None:
        return " Use more particles."
    needed = size * float(np.clip(np.nan_to_num(facts.growth), 2, _MAX_GROWTH))
    unit = 10 ** math.floor(math.log10(needed))
    proposal = " or a `proposal`" * ("proposal" in facts.options)
    budget = ", or raise `max_particles`" * ("max_particles" in facts.options)
    return (
        f" It has {size:,} particles, and needs {math.ceil(needed / unit) * unit:,} or more. "
        f"Give the filter those{proposal}{budget}."
    )
