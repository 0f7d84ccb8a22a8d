"""The twisted filter: it learns a twist, or keeps one, and prepares a filter that uses it."""

import functools
import math
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxpf import _errors
from jaxpf._jax import trees
from jaxpf._jax.derivatives import autodiff
from jaxpf._jax.random import prng
from jaxpf._jax.speed import batching
from jaxpf._jax.verbs import verb
from jaxpf._model.series import Series
from jaxpf._model.state_space import StateSpaceModel, Step, model_name
from jaxpf._model.tick import Tick
from jaxpf.filters._shared.arguments import checked_arguments
from jaxpf.filters._shared.interface import AbstractFilter, caveat_of, preparing_key
from jaxpf.filters._shared.recursion import Smoother
from jaxpf.filters.block._filter import BlockFilter
from jaxpf.filters.block._units import Blocks, as_blocks
from jaxpf.filters.particle._particle_filter import ParticleFilter
from jaxpf.filters.twisted import _learn
from jaxpf.filters.twisted._layout import Layout
from jaxpf.filters.twisted._learn import Learned
from jaxpf.filters.twisted._pilot import Sizes
from jaxpf.filters.twisted._steered import SteeredBlockFilter, SteeredFilter, Steering
from jaxpf.filters.twisted._twist import ESS_THRESHOLD, Twist
from jaxpf.gradients import AbstractGradient, Windowed
from jaxpf.resampling._selection import has_own_derivative

# Learning costs the cube of these, and a run the square of the first.
_MOST_ENTRIES, _MOST_NORMALS = 256, 1024
# Learning holds up to this many arrays of the twist's size, and of a pilot's step.
_COPIES = 8
# Once the weights look ahead, their old terms say little that the state does not.
_LAG = 0.3


class TwistedFilter(AbstractFilter):
    """A particle filter that steers its draws by the data ahead, for any model.

    It needs far fewer particles than `ParticleFilter` for the same accuracy. Its likelihood is
    unbiased however poor the twist, and its gradient is consistent. Each call learns a twist from
    pilot runs, at the cost of ten or more runs of 1,000 particles, unless `adapt` has kept one.
    Where no twist helps, it uses none. It needs the whole series, and so lacks `init` and `step`.

    `run` takes its log-likelihood from the twisted particles. Its laws come from a second pass
    that sees no later data, and are about as noisy as a plain filter's with a good proposal.

    Attributes:
        num_particles: 100 to 250 are often enough.
        gradient: `Windowed`, `Pathwise` or `Marginal(1)`. `None` picks a consistent one.
        block_size, blocks: with either, it is a `BlockFilter` with a twist for each block. Where
            blocks interact, that is an **approximation**.
        max_bytes: a request for more than this is refused before it starts.
    """

    num_particles: int = eqx.field(static=True)
    gradient: AbstractGradient | None = eqx.field(default=None, kw_only=True)
    max_bytes: float = eqx.field(static=True, default=_errors.DEFAULT_MAX_BYTES, kw_only=True)
    _learned: Learned | None = eqx.field(default=None, kw_only=True, repr=False)
    block_size: int | None = eqx.field(static=True, default=None, kw_only=True)
    blocks: Blocks | None = eqx.field(static=True, default=None, kw_only=True, converter=as_blocks)

    def __check_init__(self) -> None:
        _by_blocks(self)
        ParticleFilter(self.num_particles, gradient=self.gradient, max_bytes=self.max_bytes)
        if not isinstance(self.gradient, Windowed | None) and self.gradient.num_other_parents:
            raise ValueError(
                f"{self.gradient} compares parents, whose weights in a TwistedFilter look ahead. "
                "Leave `gradient` out."
            )

    @property
    def gain(self) -> Float[Array, ""] | None:
        """How many times the kept twist cut the log-likelihood's variance, in the pilots.

        That is at equal N, and rough. It is 1 if no twist helped, and `None` before `adapt`.
        """
        return self._learned and self._learned.gain

    @property
    def _caveat(self) -> str:  # pyright: ignore[reportIncompatibleVariableOverride]
        return caveat_of(plain) if (plain := _by_blocks(self)) else ""

    @verb
    def adapt(
        self, model: StateSpaceModel, ys: PyTree, *, key: PRNGKeyArray, inputs: PyTree = None
    ) -> Self:
        """The same filter, with a twist that is learned once, for this model and these data.

        It stays unbiased at other parameters, and for other data of this length. But it grows
        noisy away from them, so adapt again as you move. `fit`, `profile` and `pmmh` do.
        """
        key, series = checked_arguments(self, model, ys, key, inputs)
        return with_learned(self, learned(self, model, series, preparing_key(key)))

    def prepare(self, model: StateSpaceModel, ys: PyTree, steps: Step, key: PRNGKeyArray) -> Any:
        series = Series(ys, steps.input)
        own = self._learned or learned(self, model, series, key)
        return _prepared(with_learned(self, None), own, model, series)

    def _check_method(self, method: Smoother) -> None:
        if plain := _by_blocks(self):
            plain._check_method(method)  # noqa: SLF001


def _by_blocks(pf: TwistedFilter) -> BlockFilter | None:
    """The block filter that it twists, if any."""
    if pf.block_size is None and pf.blocks is None:
        return None
    return BlockFilter(
        pf.num_particles, block_size=pf.block_size, blocks=pf.blocks, gradient=pf.gradient
    )


