"""A robot drives through four rooms, with noisy odometry and a ring of range sensors."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxpf
from jaxpf import distributions as dist

# Each wall runs from its first corner to its second, in metres.
WALLS = np.array(
    [
        *([(0, 0), (12, 0)], [(12, 0), (12, 8)], [(12, 8), (0, 8)], [(0, 8), (0, 0)]),
        *([(4, 0), (4, 2.5)], [(4, 4.5), (4, 8)], [(8, 0), (8, 5.5)], [(8, 3), (10, 3)]),
    ],
    np.float32,
)
CORNERS, ALONG = WALLS[:, 0], WALLS[:, 1] - WALLS[:, 0]
BEAMS = np.linspace(0, 2 * np.pi, 5, endpoint=False, dtype=np.float32)
START_SCALES, MOTION_SCALES = np.float32([1.0, 1.0, 0.3]), np.float32([0.1, 0.1, 0.08])
RANGE_SCALE, SHARE_OF_ECHOES, FARTHEST = 0.2, 0.2, 8.0
BANDWIDTH, ANGLES = np.float32([0.25, 0.25, 0.25]), np.array([False, False, True])


def moved(pose, odometry, xp=jnp):
    """The heading runs on, and is never wrapped."""
    heading = pose[2] + odometry[1]
    return pose + xp.stack(
        [odometry[0] * xp.cos(heading), odometry[0] * xp.sin(heading), odometry[1]]
    )


def ranges(pose):
    def cross(a, b):
        return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]

    rays = np.stack([np.cos(pose[2] + BEAMS), np.sin(pose[2] + BEAMS)], axis=-1)[:, None]
    far, along = (cross(CORNERS - pose[:2], x) / cross(rays, ALONG) for x in (ALONG, rays))
    return np.where((far > 0) & (along >= 0) & (along <= 1), far, FARTHEST).min(axis=1)


def drive(rng, length):
    """The poses, the readings and the inputs. A fifth of the readings are echoes, of any length."""
    pose = rng.uniform([1, 1, -np.pi], [11, 7, np.pi])
    start, rows = rng.normal(pose, START_SCALES), []
    for t in range(length):
        odometry = np.array([0.5, rng.normal(0, 0.3)] if ranges(pose)[0] > 1.5 else [0.0, 0.9])
        pose = rng.normal(moved(pose, odometry, np), MOTION_SCALES) if t else pose
        echoes = rng.uniform(0, FARTHEST, len(BEAMS))
        is_echo = rng.random(len(BEAMS)) < SHARE_OF_ECHOES
        rows.append(
            (pose, np.where(is_echo, echoes, rng.normal(ranges(pose), RANGE_SCALE)), odometry)
        )
    poses, readings, odometry = (np.array(x, np.float32) for x in zip(*rows, strict=True))
    return poses, readings, {"odometry": odometry, "start": np.tile(np.float32(start), (length, 1))}


def drives(seed, count, shortest=15, longest=30):
    """A padded batch of drives of unequal length."""
    rng = np.random.default_rng(seed)
    lengths = [longest, *rng.integers(shortest, longest + 1, count - 1)]
    poses, readings, inputs = zip(*(drive(rng, n) for n in lengths), strict=True)
    return jaxpf.pad(poses), *jaxpf.pad(readings, inputs=inputs)


def clearance(x, y):
    """The distance to the nearest wall, each of which runs along an axis."""
    squares = (
        (x - jnp.clip(x, *sorted(wall[:, 0]))) ** 2 + (y - jnp.clip(y, *sorted(wall[:, 1]))) ** 2
        for wall in WALLS
    )
    return jnp.sqrt(functools.reduce(jnp.minimum, squares) + 1e-4)


class Robot(jaxpf.StateSpaceModel):
    """It knows the map, and learns its motion's noise and what a reading says of a pose."""

    log_scales: jax.Array
    sensor: eqx.nn.MLP

    def __init__(self, key):
        self.log_scales = jnp.log(jnp.full(3, 0.3))
        self.sensor = eqx.nn.MLP(2 * len(BEAMS), "scalar", 32, 2, jax.nn.tanh, key=key)

    def initial(self, step):
        return dist.Normal(step.input["start"], START_SCALES)

    def transition(self, x, step):
        return dist.Normal(moved(x, step.input["odometry"]), jnp.exp(self.log_scales))

    def observation(self, x, step):
        raise NotImplementedError("The filter weights by `log_potential`.")

    def log_potential(self, x, y, step):
        """A network sees each reading, and how far from a wall it would end."""
        ahead, aside = y * np.cos(BEAMS), y * np.sin(BEAMS)
        cos, sin = jnp.cos(x[2]), jnp.sin(x[2])
        ends = x[0] + cos * ahead - sin * aside, x[1] + sin * ahead + cos * aside
        return 3 * self.sensor(jnp.concatenate([clearance(*ends), y / FARTHEST]))


def robot_filter(size=128, **options):
    return jaxpf.ParticleFilter(size, log_potential=Robot.log_potential, **options)


def kernel_loss(pf, model, poses, readings, inputs, key):
    """Of one drive, summed over its steps. Padding adds nothing."""
    result = pf.run(model, readings, key=key, inputs=inputs)
    return -result.kernel_log_density(poses, BANDWIDTH, angles=ANGLES).sum()
