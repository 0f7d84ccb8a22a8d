"""Independent draws from a fitted mixture of normal laws, which carry members between modes.

A narrow mode has little mass at a low power, and so few members. Without these moves, the luck of
that small count would stay in its weight to the end.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, PRNGKeyArray

from jaxpf._jax import trees
from jaxpf._jax.random import prng
from jaxpf._model.linear_gaussian import product
from jaxpf.inference._shared import population_moves
from jaxpf.inference._shared.population import Members, Points
from jaxpf.inference._shared.population_moves import Moves
from jaxpf.proposals._importance.interface import Point

_NUM_COMPONENTS = 8
_NUM_ITERATIONS = 8
# With fewer members for each component and dimension, the draws are hardly ever accepted.
_MEMBERS_NEEDED = 10
# In units of the population's variance. It keeps a component of a single point usable.
_MIN_VARIANCE = 1e-6


class Mixture(NamedTuple):
    log_shares: Float[Array, " components"]
    means: Float[Array, "components d"]
    roots: Float[Array, "components d d"]
    inverse_roots: Float[Array, "components d d"]

    def log_terms(self, points: Points) -> Float[Array, "components n"]:
        def one(log_share: Array, mean: Point, root: Array, inverse: Array) -> Array:
            white = product(inverse, (points - mean[None]).T)
            return log_share - jnp.sum(jnp.log(jnp.diagonal(root))) - jnp.sum(white**2, axis=0) / 2

        return jax.vmap(one)(*self)

    def draw(self, key: PRNGKeyArray) -> Point:
        pick_key, key = jax.random.split(key)
        _, mean, root, _ = trees.index(self, jax.random.categorical(pick_key, self.log_shares))
        return mean + product(root, jax.random.normal(key, mean.shape, float))


def can_fit(points: Points) -> bool:
    return len(points) >= _MEMBERS_NEEDED * _NUM_COMPONENTS * points.shape[1]


def fit_halves(points: Points) -> Mixture:
    """For each half of the population, a mixture that is fitted to the other, as a `Shape` is."""
    middle = len(points) // 2
    # In turn, here and for the components: batches of LAPACK calls can stall a CPU's threads.
    return lax.map(_fit, jnp.stack([points[-middle:], points[:middle]]))


def move(
    evaluate: Callable[[Point], Members], moves: Moves, mixtures: Mixture, stream: int
) -> Moves:
    old = moves.members
    half = population_moves.halves(len(old.points))

    def one(half: Array, key: PRNGKeyArray) -> tuple[Point, Float[Array, ""]]:
        coin_key, key = jax.random.split(key)
        both = jax.vmap(lambda mixture: mixture.draw(key))(mixtures)
        return both[half], jnp.log1p(-jax.random.uniform(coin_key, (), float))

    points, log_coins = jax.vmap(one)(half, prng.particle_keys(moves.stream(stream), len(half)))
    terms = jax.vmap(Mixture.log_terms, (0, None))(mixtures, jnp.concatenate([old.points, points]))
    at_old, at_new = jnp.split(jax.nn.logsumexp(terms, axis=1), 2, axis=1)
    new = jax.vmap(evaluate)(points)
    log_ratio = new.log_density(moves.power) - old.log_density(moves.power)
    is_accepted = log_coins < log_ratio + jnp.where(half == 0, *(at_old - at_new))
    return population_moves.moved_to(moves, trees.where(is_accepted, new, old))


def _fit(points: Points) -> Mixture:
    """By expectation and maximisation, from clusters around points that lie far apart."""
    variances, dimension = jnp.var(points, axis=0), points.shape[1]

    def cluster(nearest: Float[Array, " n"], _: None) -> tuple[Array, Array]:
        distances = jnp.sum((points - points[jnp.argmax(nearest)][None]) ** 2 / variances[None], 1)
        return jnp.minimum(nearest, distances), distances

    def component(shares: Float[Array, " n"]) -> Mixture:
        # An empty component keeps a trace of every point, and so stays defined.
        shares += 1e-9
        count = jnp.sum(shares)
        mean = product(shares, points) / count
        offsets = points - mean[None]
        covariance = product(offsets.T * shares[None], offsets) / count
        # The fewer its points, the wider and the rounder it is made.
        extra = dimension / jnp.maximum(count, 1) * jnp.diagonal(covariance)
        root = jnp.linalg.cholesky(covariance + jnp.diag(extra + _MIN_VARIANCE * variances))
        inverse = solve_triangular(root, jnp.eye(dimension, dtype=float), lower=True)
        return Mixture(log_shares=jnp.log(count), means=mean, roots=root, inverse_roots=inverse)

    def improve(shares: Array, _: None) -> tuple[Array, Mixture]:
        mixture = lax.map(component, shares)
        return jax.nn.softmax(mixture.log_terms(points), axis=0), mixture

    _, distances = lax.scan(cluster, jnp.full(len(points), jnp.inf, float), length=_NUM_COMPONENTS)
    shares = jax.nn.one_hot(distances.argmin(axis=0), _NUM_COMPONENTS, dtype=float, axis=0)
    mixture = trees.index(lax.scan(improve, shares, length=_NUM_ITERATIONS)[1], -1)
    # Small modes are proposed more often than their size asks, since they matter most.
    return mixture._replace(log_shares=mixture.log_shares / 2)