def with_learned(pf: Any, learned: Learned | None) -> Any:
    return trees.replaced(pf, _learned=learned)


def estimator(pf: TwistedFilter) -> AbstractGradient:
    return pf.gradient or Windowed(1, lag=_LAG)


def learned_of(pf: TwistedFilter) -> Learned | None:
    return pf._learned  # noqa: SLF001


def twisted_form(pf: object) -> TwistedFilter | None:
    """What could stand in for a bootstrap filter. Any other has had its parts chosen."""
    if type(pf) is not ParticleFilter or has_own_derivative(pf.resampler):
        return None
    if pf.proposal or pf.gradient or pf.log_potential or pf.rejuvenation or pf.sharding:
        return None
    return TwistedFilter(pf.num_particles, max_bytes=pf.max_bytes)


def learned(
    pf: TwistedFilter, model: StateSpaceModel, series: Series, key: PRNGKeyArray
) -> Learned:
    """One compiled program serves any number of particles."""
    plain = _by_blocks(trees.replaced(pf, num_particles=1, gradient=None))
    return _learned(plain, model, series, key, pf.max_bytes)


def _layout(plain: BlockFilter | None, model: StateSpaceModel, series: Series) -> Layout:
    tick = Tick.first(model, series)
    return Layout.of(model, tick.step, plain and plain.partition(model, tick))


@eqx.filter_jit
def _learned(
    plain: BlockFilter | None,
    model: StateSpaceModel,
    series: Series,
    key: PRNGKeyArray,
    max_bytes: float,
) -> Learned:
    model, series = autodiff.stop_gradient((model, series))
    layout = _layout(plain, model, series)
    _check_size(model, layout, trees.length(series), max_bytes)
    arrays, static = eqx.partition((model, series), eqx.is_array)

    def learn(arrays: PyTree, key_data: PyTree) -> Learned:
        own, data = eqx.combine(arrays, static)
        with layout.settings():
            return _learn.learn(own, data, layout, key_data)

    # A batch goes one by one: each has its own rounds, and a batch of LAPACK calls may stall.
    return autodiff.stop_gradient(batching.in_chunks(learn, 1, arrays, prng.mixed_key_data(key)))


@eqx.filter_jit
def _prepared(
    pf: TwistedFilter, learned: Learned, model: StateSpaceModel, series: Series
) -> Steering:
    layout = _layout(_by_blocks(pf), model, series)
    _check_fit(learned.twist, model, layout, trees.length(series))
    twist, local, _ = jax.tree.map(lambda x: x.astype(float), autodiff.stop_gradient(learned))
    kind = (
        functools.partial(SteeredFilter, ess_threshold=ESS_THRESHOLD)
        if layout.partition is None
        else functools.partial(SteeredBlockFilter, blocks=layout.partition.blocks)
    )
    on_series = layout.each(lambda own: own.on(layout, series))
    return kind(
        pf.num_particles,
        gradient=estimator(pf),
        max_bytes=pf.max_bytes,
        layout=layout,
        twist=on_series(twist),
        local=on_series(local),
    )


def _shapes(layout: Layout, length: int) -> Twist:
    return jax.eval_shape(lambda: layout.repeated(Twist.neutral(layout, length)))


def _check_size(model: StateSpaceModel, layout: Layout, length: int, max_bytes: float) -> None:
    name, other, pilots = model_name(model), "ParticleFilter", 0
    if layout.partition is not None:
        name, other = f"A block of {name}", "smaller blocks, or BlockFilter"
        each = math.prod(Sizes.of(layout, length)) * (layout.num_normals + layout.num_entries)
        pilots = layout.partition.size * each * jnp.result_type(float).itemsize
    if layout.num_entries > _MOST_ENTRIES or layout.num_normals > _MOST_NORMALS:
        raise ValueError(
            f"TwistedFilter takes a state of up to {_MOST_ENTRIES} entries, with its memory, and "
            f"up to {_MOST_NORMALS:,} draws in a step. {name} has "
            f"{layout.num_entries:,} and {layout.num_normals:,}. Use {other}."
        )
    num_bytes = _COPIES * (trees.num_bytes(_shapes(layout, length)) + pilots)
    what = f"Learning a twist for {length:,} steps of {layout.num_entries} entries"
    _errors.check_size(what, num_bytes, max_bytes, f"Use {other}, or a shorter series.")


def _check_fit(twist: Twist, model: StateSpaceModel, layout: Layout, length: int) -> None:
    again = "Call `adapt` again, or use a TwistedFilter that has not been adapted."
    if twist.usual.ndim != 2 + len(layout.blocks):
        raise ValueError("This TwistedFilter holds a batch of twists. vmap over it, with the data.")
    if (own := twist.usual.shape[-2]) != length:
        raise ValueError(
            f"This TwistedFilter was adapted to data of length {own:,}, but these "
            f"have length {length:,}. {again}"
        )
    wanted = _shapes(layout, length)
    if jax.tree.map(lambda x: x.shape, twist) != jax.tree.map(lambda x: x.shape, wanted):
        raise ValueError(
            f"This TwistedFilter was adapted to a model whose state or draws differ from those of "
            f"{model_name(model)}. {again}"
        )
