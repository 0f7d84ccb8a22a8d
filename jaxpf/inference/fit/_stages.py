"""One fit from one start: search, score, refine and audit, with a twist or more particles."""

import contextlib
import dataclasses
import functools
import operator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, PyTree

from jaxpf import _errors
from jaxpf._jax import trees
from jaxpf.filters.particle._particle_filter import ParticleFilter
from jaxpf.inference._shared.checkpoint import Checkpoint
from jaxpf.inference._shared.objective import Evaluation, Objective
from jaxpf.inference._shared.progress_loop import Loop
from jaxpf.inference._shared.unconstrained_space import Point
from jaxpf.inference.fit import _audit, _information, _refine, _ridges, _scoring, _search, _verdict
from jaxpf.inference.fit._budget import Budget, is_too_noisy
from jaxpf.inference.fit._optimizers import DecayingAdam, SignSteps
from jaxpf.inference.fit._result import FitResult
from jaxpf.inference.fit._settings import Settings
from jaxpf.inference.fit._stencil import Stencil
from jaxpf.inference.fit._summary import summarise
from jaxpf.inference.fit._verdict import Judgement, Verdict
from jaxpf.resampling._selection import has_own_derivative

_MAX_ESCAPES, _MAX_EXTENSIONS = 4, 2


class Attempt(NamedTuple):
    """The stages after the search. Checkpoints store these fields by name."""

    num_particles: Int[Array, ""]
    num_escapes: Int[Array, ""]
    """How many times it has started again from the best point that the rays found."""
    scoring: _scoring.Scoring | None
    refinement: _refine.Refinement
    is_switched: Bool[Array, ""]
    """Whether a twisted filter has taken the place of a plain one."""


class _Findings(NamedTuple):
    point: Point
    evaluation: Evaluation
    judgement: Judgement
    ridges: _ridges.Ridges | None = None


