"""What could make a run's derivative wrong, and what is done once a derivative is asked for."""

import dataclasses
import functools
from typing import NamedTuple

import jax
from jaxtyping import ArrayLike, Bool

from jaxpf import _errors
from jaxpf._differentiation.jumps import EVERYTHING, FILTER, INPUTS, YS
from jaxpf._jax import continuity
from jaxpf._jax.continuity import Analysis, Break
from jaxpf._jax.derivatives.watching import History

# While this is true, no jump is refused. `jit` keys its cache on it.
lenient = jax.make_user_context(False)

_FOR_AN_ANGLE = (
    "If that wraps an angle, do not wrap it: let it run on, and read it through sin, cos or "
    "VonMises, for which a whole turn makes no difference."
)
_REMEDIES = {
    "a remainder": _FOR_AN_ANGLE,
    "an angle's branch cut": _FOR_AN_ANGLE,
    "a discrete draw that shares its key": "Give each draw its own key, from jax.random.split.",
    "the edge of a support": (
        "A support that moves with a parameter needs Pathwise() in the transition, and a smooth "
        "distribution in the observation."
    ),
}
_FOR_A_JUMP = (
    "Inside a Simulator, make discrete draws with jaxpf's count distributions or "
    "dist.draw(distribution, key). Smooth a threshold, as with jax.nn.sigmoid."
)
_FOR_A_KINK = (
    "The gradient is right, so take differences of its mean over many keys, or smooth the kink."
)
_OTHERWISE = (
    "You can also declare the parameter frozen, or fit it by pmmh, or by iterated_filtering with a "
    "ParticleFilter or a BlockFilter."
)
_WITHOUT_WEIGHTS = (
    "An ensemble has no weights to carry the score of a discrete draw, or of a jump. `fit` and "
    "`profile` find such a parameter from differences of the values, and pmmh needs no gradient."
)
_UNCHECKED = " If the code is in fact continuous, test that with jaxpf.check_gradient, and pass"


class Flags(NamedTuple):
    """What depends on the derivative that is being taken."""

    may_follow: Bool[ArrayLike, ""] = True
    """Not for a second derivative, if the paths have a kink."""
    is_fragile: Bool[ArrayLike, ""] = False
    """The gradient is wrong if a Gaussian loses its noise."""


@dataclasses.dataclass(frozen=True, eq=False)
class GradientChecks:
    model: str = "the model"
    planned: Analysis | None = None
    """Of the parts as the plan treats them, unless the user has turned the check off."""
    followed: Analysis | None = None
    """With the paths of the location-scale parts followed, if they may be."""
    noiseless: Analysis | None = None
    """With those followed that may lose their noise."""
    unsampled: Analysis | None = None
    """For a filter that draws nothing, which only a staircase can mislead."""
    refusals: dict[str, str] = dataclasses.field(default_factory=dict)
    """An error message for each source that has no gradient for some other reason."""
    second: str | None = None
    """An error message, if there is no second derivative."""
    has_weights: bool = True
    has_estimator: bool = True
    """Whether the filter has weights, and takes `gradient=`. Some remedies need those."""

    @property
    def refused(self) -> frozenset[str]:
        refused = sources_of(self.planned, is_certain=True).union(self.refusals)
        return refused - {FILTER, YS, INPUTS}

    @property
    def is_usable(self) -> bool:
        return not self.refused

    @functools.cached_property
    def fragile(self) -> frozenset[str]:
        """The parameters whose gradient is right only while the noise is there."""
        found = sources_of(self.noiseless, is_certain=True) - sources_of(self.planned)
        return found - {FILTER, YS, INPUTS, EVERYTHING}

    def judge(self, history: History) -> Flags:
        if not history:
            return Flags()
        for source in sorted(history[-1] & self.refusals.keys()):
            raise _errors.Refusal(self.refusals[source])
        if self.second and len(history) > 1:
            raise _errors.Refusal(self.second)
        if lenient.value:
            return Flags()
        if self.planned is not None:
            continuity.object_to(self.planned, history, self.describe)
        if len(history) == 1:
            self._warn_of_stairs(history[0] - {YS, INPUTS})
        is_kinked = len(history) > 1 and self.followed is not None
        is_kinked = is_kinked and any(continuity.crossed(self.followed, history[:2]))  # pyright: ignore[reportArgumentType]
        return Flags(not is_kinked, bool(self.fragile & frozenset().union(*history)))

    def _warn_of_stairs(self, moving: frozenset[str]) -> None:
        analysis = self.planned or self.unsampled
        may_draw = self.has_weights and self.unsampled is None
        for found in analysis.stairs if analysis else ():
            if moved := found.sources & moving:
                return _errors.warn(
                    f"The gradient of {self.model} in {_name(min(moved))} takes no account of "
                    f"{found}, which is flat between its steps. `fit` and `profile` find such a "
                    "parameter from the values. For a gradient of your own, smooth the step, "
                    + "draw a count, as by dist.Binomial(n, share), " * may_draw
                    + "or declare the parameter frozen."
                )

    def describe(self, found: Break, source: str, order: int) -> str:
        where = f"of {self.model} in {_name(source)}"
        fault = continuity.explained("This filter", found, where, order)
        unchecked = " gradient=Windowed(check=False)."
        if order == 2:
            return f"{fault} {_FOR_A_KINK}" + f" To go ahead, pass{unchecked}" * self.has_estimator
        remedy = _REMEDIES.get(found.operation, _FOR_A_JUMP)
        if not self.has_weights:
            return f"{fault} {f'{remedy} ' * (remedy == _FOR_AN_ANGLE)}{_WITHOUT_WEIGHTS}"
        if "Pathwise" in remedy and not self.has_estimator:
            remedy = f"{remedy} A ParticleFilter takes that as its `gradient`."
        return f"{fault} {remedy} {_OTHERWISE}" + (_UNCHECKED + unchecked) * self.has_estimator


def sources_of(analysis: Analysis | None, *, is_certain: bool = False) -> frozenset[str]:
    """The sources that move a jump."""
    jumps = [] if analysis is None else analysis.jumps
    return frozenset().union(*(b.sources for b in jumps if b.is_certain or not is_certain))


def _name(source: str) -> str:
    return source if source in (FILTER, YS, INPUTS, EVERYTHING) else f"`{source}`"
