"""What a fit may do about a filter that is too noisy: twist it, or give it more particles."""

from typing import NamedTuple

from jaxpf._jax import trees
from jaxpf.inference._shared.objective import Evaluation, Objective
from jaxpf.inference._shared.unconstrained_space import Point
from jaxpf.inference.fit._audit import COLLAPSED

# Each new number of particles is compiled afresh, so it grows in long strides.
_GROWTH = 4
# By default it grows twice at most, and no run may compute more numbers than this. That takes a
# core about half a second, and an attempt costs as much as some thousands of runs.
_MOST_GROWTH, _MOST_WORK = _GROWTH**2, 8e9
# With more variance than this after the search, a plain filter would spend long on no verdict.
_TOO_NOISY = 2.0
# A twist must gain this many times its cost. A dear model then takes fewer particles, down to this.
_WORTHWHILE, _FEWEST = 2.0, 200


class Budget(NamedTuple):
    num_particles: int
    """The filter's own."""
    max_particles: int | None

    def more_particles(self, now: Objective) -> int:
        """The next number of them, or 0 if the budget is spent."""
        size = now.num_particles
        more = min(_GROWTH * size, self.max_particles or _MOST_GROWTH * self.num_particles)
        is_guarded = self.max_particles is None and more > self.num_particles
        if more <= size or (is_guarded and _is_dear(now)):
            return 0
        try:
            now.with_particles(more)
        except ValueError:  # The filter's own `max_bytes` is a budget too.
            return 0
        return more

    def may_twist(self, now: Objective) -> bool:
        """`max_particles` equal to the filter's own asks for that filter as it is."""
        return self.max_particles != self.num_particles and now.twisted() is not None

    def twisted_particles(self, now: Objective, point: Point) -> int:
        """How many to go on with, or 0 unless a twist is clearly worth more than it costs."""
        if not self.may_twist(now) or (twisted := now.twisted()) is None:
            return 0
        try:
            twists = twisted.around(point).likelihood.twists
            worth = twists.worth() if twists else 0
        except Exception:
            # Nobody asked for a twist, so a model that it cannot take is no error.
            return 0
        if not worth > _WORTHWHILE:
            return 0
        size = now.num_particles
        has_spare = worth > _GROWTH and size >= _GROWTH * _FEWEST and _is_dear(now)
        return size // _GROWTH if has_spare else size


def is_too_noisy(evaluation: Evaluation) -> bool:
    evaluation = trees.on_host(evaluation)
    return bool(evaluation.variance > _TOO_NOISY or evaluation.worst_variance > COLLAPSED)


def _is_dear(objective: Objective) -> bool:
    return _GROWTH * objective.work() > _MOST_WORK