@dataclasses.dataclass
class Fit:
    loop: Loop
    objective: Objective
    settings: Settings
    checkpoint: Checkpoint
    max_particles: int | None

    def run(self) -> tuple[FitResult, Evaluation | None]:
        """The result and, unless it was interrupted, the evaluation at its model."""
        space, settings = self.objective.space, self.settings
        self.search = _search.start(
            space, settings.optimizer, settings.num_steps, settings.is_small
        )
        self.attempt = None
        attempt = self._attempt(self.search.point, self.objective.num_particles)
        self.search, self.attempt = self.checkpoint.load((self.search, attempt))
        self._search()
        try:
            self._twist_if_noisy()
            while (findings := self._finish()) and (attempt := self._next_attempt(findings)):
                self.attempt = attempt
        except KeyboardInterrupt:
            _errors.warn("fit was interrupted, and keeps its work so far.", _errors.OutcomeWarning)
            findings = None
        if self.loop.is_eager and self.search.step > 0:
            self._save(force=True)
        if findings is None:
            self.loop.is_interrupted = True
            return self._interrupted(), None
        result = self._result(self.search, *findings)
        return result, findings.evaluation

    def _search(self) -> None:
        def after(state: _search.Searching) -> str:
            self.search = search = state.search
            self._save()
            return f"log-likelihood {np.asarray(search.history)[int(search.step) - 1]:.2f}"

        step = functools.partial(_search.advance, self.loop, self.objective, self.settings)
        start = _search.Searching.of(self.objective, self.search)
        self.search = self.loop.run("fit", self.settings.num_steps, step, start, after=after).search
        if self.attempt is not None:
            fresh = self._attempt(self.search.average, self.objective.num_particles)
            self.attempt = self.loop.where(_is_new(self.attempt, fresh), fresh, self.attempt)

    def _finish(self) -> _Findings | None:
        """Takes the current attempt to its end, and judges it."""
        if self.attempt is not None:
            self.attempt = self._refined(self._scored(self.attempt))
        if self.loop.is_interrupted:
            return None
        with self.loop.waiting("check"):
            return self._judged()

    def _judged(self) -> _Findings:
        whole, point = self._whole(), self._estimate()
        near = whole.around(point)
        first, last = whole.read(self._start()), near.evaluate(point)
        if self.attempt is None:
            return _Findings(point, last, _verdict.by_history(self.search.history, first, last))
        state, choice = self.attempt.refinement, self._choice()
        bias = _audit.bias(self.loop, near, choice, state, last)
        known = self._best_information(self.attempt, near)
        ridges = _ridges.explore(self.loop, whole, choice, known, point, last)
        return _Findings(
            point, last, _verdict.by_curvature(state, ridges, bias, first, last), ridges
        )

    def _scored(self, attempt: Attempt) -> Attempt:
        if attempt.scoring is None or self.loop.is_interrupted:
            return attempt

        def after(state: _scoring.Scoring) -> str:
            self.attempt = attempt._replace(scoring=state)
            self._save()
            return f"objective {float(state.value):.2f}"

        whole, saved = self._whole(), attempt.scoring
        state = self.loop.run(
            "score",
            _scoring.MAX_ROUNDS,
            functools.partial(_scoring.advance, self.loop, whole, self._choice()),
            _scoring.at(saved, whole.read(saved.point)),
            until=lambda state: _scoring.is_done(state) | self._is_hopeless(),
            after=after,
        )
        later, fresh = attempt.refinement, _refine.start(state.point, state.information)
        self.attempt = attempt._replace(
            scoring=state, refinement=self.loop.where(trees.on_host(later.step) == 0, fresh, later)
        )
        return self.attempt

    def _refined(self, attempt: Attempt) -> Attempt:
        def after(state: _refine.Refinement) -> str:
            self.attempt = attempt._replace(refinement=state)
            self._save()
            return f"{float(state.shortfall):.2g} below the maximum"

        stencil = Stencil.of(self.objective, len(self.search.point))
        whole, choice, moves = self._whole(), self._choice(), self.settings.takes_newton_steps
        state = self.loop.run(
            "refine",
            _refine.MAX_ROUNDS,
            functools.partial(_refine.advance, self.loop, whole, stencil, choice, moves),
            attempt.refinement,
            until=lambda state: trees.on_host(state.is_done) | self._is_hopeless(),
            after=after,
        )
        return attempt._replace(refinement=state)

    def _best_information(self, attempt: Attempt, near: Objective) -> _information.Information:
        """The observed one, unless noise or a bent ridge has left it with a negative curvature."""
        observed = attempt.refinement.information
        if attempt.scoring is None or not self.objective.is_random:
            return observed
        scoring = attempt.scoring._replace(point=attempt.refinement.estimate)

        def surveyed() -> _information.Information:
            return _scoring.surveyed(self.loop, near, scoring).information

        return self.loop.cond(_information.is_definite(observed), lambda: observed, surveyed)

    def _next_attempt(self, findings: _Findings) -> Attempt | None:
        if (last := self.attempt) is None or not self._may_go_on():
            return None
        size, escapes = int(last.num_particles), int(last.num_escapes)
        verdict, ridges = int(findings.judgement.verdict), findings.ridges
        # On a long ridge the rounds may run out on the way, and then `better` is the estimate.
        is_under_way = verdict == Verdict.SHORT and escapes < _MAX_EXTENSIONS
        if (
            ridges is not None
            and (float(ridges.rise) > 0 or is_under_way)
            and escapes < _MAX_ESCAPES
        ):
            attempt = self._attempt(ridges.better, size, escapes + 1)
            return attempt and _knowing(attempt, last.refinement.information)
        if verdict not in _verdict.MENDED_BY_PARTICLES:
            return None
        twisted = self._budget().twisted_particles(self._whole(), findings.point)
        if not (more := twisted or self._budget().more_particles(self._whole())):
            return None
        point = self._start() if verdict == Verdict.WORSE else findings.point
        attempt = self._attempt(point, more, escapes, switches=bool(twisted))
        if verdict == Verdict.WORSE:
            return attempt
        return attempt and _knowing(attempt, last.refinement.information)

    def _twist_if_noisy(self) -> None:
        """Straight after the search."""
        if self.attempt is None or not self._may_go_on() or self.loop.is_interrupted:
            return
        whole, point, budget = self._whole(), self.search.average, self._budget()
        is_due = budget.may_twist(whole) and _is_new(
            self.attempt, self._attempt(point, budget.num_particles)
        )
        if (
            is_due
            and is_too_noisy(whole.read(point))
            and (size := budget.twisted_particles(whole, point))
        ):
            self.attempt = self._attempt(point, size, switches=True)

    def _may_go_on(self) -> bool:
        """Under `jit` no shape may depend on a value, so there the first attempt is the last."""
        return self.loop.is_eager and self.settings.takes_newton_steps and not self._is_hopeless()

    def _budget(self) -> Budget:
        return Budget(self.objective.num_particles, self.max_particles)

    def _attempt(
        self, point: Point, size: int, escapes: int = 0, switches: bool = False
    ) -> Attempt | None:
        if not self.settings.refines:
            return None
        numbers = jnp.array([size, escapes, switches or self._is_switched()], np.int32)
        return _new_attempt(
            self.objective.space, point, self.search.trajectory, numbers, self.settings.scores
        )

    def _whole(self) -> Objective:
        whole = self.objective.on_all_data()
        if self.attempt is None or not self.loop.is_eager:
            return whole
        whole = whole.with_particles(int(self.attempt.num_particles))
        return (self._is_switched() and whole.twisted()) or whole

    def _is_switched(self) -> bool:
        return self.loop.is_eager and self.attempt is not None and bool(self.attempt.is_switched)

    def _choice(self) -> Int[Array, ""]:
        return self.search.choice * 0 if self._is_switched() else self.search.choice

    def _start(self) -> Point:
        return self.objective.space.start()

    def _estimate(self) -> Point:
        return self.search.average if self.attempt is None else self.attempt.refinement.estimate

    def _is_hopeless(self) -> Bool[Array, ""]:
        return operator.eq(*trees.on_host((self.search.num_skipped, self.search.step)))

    def _save(self, force: bool = False) -> None:
        self.checkpoint.save((self.search, self.attempt), self.search.average, force=force)

    def _interrupted(self) -> FitResult:
        done = slice(int(self.search.step))
        history, trajectory = trees.index((self.search.history, self.search.trajectory), done)
        search = self.search._replace(history=history, trajectory=trajectory)
        point, evaluation = self._estimate(), None
        # A second Ctrl-C goes without the estimate's log-likelihood.
        with contextlib.suppress(KeyboardInterrupt):
            evaluation = jax.block_until_ready(self._whole().read(point))
        return self._result(search, point, evaluation, None, None)

    def _options(self) -> tuple[str, ...]:
        pf = self._whole().likelihood.pf
        is_default = isinstance(self.settings.optimizer, SignSteps | DecayingAdam)
        holds = {
            "optimizer": not is_default,
            "max_particles": self.loop.is_eager and self.settings.takes_newton_steps,
            "proposal": getattr(pf, "proposal", True) is None,
            "gradient": getattr(pf, "gradient", None) is not None,
            "resampler": isinstance(pf, ParticleFilter) and has_own_derivative(pf.resampler),
        }
        return tuple(name for name, is_so in holds.items() if is_so)

    def _result(self, search: "_search.Search", *findings: Any) -> FitResult:
        search = search._replace(choice=self._choice())
        return summarise(self._whole(), search, self._is_switched(), self._options(), *findings)


