"""One iteration of several particle Gibbs chains: a new path, and then new parameters."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from jaxpf._jax import trees
from jaxpf._jax.derivatives import autodiff
from jaxpf._jax.random import prng
from jaxpf._model.conditionals import example_particle
from jaxpf._model.linear_gaussian import product
from jaxpf._model.series import Series
from jaxpf._model.state_space import StateSpaceModel, first_step
from jaxpf.inference._shared.unconstrained_space import Point
from jaxpf.inference.mcmc._chains import Chains, Position, Sampler
from jaxpf.inference.mcmc._conditional_filter import renew
from jaxpf.inference.mcmc._metric import Metric
from jaxpf.inference.mcmc._path_density import Path, log_terms
from jaxpf.inference.mcmc._posterior import Posterior

# The usual aim for Hamiltonian moves.
_TARGET_ACCEPTANCE = 0.8
# A quarter turn, π/2, makes a normal draw independent. More carries it past the mean, and so
# undoes some of the path's pull towards the old parameters.
_DURATION = 2.0
# Bounds the cost of an iteration while the metric is still poor.
_MAX_LEAPS = 16
# The step size varies down to this share, so that no trajectory keeps returning to its start.
_LEAST_SHARE_OF_STEP = 0.5


class Leaps(NamedTuple):
    """The settings of a Hamiltonian move."""

    factor: Float[Array, "parameters parameters"]
    size: Float[Array, ""]
    number: Int[Array, ""]


class Walker(NamedTuple):
    """One chain."""

    point: Point
    path: Path
    has_path: Bool[Array, ""]


class Report(NamedTuple):
    """What happened to one chain in one iteration."""

    is_accepted: Bool[Array, ""]
    chance_of_acceptance: Float[Array, ""]
    step: Point
    change_of_gradient: Point
    is_new: Bool[Array, "*datasets time"]
    has_failed: Bool[Array, ""]
    """The filter did, although it was pinned to a possible path."""
    is_singular: Bool[Array, ""]
    """The chain's first path has no density."""


class Memory(NamedTuple):
    walkers: Walker
    metric: Metric
    step_size: PyTree
    """BlackJAX's state of dual averaging."""
    kept_paths: Path
    kept_draws: Int[Array, "2 paths"]
    num_renewals: Int[Array, "*datasets time"]
    num_failures: Int[Array, ""]
    is_singular: Bool[Array, ""]


class Gibbs(Sampler):
    wanted: Int[Array, "2 paths"]
    """The chain and the draw of each path that is to be kept."""

    @eqx.filter_jit
    def start(self, length: int) -> Chains:
        def blank(model: StateSpaceModel, series: Series) -> tuple[Path, Array]:
            state = example_particle(model, first_step(model, series)).state
            return trees.repeat((state, jnp.zeros((), np.int32)), trees.length(series))

        space, point = self.posterior.space, self.starts.mean(axis=0)
        path, counts = self.posterior.each(blank, point)
        walkers = Walker(self.starts, *trees.repeat((path, jnp.array(False)), len(self.starts)))
        memory = Memory(
            walkers=walkers,
            # Each step of a path tells something of the parameters.
            metric=Metric.first(point, space.scale(point) / counts.size**0.5),
            step_size=jax.tree.map(lambda x: jnp.asarray(x, float), _dual_averaging()[0](1.0)),
            kept_paths=trees.repeat(trees.nan_unless(False, path), self.wanted.shape[1]),
            kept_draws=self.wanted,
            num_renewals=counts,
            num_failures=jnp.zeros((), np.int32),
            is_singular=jnp.array(False),
        )
        return Chains.first(self._positions(walkers), memory, length)

    def __call__(self, chains: Chains) -> Chains:
        memory = chains.memory
        key, leap_key = jax.random.split(
            prng.standard_key(prng.substream(self.key_data, 0, chains.step))
        )
        is_warm = chains.step >= self.num_warmup
        move = functools.partial(sweep, self.posterior, _leaps(memory, leap_key, is_warm))
        walkers, reports = jax.vmap(move)(memory.walkers, jax.random.split(key, len(self.starts)))

        tuning = memory.metric, memory.step_size
        learned = (
            memory.metric.learned(
                reports.step, reports.change_of_gradient, walkers.point, chains.step
            ),
            _dual_averaging()[1](
                memory.step_size, jnp.mean(reports.chance_of_acceptance, where=walkers.has_path)
            ),
        )
        metric, step_size = trees.where(is_warm | ~walkers.has_path.any(), tuning, learned)
        memory = Memory(
            walkers=walkers,
            metric=metric,
            step_size=step_size,
            kept_paths=_keep(memory, walkers, chains.step - self.num_warmup),
            kept_draws=memory.kept_draws,
            num_renewals=memory.num_renewals + jnp.sum(is_warm & reports.is_new, 0, np.int32),
            num_failures=memory.num_failures + jnp.sum(is_warm & reports.has_failed, 0, np.int32),
            is_singular=reports.is_singular.all(),
        )
        return chains.moved(self._positions(walkers), reports.is_accepted, memory, self.num_warmup)

    def _positions(self, walkers: Walker) -> Position:
        log_density = jnp.where(walkers.has_path, 0, -jnp.inf).astype(float)
        key_data = trees.repeat(self.key_data, len(log_density))
        return Position(walkers.point, log_density, jnp.full_like(log_density, jnp.nan), key_data)

    def resumed(self, chains: Chains) -> Chains:
        """A path that is wanted from a draw now past is replaced by the nearest that was kept."""
        memory, num_done = chains.memory, int(chains.step) - int(self.num_warmup)
        old, new = np.asarray(memory.kept_draws), np.array(self.wanted)
        if np.array_equal(old, new):
            return chains
        rows, is_free = np.zeros(new.shape[1], int), old[1] < num_done
        for i in np.flatnonzero(new[1] < num_done):
            is_free = is_free if is_free.any() else old[1] < num_done
            options = np.flatnonzero(is_free)
            distances = np.abs(old[:, options] - new[:, i, None])
            rows[i] = options[np.argmin(distances[0] * num_done + distances[1])]
            new[:, i], is_free[rows[i]] = old[:, rows[i]], False
        paths = trees.index(jax.device_get(memory.kept_paths), rows)
        return chains._replace(memory=memory._replace(kept_paths=paths, kept_draws=new))


