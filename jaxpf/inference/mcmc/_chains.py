"""What every sampler has: its sizes, its chains, and its reports on them."""

import abc
import math
from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from jaxpf import _errors
from jaxpf._jax import trees
from jaxpf._jax.random.prng import KeyData
from jaxpf._jax.speed import independent
from jaxpf._model import parameters
from jaxpf._model.conditionals import example_particle
from jaxpf._model.state_space import first_step
from jaxpf._model.weighted_sample import WeightedSample
from jaxpf.filters._shared.interface import caveat_of
from jaxpf.filters._shared.results import max_bytes_of
from jaxpf.inference._shared import rounding
from jaxpf.inference._shared.population import Points
from jaxpf.inference._shared.prior import PriorSpace
from jaxpf.inference._shared.progress_loop import Loop
from jaxpf.inference._shared.unconstrained_space import Point
from jaxpf.inference.mcmc._posterior import Posterior
from jaxpf.inference.mcmc._result import PMMHResult

DEFAULT_CHAINS = 4
# The loosest limit in common use. Sound runs of a few hundred draws pass 1.02 by chance.
_WORRYING_R_HAT = 1.1
# What a draw or a particle holds besides its values: weights, densities, a key or an ancestor.
_BYTES_OF_BOOKKEEPING = 16
# Of the draws, for the checks of rounding. The filter may run twice for each of the first.
_NUM_RERUN, _NUM_CHECKED = 200, 4000
# A chain that is stopped at an edge spends only a little of its time right beside it.
_WORRYING_SHARE_AT_EDGE = 0.002


class Sizes(NamedTuple):
    num_samples: int
    num_warmup: int
    num_chains: int
    num_paths: int

    @classmethod
    def checked(cls, *counts: int, starts: Sequence[object] | None) -> "Sizes":
        sizes = cls(*counts)
        for name, value, least in zip(cls._fields, sizes, (1, 0, 1, 0), strict=True):
            _errors.check_count(name, value, least)
        if starts is None:
            return sizes
        if not isinstance(starts, list | tuple) or not starts:
            raise TypeError(f"`starts` must be a list with a model for each chain, not {starts!r}.")
        if sizes.num_chains not in (DEFAULT_CHAINS, len(starts)):
            raise ValueError(
                f"`num_chains` is {sizes.num_chains}, but there are {len(starts)} `starts`, each "
                "of which is a chain. Leave `num_chains` out."
            )
        return sizes._replace(num_chains=len(starts))

    def draws_with_paths(self) -> tuple[np.ndarray, ...]:
        """The chain and the draw that each path belongs to, spread evenly."""
        spread = np.arange(self.num_paths) * (self.num_chains * self.num_samples)
        return np.unravel_index(
            spread // max(self.num_paths, 1), (self.num_chains, self.num_samples)
        )


class Position(NamedTuple):
    point: Point
    log_density: Float[Array, ""]
    """`-inf` until the chain has met a finite likelihood."""
    log_likelihood: Float[Array, ""]
    key_data: KeyData
    """The key of the filter's run, from which PMMH can recover its state path."""

    @classmethod
    def of(
        cls, point: Point, log_density: Array, log_likelihood: Array, key: PRNGKeyArray
    ) -> "Position":
        log_density = jnp.where(jnp.isfinite(log_density), log_density, -jnp.inf)
        return cls(point, log_density, log_likelihood, jax.random.key_data(key))


class Chains(NamedTuple):
    """Checkpoints store these fields by name, and those of each sampler's memory."""

    step: Int[Array, ""]
    current: Position
    memory: PyTree
    """The sampler's own: its tuning, and whatever else it carries."""
    kept: Position
    """The latest draws, each at its number modulo their length. At the end, all of them."""
    accepted: Bool[Array, "chains samples"]

    @classmethod
    def first(cls, current: Position, memory: PyTree, length: int, step: int = 0) -> "Chains":
        kept = jax.tree.map(lambda x: jnp.repeat(x[:, None], length, axis=1), current)
        accepted = jnp.zeros(kept.log_density.shape, bool)
        return cls(jnp.full((), step, np.int32), current, memory, kept, accepted)

    def moved(
        self,
        current: Position,
        accepted: Bool[Array, " chains"],
        memory: PyTree,
        num_warmup: Int[Array, ""],
    ) -> "Chains":
        slot = jnp.maximum(self.step - num_warmup, 0) % self.accepted.shape[1]
        kept, accepted = jax.tree.map(
            lambda all, new: all.at[:, slot].set(new),
            (self.kept, self.accepted),
            (current, accepted),
        )
        return Chains(self.step + 1, current, memory, kept, accepted)


class Sampler(eqx.Module):
    """One iteration of all the chains. Other starts, keys or lengths compile nothing."""

    posterior: Posterior
    key_data: KeyData
    starts: Points
    num_warmup: Int[Array, ""]

    first_step: ClassVar[int] = 0

    @abc.abstractmethod
    def start(self, length: int) -> Chains:
        """With room for this many draws."""

    @abc.abstractmethod
    def __call__(self, chains: Chains) -> Chains: ...

    def on_host(self) -> Callable[[Chains], Chains] | None:
        """The same iteration as Python that calls compiled pieces, if that is better."""
        return None

    def resumed(self, chains: Chains) -> Chains:
        """Those of a checkpoint, which may have been asked for another number of draws."""
        return chains


