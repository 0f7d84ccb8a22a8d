"""The joint density of one state path and the data, with all the steps worked out at once."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as nd
from jaxtyping import Array, Float, PyTree

from jaxpf._jax import trees
from jaxpf._jax.programs import jaxprs
from jaxpf._jax.random import prng
from jaxpf._model import conditionals, parameters
from jaxpf._model.particles import Particle
from jaxpf._model.series import Series, last_observed
from jaxpf._model.state_space import State, StateSpaceModel, all_steps, blank_memory, first_step
from jaxpf.distributions._reading import density
from jaxpf.distributions._reading.factorised import Law, inspect, total
from jaxpf.distributions._reading.kinds import Distribution, core, has_density
from jaxpf.smoothing._densities import part_without_density

Path = State
"""With a leading axis of time."""


def check_densities(model: StateSpaceModel, series: Series, names: tuple[str, ...]) -> None:
    """Raises unless the parameters that are named have a density, given a path."""
    step = first_step(model, series)
    if label := part_without_density(model, step):
        raise ValueError(
            f"particle_gibbs needs a transition density, and {label} has none. Use pmmh, which "
            "needs none."
        )
    floats, rest = eqx.partition(model, eqx.is_inexact_array)

    def simulated(law: Law) -> dict[str, Distribution]:
        pairs = zip(law.labels, law.parts, strict=True)
        return {label: p for label, p in pairs if not (has_density(p) or _is_certain(p))}

    def draws(floats: PyTree) -> PyTree:
        law = conditionals.prior(eqx.combine(floats, rest), None, step)
        return [part.sample(prng.any_key()) for part in simulated(law).values()]

    if not (labels := list(inspect(lambda: conditionals.prior(model, None, step), simulated))):
        return
    is_read = jax.tree.leaves(jaxprs.is_read(draws, floats))
    for (d, _), reads in zip(parameters.declared(model), is_read, strict=True):
        if reads and d.name in names:
            raise ValueError(
                f"particle_gibbs cannot sample {d.name!r}, because {' or '.join(labels)} reads it "
                "and has no density. Give that a distribution, or use pmmh."
            )


def particles_along(model: StateSpaceModel, series: Series, path: Path) -> Particle:
    """Each state with its past. A start that is a `Delta` follows the model's parameters."""
    law = conditionals.prior(model, None, first_step(model, series))
    if any(map(_is_certain, law.parts)):
        pairs = zip(law.parts, law.split(trees.index(path, 0)), strict=True)
        first = [
            jnp.asarray(p.sample(prng.any_key()), x.dtype) if _is_certain(p) else x
            for p, x in pairs
        ]
        path = trees.put(path, 0, law.join(first))
    if not (memory := model.state_memory):
        return Particle(path, None)
    blank = blank_memory(trees.index(path, 0), memory)
    padded = jax.tree.map(lambda *both: jnp.concatenate(both), blank, path)
    when = memory + np.arange(trees.length(path))[:, None] - np.arange(1, memory + 1)[None]
    return Particle(path, trees.index(padded, when))


def log_terms(model: StateSpaceModel, series: Series, path: Path) -> Float[Array, " time"]:
    """What each step adds to the log-density. Those after the last observation add nothing."""
    particles, steps = particles_along(model, series, path), all_steps(model, series)
    first, y, step = trees.index((particles, series.ys, steps), 0)
    law = conditionals.prior(model, None, step)
    pairs = zip(law.parts, law.split(first.state), strict=True)
    start = total([density.log_density(part, x) for part, x in pairs if has_density(part)])
    start += conditionals.log_likelihoods(model, trees.index(first, None), y, step)[0]
    if trees.length(series) == 1:
        return start[None]

    # Padding may hold anything, and a zero cotangent times NaN is NaN. So a real step stands in.
    is_seen = jnp.arange(1, trees.length(series)) <= last_observed(series.ys)
    later = trees.index((particles.state, series.ys, steps), slice(1, None))
    rows = trees.index(particles, slice(-1)), *later
    rows = trees.where(is_seen, rows, trees.index(rows, slice(1)))
    _, terms = jax.vmap(functools.partial(conditionals.extend_path, model))(*rows)
    return trees.prepend(start, jnp.where(is_seen, terms, 0))


def _is_certain(part: Distribution) -> bool:
    return isinstance(core(part), nd.Delta)