def _keep(memory: Memory, walkers: Walker, draw: Int[Array, ""]) -> Path:
    """Stores the paths that are wanted from this draw."""
    chains, draws = memory.kept_draws
    if not len(draws):
        return memory.kept_paths
    is_due, paths = draws == draw, trees.nan_unless(walkers.has_path, walkers.path)
    return lax.cond(
        is_due.any(),
        lambda kept: trees.where(is_due, trees.take(paths, chains), kept),
        lambda kept: kept,
        memory.kept_paths,
    )


def sweep(
    posterior: Posterior, leaps: Leaps, old: Walker, key: PRNGKeyArray
) -> tuple[Walker, Report]:
    """Draws the path given the parameters, and moves the parameters given the path."""
    from blackjax.mcmc import hmc

    path_key, point_key = jax.random.split(key)
    pf: Any = posterior.likelihood.pf
    conditional = functools.partial(renew, pf, has_path=old.has_path)

    def path_terms(model: StateSpaceModel, series: Series, path: Path) -> Float[Array, " time"]:
        return log_terms(pf.filtered_model(model), series, path)

    new = posterior.each(conditional, old.point, old.path, posterior.likelihood.keys(path_key))
    terms = posterior.each(path_terms, old.point, new.path)
    is_sound, has_density = new.is_sound.all(), jnp.isfinite(terms).all()
    is_usable = is_sound & has_density
    path, has_path = trees.where(is_usable, new.path, old.path), is_usable | old.has_path

    def log_density(point: Point) -> Float[Array, ""]:
        # Term by term, a difference keeps the digits that a long sum would lose.
        gains = posterior.each(path_terms, point, path) - jnp.where(is_usable, terms, 0)
        return jnp.sum(gains) + posterior.log_prior(point)

    target = _with_finite_gradient(
        lambda step: log_density(old.point + product(leaps.factor, step))
    )
    start = hmc.init(jnp.zeros_like(old.point), target)
    kernel: Any = hmc.build_kernel()
    end, info = kernel(point_key, start, target, leaps.size, jnp.ones_like(old.point), leaps.number)
    change = info.proposal.logdensity_grad - start.logdensity_grad
    report = Report(
        is_accepted=has_path & info.is_accepted,
        chance_of_acceptance=jnp.asarray(info.acceptance_rate),
        step=info.proposal.position,
        change_of_gradient=trees.nan_unless(has_path & jnp.isfinite(info.energy), change),
        is_new=is_usable & new.is_new,
        has_failed=old.has_path & ~is_sound,
        is_singular=is_sound & ~has_path,
    )
    point = old.point + product(leaps.factor, end.position)
    if posterior.jumps:
        jump = posterior.jumps.propose(point, key)
        gain = log_density(jump.point) - end.logdensity + jump.correction
        is_taken = jnp.isfinite(gain) & (jump.log_coin < gain)
        point = jnp.where(is_taken, jump.point, point)
        report = report._replace(is_accepted=report.is_accepted | (has_path & is_taken))
    return Walker(jnp.where(has_path, point, old.point), path, has_path), report


def _leaps(memory: Memory, key: PRNGKeyArray, is_warm: Bool[Array, ""]) -> Leaps:
    tuned = memory.step_size
    longest = jnp.exp(jnp.where(is_warm, tuned.log_step_size_avg, tuned.log_step_size))
    size = longest * jax.random.uniform(key, minval=_LEAST_SHARE_OF_STEP)
    number = jnp.clip(jnp.round(_DURATION / size), 1, _MAX_LEAPS).astype(np.int32)
    return Leaps(factor=memory.metric.factor, size=size, number=number)


def _with_finite_gradient(fn: Callable[[Point], Array]) -> Callable[[Point], Array]:
    """Any field of force gives an exact move, but a NaN one gives none. `+inf` is a fault too."""

    def mended(point: Point) -> Float[Array, ""]:
        value, gradient = jax.value_and_grad(fn)(autodiff.stop_gradient(point))
        slope = jnp.sum(jnp.where(jnp.isfinite(gradient), gradient, 0) * point)
        return jnp.where(jnp.isfinite(value), value, -jnp.inf) + autodiff.derivative_of(slope)

    return mended


def _dual_averaging() -> tuple[Callable[..., PyTree], ...]:
    from blackjax.adaptation.step_size import dual_averaging_adaptation

    return dual_averaging_adaptation(_TARGET_ACCEPTANCE)
