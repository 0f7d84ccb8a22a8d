"""Chooses a consistent way to differentiate each part of a model, or says why there is none."""

import dataclasses
import enum
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
from jaxtyping import ArrayLike, Int

from jaxpf._differentiation import jumps
from jaxpf._differentiation.gradient_checks import Flags, GradientChecks, sources_of
from jaxpf._jax.continuity import Analysis
from jaxpf._jax.derivatives.watching import watch
from jaxpf._jax.random import prng
from jaxpf._model import conditionals, parameters
from jaxpf._model.conditionals import example_particle
from jaxpf._model.series import Series
from jaxpf._model.state_space import State, StateSpaceModel, model_name
from jaxpf._model.tick import Tick
from jaxpf.distributions._reading import density, gaussian
from jaxpf.distributions._reading.factorised import inspect
from jaxpf.distributions._reading.kinds import (
    Distribution,
    has_density,
    is_discrete,
    is_numpyro,
    support_edges,
)
from jaxpf.distributions._reading.location_scale import is_location_scale
from jaxpf.gradients import AbstractGradient, Marginal, Move, Pathwise, Wake, Windowed
from jaxpf.proposals._source import source

T = TypeVar("T")


class Treatment(enum.Enum):
    HELD = "keep the value, and differentiate its density"
    HELD_OR_PATH = "the same, but follow the path of a Gaussian whose scale turns out to be zero"
    PATH = "differentiate the draw"


class _Kind(enum.Enum):
    DISCRETE = enum.auto()
    FIXED_SUPPORT = enum.auto()
    BOUNDED = enum.auto()  # By arrays, which may move with the parameters.
    MIXTURE = enum.auto()  # Or any other of NumPyro's that cannot be reparameterised.
    FOREIGN = enum.auto()  # A user's own class, whose support is unknown.
    NO_DENSITY = enum.auto()


# Which kinds to hold besides the discrete, in order of preference.
_KNOWN = {_Kind.FIXED_SUPPORT, _Kind.MIXTURE, _Kind.BOUNDED}
_HOLDING = [_KNOWN | {_Kind.FOREIGN}, _KNOWN, _KNOWN - {_Kind.BOUNDED}]
_FOLLOWING = [set(), {_Kind.MIXTURE}, {_Kind.MIXTURE, _Kind.FOREIGN}]
_DEFAULT = [*_HOLDING[1:], *_FOLLOWING, _HOLDING[0]]

_UNTRAINABLE = (
    "The likelihood does not depend on the proposal, so with states held fixed its gradient there "
    "is zero. To train a proposal, call log_likelihood or run with gradient=Wake(), or climb the "
    "filter's own estimate, with gradient=Pathwise(0)."
)
_ONLY_ONCE = (
    "BlockFilter has no second derivative. Take differences of its mean gradient over many keys, "
    "as `fit` does for its standard errors."
)
_WITHOUT_GRADIENT = " iterated_filtering and pmmh need no gradient."

Holds = tuple[tuple[bool, ...], tuple[bool, ...]]
Read = Callable[[Holds], Analysis]