def check_memory(
    posterior: Posterior, sizes: Sizes, max_bytes: float | None, *, num_histories: int
) -> None:
    """Refuses a run whose draws, proposal, particles or paths would not fit.

    Args:
        num_histories: how many runs of the filter on each dataset keep all their steps at once.
    """
    limit = max_bytes_of(posterior.likelihood.pf) if max_bytes is None else max_bytes
    (model, series), point = (
        posterior.likelihood.dataset(posterior.space.model),
        posterior.space.start(),
    )
    particle = jax.eval_shape(lambda: example_particle(model, first_step(model, series)))
    num_steps = trees.length(series) * posterior.likelihood.num_datasets
    num_particles = getattr(posterior.likelihood.pf, "num_particles", 1)
    cloud = num_particles * (trees.num_bytes(particle) + _BYTES_OF_BOOKKEEPING)
    arrays = eqx.filter(posterior.space.model, eqx.is_array)
    draw = trees.num_bytes((arrays, point)) + _BYTES_OF_BOOKKEEPING
    for what, num_bytes, remedy in (
        (
            f"Keeping {sizes.num_chains:,} chains of {sizes.num_samples:,} models",
            sizes.num_chains * sizes.num_samples * draw,
            "Ask for fewer samples, or move large constants from the model to `inputs`.",
        ),
        (
            f"A proposal for {len(point):,} parameters",
            len(point) * trees.num_bytes(point),
            "Give a prior to fewer parameters, or use `fit`.",
        ),
        (f"Running {num_particles:,} particles", cloud, "Use fewer particles."),
        (
            f"Keeping {num_histories * num_particles:,} particles for {num_steps:,} steps",
            num_histories * num_steps * cloud,
            "Use fewer particles or chains. `pmmh` without `num_paths` keeps none.",
        ),
        (
            f"Keeping {sizes.num_paths:,} paths of {num_steps:,} steps",
            sizes.num_paths * num_steps * trees.num_bytes(particle.state),
            "Lower `num_paths`.",
        ),
    ):
        _errors.check_size(what, num_bytes, limit, remedy)


def result_of(posterior: Posterior, chains: Chains, paths: PyTree, loop: Loop) -> PMMHResult:
    """`paths` is `None`, or has a leading axis that counts them."""
    return PMMHResult(
        samples=_models(posterior.space, chains.kept),
        log_likelihood=trees.on_device(chains.kept.log_likelihood),
        accepted=trees.on_device(chains.accepted),
        paths=None if paths is None else _as_sample(paths, 1 + posterior.likelihood.batched),
        interrupted=loop.is_interrupted,
        _names=posterior.space.names,
        _per_dataset=posterior.likelihood.panel.names,
        _caveat=caveat_of(posterior.likelihood.pf),
    )


def trouble_with(posterior: Posterior, chains: Chains, result: PMMHResult) -> str | None:
    """Why the draws cannot be trusted, and what to do."""
    if not np.isfinite(chains.kept.log_density).all():
        posterior.likelihood.report_failure(posterior.space.model, jax.random.key(0))
        return "A chain found no finite likelihood, and its draws are NaN. Start elsewhere"
    r_hats = [x for d, x in parameters.declared(result.r_hat) if d.name in posterior.space.names]
    worst = max(np.max(x) for x in r_hats)
    if worst > _WORRYING_R_HAT or not np.any(chains.accepted, axis=1).all():
        return f"The chains have not mixed (R-hat {worst:.2f}). Run them for longer"
    return None


def report_rounding(verb: str, posterior: Posterior, chains: Chains) -> None:
    space, points = posterior.space, spread_out(chains, _NUM_CHECKED)
    rounding.report_lost_mass(verb, space, points, _WORRYING_SHARE_AT_EDGE)
    points, weights = spread_out(chains, _NUM_RERUN), np.full(_NUM_RERUN, 1 / _NUM_RERUN)
    rounding.report_held_values(verb, space, points, weights, lambda x: rerun(posterior, x)[1])


def spread_out(chains: Chains, size: int) -> Points:
    """Evenly spaced draws of all the chains."""
    points = np.asarray(chains.kept.point).reshape(chains.accepted.size, -1)
    return jnp.asarray(points[np.linspace(0, len(points) - 1, size).astype(int)])


@eqx.filter_jit
def rerun(posterior: Posterior, points: Points) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    """The log-density and the log-likelihood at each point, with the same keys at every call."""
    keys = jax.random.split(jax.random.key(0), len(points))
    return jax.lax.map(lambda row: posterior(*row), (points, keys))


def _models(space: PriorSpace, kept: Position) -> PyTree:
    xp, shape = trees.namespace((space, kept)), kept.log_density.shape
    # A chain that has not yet met a finite likelihood is no sample of anything.
    points = xp.where((kept.log_density > -np.inf)[..., None], kept.point, np.nan)
    values = independent.of_each(space.values, points.reshape(-1, points.shape[-1]))

    def repeated(x: Array) -> Array:
        return (xp if isinstance(x, np.ndarray) else jnp).broadcast_to(x, shape + x.shape)

    arrays, others = eqx.partition(trees.on_host(space.model), eqx.is_array)
    samples = eqx.combine(
        jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), values),
        jax.tree.map(repeated, arrays),
    )
    return eqx.combine(trees.on_device(samples), others)


def _as_sample(paths: PyTree, axis: int) -> WeightedSample:
    particles = jax.tree.map(lambda x: jnp.moveaxis(x, 0, axis), paths)
    shape = jax.tree.leaves(particles)[0].shape[: axis + 1]
    return WeightedSample(particles, jnp.full(shape, -math.log(shape[-1]), float))
