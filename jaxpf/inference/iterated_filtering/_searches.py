"""The searches from all the starts, side by side. A bare call keeps their books in NumPy."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from jaxpf._jax import trees
from jaxpf._jax.random import prng
from jaxpf._jax.random.prng import KeyData
from jaxpf.filters.block._filter import BlockFilter
from jaxpf.inference._shared.checkpoint import Checkpoint
from jaxpf.inference._shared.likelihood import Estimate, Likelihood
from jaxpf.inference._shared.progress_loop import Loop
from jaxpf.inference._shared.unconstrained_space import Point, Space, model_at
from jaxpf.inference.iterated_filtering import _sensitivity
from jaxpf.inference.iterated_filtering._blocks import BlockPass
from jaxpf.inference.iterated_filtering._swarm import Pass, Passed
from jaxpf.inference.iterated_filtering._walk import Layout

Rows = Float[Array, "starts parameters"]

# Each start has a random stream for each of these.
_STREAMS = PASSES, BEFORE, AFTER, _FIRST_PROBE, _SECOND_PROBE = range(5)


class State(NamedTuple):
    """Checkpoints store these fields by name."""

    step: Int[Array, ""]
    points: Float[Array, "starts particles parameters"]
    scales: Rows
    history: Float[Array, "iterations starts"]
    num_failed_steps: Int[Array, "iterations starts"]
    means: Float[Array, "iterations starts parameters"]


@dataclasses.dataclass
class Searches:
    loop: Loop
    likelihood: Likelihood
    space: Space
    layout: Layout
    key_data: KeyData
    starts: Rows
    largest: Rows
    """The scales, before any are cut."""
    shares: Float[np.ndarray, " iterations"]
    """Of the scales, that cooling leaves in each pass."""

    def __post_init__(self) -> None:
        self.numbers = np.arange(len(self.starts), dtype=np.int32)
        self.most = self.likelihood.runs_in_batch(self.space.model)

    def first(self) -> State:
        xp, shape = self.loop.xp, (len(self.shares), len(self.starts))
        return State(
            step=xp.zeros((), np.int32),
            points=xp.repeat(self.starts[:, None], self.likelihood.pf.num_particles, axis=1),  # pyright: ignore[reportAttributeAccessIssue]
            scales=self.largest,
            history=xp.full(shape, np.nan, jnp.result_type(float)),
            num_failed_steps=xp.zeros(shape, np.int32),
            means=xp.repeat(self.starts[None], len(self.shares), axis=0),
        )

    def run(self, file: Checkpoint, *, is_measured: bool) -> State:
        """To the end, or to Ctrl-C. The default scales are cut to what the likelihood tolerates."""
        kind = BlockPass if isinstance(self.likelihood.pf, BlockFilter) else Pass
        xp, total, one_pass = self.loop.xp, len(self.shares), kind(self.likelihood, self.space)

        def passed(row: tuple[Array, ...]) -> Passed:
            number, step, points, scales, share = row
            return one_pass(
                points, self.layout.walk(scales, share), self._stream(number, PASSES, step)
            )

        passes = self.loop.mapping(passed, self.most)

        def advance(state: State) -> State:
            # The sensitivity at a poor start says little of that at the maximum.
            is_due = is_measured & ((state.step == 0) | (state.step == total // 4))
            scales = (
                self.loop.cond(is_due, lambda: self._tolerated(state), lambda: state.scales)
                if is_measured
                else state.scales
            )
            step, share = (
                xp.full(len(scales), x) for x in (state.step, xp.asarray(self.shares)[state.step])
            )
            new = passes((self.numbers, step, state.points, scales, share))
            records = new.log_likelihood, new.num_failed_steps, new.mean
            return State(state.step + 1, new.points, scales, *_put(state[3:], state.step, records))

        def after(state: State, force: bool = False) -> str:
            last = max(int(state.step) - 1, 0)
            file.save(state, state.means[last, 0], force=force)
            return f"log-likelihood {np.fmax.reduce(state.history[last]):.2f}"

        state = self.first()
        if self.loop.is_eager:
            state = jax.tree.map(np.array, file.load(state))
        state = self.loop.run("IF2", total, advance, state, after=after)
        if self.loop.is_eager:
            after(state, force=True)
        return state

    def estimates(self, points: Rows, purpose: int) -> Estimate:
        """Of the log-likelihood at a point for each start."""

        def estimate(row: tuple[Array, Point]) -> Estimate:
            key = prng.standard_key(self._stream(row[0], purpose))
            return self.likelihood.estimate(self.loop, model_at(self.space, row[1]), key)

        return self.loop.map(estimate, (self.numbers, points))

    def _tolerated(self, state: State) -> Rows:
        reach, purpose = (
            self.layout.reach(),
            self.loop.xp.where(state.step == 0, _FIRST_PROBE, _SECOND_PROBE),
        )

        def one(row: tuple[Array, Point, Point]) -> Point:
            number, point, scales = row
            key_data = self._stream(number, purpose)
            return (
                _sensitivity.tolerated(
                    self.loop, self.likelihood, self.space, point, scales * reach, key_data
                )
                / reach
            )

        return self.loop.map(one, (self.numbers, state.points.mean(axis=1), self.largest))

    def _stream(self, number: ArrayLike, purpose: ArrayLike, step: ArrayLike = 0) -> KeyData:
        return prng.substream(self.key_data, number * len(_STREAMS) + purpose, step)  # pyright: ignore[reportOperatorIssue]


def _put(tables: PyTree, step: Int[Array, ""], rows: PyTree) -> PyTree:
    if trees.is_traced((tables, step, rows)):
        return trees.put(tables, step, rows)
    for table, row in zip(tables, rows, strict=True):
        table[step] = row
    return tables