@dataclasses.dataclass(frozen=True)
class Plan:
    """The estimator, the treatment of each part, and the derivatives that must be refused."""

    estimator: AbstractGradient | None = None
    initial: tuple[Treatment, ...] = ()
    transition: tuple[Treatment, ...] = ()
    checks: GradientChecks = dataclasses.field(default_factory=GradientChecks)
    followable: dict[int, tuple[int, ...]] = dataclasses.field(default_factory=dict)
    """The shapes of the transition's held parts whose paths may be followed, by their numbers."""
    flags: Flags = dataclasses.field(default_factory=Flags)
    start: Int[ArrayLike, ""] = 0
    """The time from which the window has been gathering its statistics."""
    has_feedback: bool = False
    """Whether the normals behind a path have derivatives, which pull it back towards the data."""
    tilt: Callable[[Move, State], Move] | None = None
    """Given the children's states, adds further derivatives to a move's log-densities."""

    @property
    def lag(self) -> float | None:
        return self.estimator.lag if isinstance(self.estimator, Windowed) else None

    @property
    def mixes_parents(self) -> bool:
        return self.estimator is not None and self.estimator.num_other_parents > 0

    @property
    def trains_proposal(self) -> bool:
        return isinstance(self.estimator, Wake)

    @property
    def is_usable(self) -> bool:
        return self.checks.is_usable

    def paths(self, *, is_first: bool) -> list[bool]:
        """Whether each part of the state is drawn again from its noise."""
        return [own is Treatment.PATH for own in (self.initial if is_first else self.transition)]

    def guard(
        self, pf: T, model: StateSpaceModel, series: Series
    ) -> tuple["Plan", T, StateSpaceModel, Series]:
        """The arguments of a run, with no derivative where it is frozen or refused."""
        model = parameters.without_frozen_derivatives(model)
        if self.estimator is None and self.checks.unsampled is None:
            return self, pf, model, series
        groups = {d.name: leaf for d, leaf in parameters.declared(model)}
        groups |= {jumps.FILTER: pf, jumps.YS: series.ys, jumps.INPUTS: series.inputs}
        checks = dataclasses.replace(self.checks, has_estimator=hasattr(pf, "gradient"))
        groups, flags = watch(groups, checks.judge)
        return (
            dataclasses.replace(self, checks=checks, flags=Flags(*flags)),
            groups[jumps.FILTER],
            parameters.map_declared(lambda d, _: groups[d.name], model),
            Series(groups[jumps.YS], groups[jumps.INPUTS]),
        )

    def guard_output(self, out: T) -> T:
        """A value that the model closes over is seen only here, and so is always suspected."""
        planned = self.checks.planned
        if jumps.EVERYTHING not in self.checks.refusals and not (planned and planned.closed_over):
            return out
        return jax.tree.map(
            lambda x: watch({jumps.EVERYTHING: x}, self.checks.judge)[0][jumps.EVERYTHING], out
        )


def plain_plan(model: StateSpaceModel, tick: Tick) -> Plan:
    """For a filter with no weights, which follows the path of every draw."""
    holds = [[False] * len(kinds) for kinds, _ in _describe(model, tick)]
    analysis = jumps.read(model, tick, holds, scored=False)
    return Plan(Pathwise(), checks=GradientChecks(model_name(model), analysis, has_weights=False))


def exact_plan(model: StateSpaceModel, tick: Tick) -> Plan:
    """For a filter that draws nothing."""
    return Plan(checks=GradientChecks(model_name(model), unsampled=_held(model, tick)))


def behind_stairs(
    model: StateSpaceModel, seen: StateSpaceModel, tick: Tick, others: frozenset[str]
) -> tuple[str, ...]:
    """The parameters whose slope a gradient misses, when a filter runs `seen` for this model."""
    sources = others.union(*(found.sources for found in _held(seen, tick).stairs))
    sources -= {jumps.YS, jumps.FILTER}
    declared = parameters.declared(model)
    return tuple(d.name for d, _ in declared if jumps.source_name(model, d) in sources)


def _held(model: StateSpaceModel, tick: Tick) -> Analysis:
    kinds = [kinds for kinds, _ in _describe(model, tick)]
    return jumps.read(model, tick, _candidates(kinds, _HOLDING)[0])


def choose_plan(
    model: StateSpaceModel,
    tick: Tick,
    estimator: AbstractGradient | None,
    *,
    whole_paths: bool,
    is_online: bool = False,
) -> Plan:
    """The plan for a particle filter, given its first tick.

    Args:
        estimator: the user's choice, or `None` for the best that is consistent.
        whole_paths: the weights must be right for each particle's ancestry, not just its state.
        is_online: the state goes back to the user after each step, and so can carry no window.
    """
    read = functools.cache(functools.partial(jumps.read, model, tick))
    if estimator is None or isinstance(estimator, Windowed):
        plan = _windowed_plan(model, tick, estimator or Windowed(), whole_paths, is_online, read)
    else:
        plan = _named_plan(model, tick, estimator, whole_paths, read)
    if tick.partition is None or tick.partition.size == 1:
        return plan
    return dataclasses.replace(plan, checks=dataclasses.replace(plan.checks, second=_ONLY_ONCE))


