"""A step of training for two networks, by jaxpf and by a plain filter written by hand.

Both resample systematically when the ESS halves, and drop derivatives there, as `Pathwise(0)` does.
"""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.scipy import special, stats

import jaxpf
from benchmarks import recurrent, timing
from benchmarks.recurrent import moments
from benchmarks.robot import world

DETACHED, OPTIMIZER, BATCH = jaxpf.gradients.Pathwise(0), optax.adam(1e-3), 16


def by_hand(size, start, move, rows, is_real, key):
    """The increments and the weighted particles. `start` and `move` give a state and its weight."""

    def weigh(xs, log_weights):
        increment = jax.nn.logsumexp(log_weights)
        return (xs, log_weights - increment), increment

    def step(cloud, given):
        (xs, log_weights), (row, is_real, key) = cloud, given
        resample_key, move_key = jax.random.split(key)
        points = (jnp.arange(size) + jax.random.uniform(resample_key)) / size
        picks = jnp.searchsorted(jnp.cumsum(jnp.exp(log_weights)), points).clip(max=size - 1)
        is_poor = 1 / jnp.sum(jnp.exp(2 * log_weights)) < size / 2
        xs = jax.tree.map(lambda x: x[jnp.where(is_poor, picks, jnp.arange(size))], xs)
        xs, terms = jax.vmap(move, (0, None, 0))(xs, row, jax.random.split(move_key, size))
        cloud, increment = weigh(
            xs, jnp.where(is_poor, -np.log(size), log_weights) + is_real * terms
        )
        return cloud, (increment, cloud)

    keys = jax.random.split(key, len(is_real))
    first_row = jax.tree.map(lambda x: x[0], rows)
    xs, terms = jax.vmap(start, (None, 0))(first_row, jax.random.split(keys[0], size))
    cloud, first = weigh(xs, terms - np.log(size))
    rest = jax.lax.scan(step, cloud, jax.tree.map(lambda x: x[1:], (rows, is_real, keys)))[1]
    return jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), (first, cloud), rest)


def recurrent_by_jaxpf(trained, ys, key):
    pf = jaxpf.ParticleFilter(8, proposal=trained[1], gradient=DETACHED)
    return -pf.log_likelihood(trained[0], ys, key=key)


def recurrent_by_hand(trained, ys, key):
    (model, proposal), is_real, ys = trained, ~jnp.isnan(ys[:, 0]), jnp.nan_to_num(ys)

    def observed(h, z, y):
        return stats.norm.logpdf(y, *moments(model.decoder(jnp.append(z, h)))).sum()

    def start(row, key):
        h, z = jnp.zeros(recurrent.MEMORY), jax.random.normal(key, (recurrent.LATENT,))
        return {"h": h, "z": z}, observed(h, z, row[0])

    def move(x, row, key):
        h = model.memory(x, row[1])
        mean, scale = moments(proposal.head(jnp.append(h, proposal.encoder(row[0]))))
        z = mean + scale * jax.random.normal(key, mean.shape)
        ratio = stats.norm.logpdf(z, *moments(model.prior(h))) - stats.norm.logpdf(z, mean, scale)
        return {"h": h, "z": z}, ratio.sum() + observed(h, z, row[0])

    return -by_hand(8, start, move, (ys, jnp.roll(ys, 1, axis=0)), is_real, key)[0].sum()


def robot_by_jaxpf(model, drive, key):
    return world.kernel_loss(world.robot_filter(gradient=DETACHED), model, *drive, key)


