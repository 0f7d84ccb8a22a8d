"""Trains a model with its proposal, by the variational bound and by `Wake`."""

import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxpf
from benchmarks import timing
from jaxpf import distributions as dist

SIZE, LENGTH, BATCH, NUM_UPDATES, NUM_SEEDS = 4, 25, 8, 2000, 5
ESTIMATORS = {"`Pathwise(0)`": jaxpf.gradients.Pathwise(0), "`Wake()`": jaxpf.gradients.Wake()}


class Linear(jaxpf.StateSpaceModel):
    matrix: jax.Array = jaxpf.parameter()
    log_scales: jax.Array = jaxpf.parameter()

    def initial(self, step):
        return dist.Normal(jnp.zeros(SIZE), 1.0)

    def transition(self, x, step):
        return dist.Normal(self.matrix @ x, jnp.exp(self.log_scales[0]))

    def observation(self, x, step):
        return dist.Normal(x, jnp.exp(self.log_scales[1]))


class Guide(jaxpf.proposals.AbstractProposal):
    matrices: jax.Array = jaxpf.parameter()
    log_scales: jax.Array = jaxpf.parameter()

    def initial(self, model, y, step):
        return dist.Normal(self.matrices[0] @ y, jnp.exp(self.log_scales[0]))

    def transition(self, model, x, y, step):
        mean = self.matrices[1] @ x + self.matrices[2] @ y
        return dist.Normal(mean, jnp.exp(self.log_scales[1]))


TRUTH = Linear(0.8 * np.eye(SIZE) + 0.15 * np.eye(SIZE, k=1), np.log([0.5, 0.7]))


def series(key, count):
    keys = jax.random.split(key, count)
    return jax.vmap(lambda key: jaxpf.simulate(TRUTH, LENGTH, key=key)[1])(keys)


def mean_estimate(pf, model, ys, key):
    each = jax.vmap(lambda ys, key: pf.log_likelihood(model, ys, key=key))
    return each(ys, jax.random.split(key, len(ys))).mean()


@eqx.filter_jit
def shortfalls(size, estimator, key):
    """Of the trained model's exact log-likelihood, and of its filter's estimate."""

    def bound(trained, ys, key):
        pf = jaxpf.ParticleFilter(size, proposal=trained[1], gradient=estimator)
        return mean_estimate(pf, trained[0], ys, key)

    def update(carry, keys):
        grads = jax.grad(lambda trained: -bound(trained, series(keys[0], BATCH), keys[1]))(carry[0])
        updates, state = optimizer.update(grads, carry[1])
        return (optax.apply_updates(carry[0], updates), state), None

    optimizer = optax.adam(optax.cosine_decay_schedule(0.02, NUM_UPDATES))
    start = (
        Linear(jnp.zeros((SIZE, SIZE)), jnp.zeros(2)),
        Guide(jnp.zeros((3, SIZE, SIZE)), jnp.zeros(2)),
    )
    keys = jax.random.split(key, (NUM_UPDATES + 1, 2))
    (trained, _), _ = jax.lax.scan(update, (start, optimizer.init(start)), keys[1:])
    ys, key = series(keys[0, 0], 1000), keys[0, 1]
    most, own = (mean_estimate(jaxpf.KalmanFilter(), m, ys, key) for m in (TRUTH, trained[0]))
    return most - jnp.stack([own, bound(trained, ys, key)])


if __name__ == "__main__":
    rows = []
    for size, name in itertools.product((4, 32), ESTIMATORS):
        keys = jax.random.split(jax.random.key(0), NUM_SEEDS)
        found = np.array([shortfalls(size, ESTIMATORS[name], key) for key in keys])
        pairs = zip(found.mean(axis=0), found.std(axis=0, ddof=1) / NUM_SEEDS**0.5, strict=True)
        rows.append([size, name, *(f"{mean:.2f} ± {error:.2f}" for mean, error in pairs)])
    header = ["N", "`gradient=`", "the learned model, exactly", "its filter's estimate"]
    timing.publish("learning.md", "learning", timing.table(header, rows))