def steered_plan(
    model: StateSpaceModel, tick: Tick, estimator: AbstractGradient | None, *, whole_paths: bool
) -> Plan:
    """For a twisted filter. A parent's weight looks ahead, so no other can stand in for it."""
    if isinstance(estimator, Windowed):
        estimator = dataclasses.replace(estimator, num_parents=1)
    plan = choose_plan(model, tick, estimator, whole_paths=whole_paths)
    parent = example_particle(model, tick.step)
    is_gaussian = inspect(
        lambda: conditionals.prior(model, parent, tick.step),
        lambda law: list(map(gaussian.is_gaussian, law.parts)),
    )
    followable = {i: shape for i, shape in plan.followable.items() if is_gaussian[i]}
    first = [treatment is Treatment.HELD for treatment in plan.initial]
    later = [t is Treatment.HELD and i not in followable for i, t in enumerate(plan.transition)]
    has_feedback = not all(first + later) and not jumps.is_moved_by_noise(
        model, tick, (first, later)
    )
    return dataclasses.replace(
        plan, followable=followable if has_feedback else {}, has_feedback=has_feedback
    )


def plan_after_moves(model: StateSpaceModel, tick: Tick, *, check: bool) -> Plan:
    """Fisher's identity along the genealogy, which needs no derivative of a Metropolis move."""
    plan = choose_plan(model, tick, Marginal(1, check=check), whole_paths=True)
    labels = [label for _, names in _describe(model, tick) for label in names]
    treatments = zip(labels, plan.initial + plan.transition, strict=True)
    if not (paths := [label for label, treatment in treatments if treatment is Treatment.PATH]):
        return plan
    refusal = (
        f"A filter with a `rejuvenation` has a gradient only by the densities of the states, and "
        f"{paths[0]} has none, or a support that moves. Leave `rejuvenation` out."
        f"{_WITHOUT_GRADIENT}"
    )
    return dataclasses.replace(plan, checks=GradientChecks(refusals={jumps.EVERYTHING: refusal}))


def _windowed_plan(
    model: StateSpaceModel,
    tick: Tick,
    estimator: Windowed,
    whole_paths: bool,
    is_online: bool,
    read: Read,
) -> Plan:
    kinds = [kinds for kinds, _ in _describe(model, tick)]
    holds = _best(read, _candidates(kinds, _DEFAULT), estimator.check)
    # A block's density reads its neighbours, so no other parent can stand in for its own.
    may_mix = all(holds[1]) and not (model.state_memory or whole_paths or tick.partition)
    num_parents = estimator.num_parents if may_mix else 1
    has_window = not whole_paths and not is_online
    may_follow = (
        has_window and all(holds[1]) and not (tick.proposal or tick.steering or tick.partition)
    )
    followable, followed = _followable(model, tick, holds, read) if may_follow else ({}, None)
    if has_window and (num_parents == 1 or followable):
        chosen = dataclasses.replace(estimator, num_parents=num_parents)
    else:
        chosen = Marginal(num_parents, check=estimator.check)
    plan = _plan(model, tick, chosen, holds, read)
    checks = dataclasses.replace(plan.checks, followed=followed)
    return dataclasses.replace(plan, followable=followable, checks=checks)


def _named_plan(
    model: StateSpaceModel, tick: Tick, estimator: AbstractGradient, whole_paths: bool, read: Read
) -> Plan:
    kinds, labels = zip(*_describe(model, tick), strict=True)
    if whole_paths and estimator.num_other_parents:
        estimator = Marginal(1, check=estimator.check)
    candidates = _candidates(kinds, _HOLDING if estimator.holds_states else _FOLLOWING)
    usable = [holds for holds in candidates if all(holds[1]) or not estimator.num_other_parents]
    if not estimator.num_other_parents or (usable and not model.state_memory):
        return _plan(model, tick, estimator, _best(read, usable, estimator.check), read)
    missing = [n for n, kind in zip(labels[1], kinds[1], strict=True) if kind is _Kind.NO_DENSITY]
    cause = f"{missing[0]} has no density" if missing else "the model has state_memory"
    remedy = "Leave `gradient` out to get a consistent one, or use Marginal(1) or Pathwise()."
    remedy += _WITHOUT_GRADIENT
    refusals = {jumps.EVERYTHING: f"{estimator} compares parents, but {cause}. {remedy}"}
    plan = _plan(model, tick, Marginal(1, check=False), candidates[0], read)
    return dataclasses.replace(plan, checks=GradientChecks(refusals=refusals))