def robot_by_hand(model, drive, key):
    is_real, (poses, *rows) = ~jnp.isnan(drive[0][:, 0]), jax.tree.map(jnp.nan_to_num, drive)

    def drawn(mean, scales, y, key):
        x = mean + scales * jax.random.normal(key, (3,))
        return x, model.log_potential(x, y, None)

    def start(row, key):
        return drawn(row[1]["start"], world.START_SCALES, row[0], key)

    def move(x, row, key):
        return drawn(world.moved(x, row[1]["odometry"]), jnp.exp(model.log_scales), row[0], key)

    xs, log_weights = by_hand(128, start, move, rows, is_real, key)[1]
    gaps, kappa = xs - poses[:, None], world.BANDWIDTH[2] ** -2
    kernels = stats.norm.logpdf(gaps[..., :2], 0, world.BANDWIDTH[:2]).sum(axis=-1)
    kernels += kappa * (jnp.cos(gaps[..., 2]) - 1) - jnp.log(2 * np.pi * special.i0e(kappa))
    return -jnp.sum(is_real * jax.nn.logsumexp(log_weights + kernels, axis=1))


def sequences(size=16, shortest=20, longest=40):
    rng = np.random.default_rng(0)
    lengths = [longest, *rng.integers(shortest, longest + 1, BATCH - 1)]
    return jaxpf.pad([rng.normal(0, 0.3, (n, size)).cumsum(axis=0) / 2 for n in lengths])


def workloads():
    first, second = jax.random.split(jax.random.key(0))
    networks = recurrent.Recurrent(16, first), recurrent.Encoder(16, second)
    return {
        "VRNN, N = 8": (networks, sequences(), recurrent_by_jaxpf, recurrent_by_hand),
        "robot, N = 128": (
            world.Robot(first),
            world.drives(0, BATCH),
            robot_by_jaxpf,
            robot_by_hand,
        ),
    }


def training_step(loss, trained, batch):
    """A function of a seed, which gives the loss, its gradient, and what Adam makes of that."""

    def mean_loss(trained, batch, key):
        return jax.vmap(functools.partial(loss, trained))(
            batch, jax.random.split(key, BATCH)
        ).mean()

    @eqx.filter_jit
    def update(trained, state, batch, key):
        value, grads = eqx.filter_value_and_grad(mean_loss)(trained, batch, key)
        updates, state = OPTIMIZER.update(grads, state)
        return value, grads, eqx.apply_updates(trained, updates), state

    state = OPTIMIZER.init(eqx.filter(trained, eqx.is_inexact_array))
    return lambda seed=0: update(trained, state, batch, jax.random.key(seed))


def check_agreement(name, calls, num_keys=60):
    """The mean losses must agree, and so must the mean gradients, array by array."""

    def sizes(call):
        found = [jax.tree.leaves(call(seed)[:2]) for seed in range(num_keys)]
        return [np.stack(leaves) for leaves in zip(*found, strict=True)]

    for ours, theirs in zip(*map(sizes, calls), strict=True):
        gap = np.sum((ours.mean(axis=0) - theirs.mean(axis=0)) ** 2)
        if not gap <= 16 * np.sum(ours.var(axis=0) + theirs.var(axis=0)) / num_keys + 1e-9:
            raise SystemExit(f"{name}: jaxpf and the filter by hand disagree.")


def race(name, trained, batch, *losses):
    firsts = []
    for _ in range(3):
        jax.clear_caches()
        calls = [training_step(loss, trained, batch) for loss in losses]
        firsts.append(list(map(timing.seconds, calls)))
    check_agreement(name, calls)
    steps, firsts = (
        list(timing.alternate(dict(enumerate(calls)), 41).values()),
        np.median(firsts, 0),
    )
    return [
        name,
        *(f"{1e3 * x:.0f}" for x in steps),
        f"**{steps[0] / steps[1]:.2f}**",
        *(f"{x:.1f}" for x in firsts),
        f"**{firsts[0] / firsts[1]:.2f}**",
    ]


def report():
    rows = [race(name, *workload) for name, workload in workloads().items()]
    header = ["", "a step, ms", "by hand", "ratio", "the first call, s", "by hand", "ratio"]
    timing.publish("learning.md", "race of learned filters", timing.table(header, rows))


if __name__ == "__main__":
    report()
