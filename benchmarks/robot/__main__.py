"""Trains the robot's filter with each gradient, from the same starts and on the same drives."""

import functools
import time

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

from benchmarks import timing
from benchmarks.robot import world
from jaxpf import gradients, resampling

SIZE, BATCH, NUM_UPDATES, NUM_SEEDS, NUM_DRIVES = 64, 8, 200, 4, 400
OPTIONS = {
    "the default": {},
    "detached: `Pathwise(0)`": {"gradient": gradients.Pathwise(0)},
    "`Soft()`": {"resampler": resampling.Soft()},
    "`Kernel()`": {"resampler": resampling.Kernel()},
    "`OptimalTransport(0.3, 10)`": {"resampler": resampling.OptimalTransport(0.3, 10)},
}
OPTIMIZER = optax.chain(
    optax.clip_by_global_norm(10.0), optax.adam(optax.cosine_decay_schedule(0.03, NUM_UPDATES))
)


def mean_loss(model, pf, drives, key):
    keys = jax.random.split(key, len(drives[0]))
    losses = jax.vmap(functools.partial(world.kernel_loss, pf, model))(*drives, keys)
    return losses.sum() / jnp.isfinite(drives[0][..., 0]).sum()


@eqx.filter_jit
def update(model, state, pf, drives, key):
    pick_key, key = jax.random.split(key)
    picks = jax.random.choice(pick_key, NUM_DRIVES, (BATCH,), replace=False)
    grads = eqx.filter_grad(mean_loss)(model, pf, jax.tree.map(lambda x: x[picks], drives), key)
    updates, state = OPTIMIZER.update(grads, state)
    return eqx.apply_updates(model, updates), state


@eqx.filter_jit
def scores(model, pf, drives, key):
    """The root mean squared error of the position, and the loss."""

    def squares(poses, readings, inputs, key):
        mean = pf.run(model, readings, key=key, inputs=inputs).mean()
        return jnp.sum((mean - poses)[:, :2] ** 2, axis=1)

    errors = jax.vmap(squares)(*drives, jax.random.split(key, NUM_DRIVES))
    return jnp.sqrt(jnp.nanmean(errors)), mean_loss(model, pf, drives, key)


def trial(pf, training, held_out, seed):
    start_key, test_key, *keys = jax.random.split(jax.random.key(seed), NUM_UPDATES + 2)
    model, times = world.Robot(start_key), []
    state = OPTIMIZER.init(eqx.filter(model, eqx.is_inexact_array))
    for key in keys:
        began = time.perf_counter()
        model, state = jax.block_until_ready(update(model, state, pf, training, key))
        times.append(time.perf_counter() - began)
    return *scores(model, pf, held_out, test_key), 1e3 * np.median(times)


if __name__ == "__main__":
    data, rows = jax.device_put([world.drives(seed, NUM_DRIVES) for seed in (1, 2)]), []
    for name, options in OPTIONS.items():
        pf = world.robot_filter(SIZE, **options)
        found = np.array([trial(pf, *data, seed) for seed in range(NUM_SEEDS)])
        means, errors = found.mean(axis=0), found.std(axis=0, ddof=1) / NUM_SEEDS**0.5
        cells = [f"{means[i]:.2f} ± {errors[i]:.2f}" for i in (0, 1)]
        rows.append([name, *cells, f"{means[2]:.0f}"])
        print(rows[-1], flush=True)
    header = ["gradient", "held-out error, m", "held-out loss", "a step, ms"]
    timing.publish("learning.md", "robot", timing.table(header, rows))