def _best(read: Read, candidates: list[Holds], check: bool) -> Holds:
    """The first with the fewest refusals, and then the fewest doubts."""

    def count(holds: Holds) -> list[int]:
        found = (sources_of(read(holds), is_certain=certain) for certain in (True, False))
        return [len(names - {jumps.YS, jumps.INPUTS}) for names in found]

    clean = (holds for holds in candidates if not check or not any(count(holds)))
    return next(clean, None) or min(candidates, key=count)


def _plan(
    model: StateSpaceModel, tick: Tick, estimator: AbstractGradient, holds: Holds, read: Read
) -> Plan:
    initial, transition = (
        tuple(map(_treatment, own, jumps.may_be_singular(model, parent, tick.step)))
        for own, parent in zip(holds, (None, example_particle(model, tick.step)), strict=True)
    )
    first, later = (tuple(t is Treatment.HELD for t in law) for law in (initial, transition))
    analyses: dict[str, Any] = (
        {"planned": read(holds), "noiseless": read((first, later))} if estimator.check else {}
    )
    is_untaught = tick.proposal is not None and not isinstance(estimator, Wake)
    is_untrainable = is_untaught and _holds_all_proposed(model, tick, holds[1])
    refusals = {jumps.FILTER: _UNTRAINABLE} if is_untrainable else {}
    return Plan(
        estimator,
        initial,
        transition,
        GradientChecks(model_name(model), **analyses, refusals=refusals),
    )


def _holds_all_proposed(model: StateSpaceModel, tick: Tick, holds: Sequence[bool]) -> bool:
    parent = example_particle(model, tick.step)
    supplied = inspect(lambda: source(model, parent, tick), lambda laws: laws.supplied)
    return all(is_held or i in supplied for i, is_held in enumerate(holds))


def _followable(
    model: StateSpaceModel, tick: Tick, holds: Holds, read: Read
) -> tuple[dict[int, tuple[int, ...]], Analysis | None]:
    """The location-scale parts, if all that reads them is continuous, and the analysis of that."""
    parent = example_particle(model, tick.step)
    shapes = inspect(
        lambda: conditionals.prior(model, parent, tick.step),
        lambda law: {i: p.shape() for i, p in enumerate(law.parts) if is_location_scale(p)},
    )
    if not shapes or not jumps.has_slope_in_state(model, tick, parent):
        return {}, None
    followed = read((holds[0], tuple(i not in shapes for i in range(len(holds[1])))))
    is_safe = sources_of(followed) <= sources_of(read(holds), is_certain=True)
    return (shapes, followed) if is_safe else ({}, None)


def _candidates(kinds: Sequence[list[_Kind]], options: list[set[_Kind]]) -> list[Holds]:
    found = (
        tuple(tuple(kind is _Kind.DISCRETE or kind in held for kind in law) for law in kinds)
        for held in options
    )
    return list(dict.fromkeys(found))  # pyright: ignore[reportReturnType]


def _describe(model: StateSpaceModel, tick: Tick) -> Iterator[tuple[list[_Kind], list[str]]]:
    """The kinds and names of the parts of the initial law, and then of the transition."""

    def kind(part: Distribution) -> _Kind:
        found = _kind(part)
        if tick.partition is None or found in (_Kind.NO_DENSITY, _Kind.DISCRETE):
            return found
        # Every block would get the score of a density that is not by unit, and with it much noise.
        term = density.log_density(part, part.sample(prng.any_key()), tick.partition.of_value)
        return found if term.shape else _Kind.NO_DENSITY

    for parent in (None, example_particle(model, tick.step)):
        make = functools.partial(conditionals.prior, model, parent, tick.step)
        yield inspect(make, lambda law: (list(map(kind, law.parts)), law.labels))


def _kind(part: Distribution) -> _Kind:
    if not has_density(part):
        return _Kind.NO_DENSITY
    if is_discrete(part):
        return _Kind.DISCRETE
    if not is_numpyro(part):
        return _Kind.FOREIGN
    if support_edges(part):
        return _Kind.BOUNDED
    return _Kind.FIXED_SUPPORT if jumps.is_reparameterised(part) else _Kind.MIXTURE


def _treatment(is_held: bool, may_be_singular: bool) -> Treatment:
    if not is_held:
        return Treatment.PATH
    return Treatment.HELD_OR_PATH if may_be_singular else Treatment.HELD