@eqx.filter_jit
def _new_attempt(
    space: PyTree, point: Point, trajectory: Array | None, numbers: Int[Array, "3"], scores: bool
) -> Attempt:
    # A parameter that has never been large is in small units.
    most = jnp.zeros_like(point) if trajectory is None else jnp.nanmax(jnp.abs(trajectory), axis=0)
    information = _information.unknown(
        space.first_axes(point, jnp.where((most > 0) & (most < 0.1), most, 0.1))
    )
    return Attempt(
        num_particles=numbers[0],
        num_escapes=numbers[1],
        scoring=_scoring.start(point, information) if scores else None,
        refinement=_refine.start(point, information),
        is_switched=numbers[2] > 0,
    )


def _knowing(attempt: Attempt, information: _information.Information) -> Attempt:
    """With the last attempt's axes, and its curvature as a first guess."""
    information = _information.forget(information, jnp.ones_like(attempt.refinement.radius))
    return attempt._replace(
        scoring=attempt.scoring and attempt.scoring._replace(information=information),
        refinement=attempt.refinement._replace(information=information),
    )


@jax.jit
def _is_new(attempt: Attempt, fresh: Attempt) -> Bool[Array, ""]:
    steps = attempt.refinement.step + (0 if attempt.scoring is None else attempt.scoring.step)
    is_first = (attempt.num_particles == fresh.num_particles) & ~attempt.is_switched
    return (steps + attempt.num_escapes == 0) & is_first
