"""What a step shows about the model, as read from a few of its particles.

No derivative's value is known until the backward pass, so every choice rests on these. They bear on
a vanishing share of the particles' own draws, and so leave the gradient consistent.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from jaxpf._jax import trees
from jaxpf._jax.derivatives import autodiff
from jaxpf._jax.vectorise import columns
from jaxpf._model import conditionals
from jaxpf._model.particles import LogWeights, Parents, Particle
from jaxpf._model.series import is_missing
from jaxpf._model.state_space import State, StateSpaceModel
from jaxpf._model.tick import Tick
from jaxpf.distributions._reading import gaussian, location_scale

_NUM_READ = 32
_STEPS_IN_MEAN = 50
# A path starts to be followed below the first cost, and stops above the second. Paths and densities
# break even near the second. The gap makes changes rare, since each one adds variance.
_COST_TO_FOLLOW, _COST_TO_HOLD = 0.04, 0.2
# A state that does not contract is taken to remember a shift for at least this many steps.
_LONGEST_MEMORY = 1000.0
# A path is followed well before its noise rounds away, as only a few particles are read.
_MARGIN_OF_ROUNDING = 32.0


class Sample(NamedTuple):
    """Evenly spaced particles, with their normalised weights before and after the observation."""

    parents: Particle
    states: State
    prior: Float[Array, " few"]
    posterior: Float[Array, " few"]

    @classmethod
    def of(cls, parents: Parents, moved: tuple[Particle, LogWeights]) -> "Sample":
        spaced = slice(None, None, -(-len(moved[1]) // _NUM_READ))
        everything = parents.particles, moved[0].state, parents.log_weights, moved[1]
        before, after, *log_weights = trees.index(autodiff.stop_gradient(everything), spaced)
        return cls(*columns.joined((before, after)), *jax.nn.softmax(jnp.stack(log_weights)))

    def degeneracy(self) -> Float[Array, ""]:
        """How much the observation told: `log(N / ESS)` of this step's weights alone."""
        found = jnp.log(jnp.sum(jnp.where(self.prior > 0, self.posterior**2 / self.prior, 0)))
        return jnp.where(jnp.isnan(found), jnp.log(float(_NUM_READ)), jnp.maximum(found, 0))

    def has_constant(self) -> Bool[Array, ""]:
        """Whether some entry of the state differs among the particles, and moved in none."""
        old, new = map(trees.as_rows, (self.parents.state, self.states))
        return jnp.any(jnp.all(old == new, axis=1) & jnp.any(new != new[:, :1], axis=1))

    def mean(self, x: Float[Array, "few *shape"]) -> Float[Array, "*shape"]:
        terms = trees.align(self.prior, x) * x
        return jnp.sum(trees.where(self.prior > 0, terms, jnp.zeros_like(terms)), axis=0)

    def variance(self, x: Float[Array, "few *shape"]) -> Float[Array, "*shape"]:
        return self.mean((x - self.mean(x)[None]) ** 2)


class Noise(NamedTuple):
    """Running means for each entry of one part of the state, and what they lead to."""

    growth: Float[Array, "*shape"]
    """The factor by which the transition, without its noise, changes the particles' variance."""
    sharpness: Float[Array, "*shape"]
    """The noise's variance, times the information that one observation holds about the entry."""
    is_followed: Bool[Array, "*shape"]
    is_zero: Bool[Array, ""]

    @classmethod
    def blank(cls, shape: tuple[int, ...]) -> "Noise":
        zeros = jnp.zeros(shape, float)
        return cls(zeros, zeros, jnp.ones(shape, bool), jnp.array(False))


def running_mean(mean: PyTree, new: PyTree, count: Int[Array, ""]) -> PyTree:
    weight = 1 / jnp.clip(count, 1, _STEPS_IN_MEAN).astype(float)
    return jax.tree.map(lambda old, x: old + weight * (x.astype(float) - old), mean, new)


def read_noise(
    noises: dict[int, Noise],
    model: StateSpaceModel,
    tick: Tick,
    sample: Sample,
    may_follow: Bool[ArrayLike, ""],
    count: Int[Array, ""],
) -> dict[int, Noise]:
    """The same parts of the transition, with the statistics of their step number `count`."""
    model, step = autodiff.stop_gradient((model, tick.step))
    is_blank = is_missing(tick.y)
    degeneracy = jnp.where(is_blank, 0, sample.degeneracy())
    joint = set()

    def one(parent: Particle, state: State) -> dict[int, tuple[Array, ...]]:
        law = conditionals.prior(model, parent, step)
        old, new = law.split(parent.state), law.split(state)
        joint.update(i for i in noises if location_scale.is_joint(law.parts[i]))
        return {
            i: (old[i], new[i], location_scale.noise_size(law.parts[i], new[i])) for i in noises
        }

    def updated(i: int, old: Array, new: Array, size: Array) -> Noise:
        before, after, added = sample.variance(old), sample.variance(new), sample.mean(size**2)
        growth = jnp.where(before > 0, jnp.clip((after - added) / before, 0, 2), 1)
        sharpness = jnp.where(added > 0, degeneracy * added / jnp.maximum(after, added), 0)
        growth, sharpness = running_mean(noises[i][:2], (growth, sharpness), count)
        # A shift of the mean adds up along the path for as many steps as the state remembers it.
        longest = jnp.maximum(step.t.astype(float), _LONGEST_MEMORY)
        memory = 1 / jnp.maximum(1 - jnp.sqrt(growth), 1 / longest)
        limit = jnp.where(noises[i].is_followed, _COST_TO_HOLD, _COST_TO_FOLLOW)
        # A missing observation changes no choice, and none is made before the first.
        stays = noises[i].is_followed & (sharpness > 0)
        is_followed = jnp.where(is_blank, stays, memory**1.5 * sharpness < limit)
        is_lost = gaussian.is_lost(size, new, _MARGIN_OF_ROUNDING).any(axis=0)
        if i in joint:
            is_followed = is_followed.all(-1, keepdims=True) | is_lost.any(-1, keepdims=True)
        is_followed = (is_followed | is_lost) & may_follow
        return Noise(growth, sharpness, is_followed, jnp.any(added == 0))

    found = autodiff.stop_gradient(jax.vmap(one)(sample.parents, sample.states))
    return {i: updated(i, *columns) for i, columns in found.items()}
