"""Filters as a user would write them, from public names alone."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy import stats

import jaxpf
from jaxpf import distributions as dist


def log_fits(model, xs, y, step):
    fits = jax.vmap(lambda x: model.observation(x, step).log_prob(jnp.nan_to_num(y)))(xs)
    return jnp.where(jnp.isnan(y), 0, fits)


class Bootstrap(jaxpf.AbstractFilter):
    num_particles: int

    def update(self, model, belief, y, step, key):
        pick_key, key = jax.random.split(key)
        keys, scheme = jax.random.split(key, self.num_particles), jaxpf.resampling.Systematic()
        if belief is None:
            xs = jax.vmap(model.initial(step).sample)(keys)
            ancestors, log_weights = jnp.arange(self.num_particles), 0
        else:
            ancestors = scheme.ancestors(pick_key, jax.lax.stop_gradient(belief.log_weights))
            log_weights = scheme.reweight(belief.log_weights, ancestors)
            move = jax.vmap(lambda x, key: model.transition(x, step).sample(key))
            xs = move(belief.particles[ancestors], keys)
        log_weights += log_fits(model, xs, y, step)
        total = jax.nn.logsumexp(log_weights)
        belief = jaxpf.WeightedSample(xs, log_weights - total)
        return belief, total - jnp.log(self.num_particles), ancestors


class ScalarKalman(jaxpf.AbstractFilter):
    """For `M` alone."""

    is_random = False

    def update(self, model, belief, y, step, key):
        mean, variance = jnp.zeros(()), jnp.ones(())
        if belief is not None:
            mean, variance = model.a * belief.mean(), model.a**2 * belief.variance() + model.q**2
        is_seen, y, total = ~jnp.isnan(y), jnp.nan_to_num(y), variance + model.r**2
        gain = is_seen * variance / total
        law = jaxpf.GaussianLaw(mean + gain * (y - mean), ((1 - gain) * variance).reshape(1, 1))
        return law, is_seen * stats.norm.logpdf(y, mean, jnp.sqrt(total)), None


class Wrapping(jaxpf.AbstractFilter):
    inner: jaxpf.AbstractFilter

    def update(self, model, belief, y, step, key):
        return self.inner.update(model, belief, y, step, key)


class Delegating(jaxpf.AbstractFilter):
    """It has the four methods of a filter, and no `update`."""

    is_random = False

    def log_likelihood(self, *args, **kwargs):
        return jaxpf.KalmanFilter().log_likelihood(*args, **kwargs)

    def run(self, *args, **kwargs):
        return jaxpf.KalmanFilter().run(*args, **kwargs)

    def init(self, *args, **kwargs):
        return jaxpf.KalmanFilter().init(*args, **kwargs)

    def step(self, *args, **kwargs):
        return jaxpf.KalmanFilter().step(*args, **kwargs)


class ByUnit(jaxpf.WeightedSample):
    """Each unit has its own weights, `[..., N, units]`."""

    own_log_weights: jax.Array

    def mean(self):
        return jnp.sum(jnp.exp(self.own_log_weights) * self.particles, axis=-2)


class Blocks(jaxpf.AbstractFilter):
    """Each entry of a vector is resampled alone."""

    num_particles: int

    def update(self, model, belief, y, step, key):
        pick_key, key = jax.random.split(key)
        keys = jax.random.split(key, self.num_particles)
        if belief is None:
            xs = jax.vmap(model.initial(step).sample)(keys)
        else:
            shape = belief.particles.shape
            picks = jax.random.categorical(pick_key, belief.own_log_weights, axis=0, shape=shape)
            parents = jnp.take_along_axis(belief.particles, picks, axis=0)
            xs = jax.vmap(lambda x, key: model.transition(x, step).sample(key))(parents, keys)
        fits = log_fits(model, xs, y, step)
        totals = jax.nn.logsumexp(fits, axis=0)
        belief = ByUnit(xs, jax.nn.log_softmax(fits.sum(axis=1)), fits - totals)
        return belief, jnp.sum(totals - jnp.log(self.num_particles)), None


class _Towards(jaxpf.proposals.AbstractProposal):
    means: jax.Array

    def transition(self, model, x, y, step):
        return dist.Normal((model.a * x + self.means[step.t]) / 2, model.q)


class Piloted(jaxpf.AbstractFilter):
    """It steers the particles by a pilot's smoother, which sees all the data."""

    num_particles: int

    def prepare(self, model, ys, steps, key):
        pilot = jaxpf.smooth(jax.lax.stop_gradient(model), ys, jaxpf.ParticleFilter(50), key=key)
        return jaxpf.ParticleFilter(self.num_particles, proposal=_Towards(pilot.mean()))


def metropolis(key, x, target):
    step_key, coin_key = jax.random.split(key)
    flat, unravel = jax.flatten_util.ravel_pytree(x)
    proposed = unravel(flat + jax.random.normal(step_key, flat.shape))
    log_ratio = target.log_density(proposed) - target.log_density(x)
    is_accepted = jnp.log(jax.random.uniform(coin_key)) < log_ratio
    return jax.tree.map(lambda new, old: jnp.where(is_accepted, new, old), proposed, x)


class Learned(jaxpf.resampling.AbstractSelection):
    net: eqx.nn.MLP

    def log_priorities(self, log_weights, particles):
        return log_weights + 3 * jax.vmap(self.net)(particles)

    def ancestors(self, key, log_priorities, particles):
        order = jnp.argsort(particles)
        return order[jaxpf.resampling.Systematic().ancestors(key, log_priorities[order])]


def net():
    return eqx.nn.MLP("scalar", "scalar", 8, 1, key=jax.random.key(1))
