import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxpf._jax.numerics.square_roots import product
from jaxpf._model.particles import LogWeights
from jaxpf.resampling._interface import AbstractTransportResampler


class OptimalTransport(AbstractTransportResampler):
    """Moves the particles by entropy-regularised optimal transport, with no random draw.

    The estimate is then a smooth function of the parameters (Corenflos, Thornton, Deligiannidis and
    Doucet, 2021). At a fixed `epsilon` neither it nor its gradient is consistent, as the cloud
    shrinks. Its mean is kept, however few the iterations. Costs O(N²) in memory, and in time for
    each iteration. The solver is OTT's Sinkhorn, from the extra `transport`.

    Attributes:
        epsilon: the regularisation, for a squared distance in units of the cloud's variance.
        num_iterations: of Sinkhorn's algorithm. A smaller `epsilon` needs more.
    """

    epsilon: float = eqx.field(static=True, default=0.1)
    num_iterations: int = eqx.field(static=True, default=30)

    def __check_init__(self) -> None:
        if not (self.epsilon > 0 and self.num_iterations >= 1):
            raise ValueError("OptimalTransport needs `epsilon` > 0 and `num_iterations` >= 1.")

    def transport(
        self, key: PRNGKeyArray, points: Float[Array, "n d"], log_weights: LogWeights
    ) -> tuple[Float[Array, "n d"], Float[Array, " n"]]:
        try:
            from ott.geometry.pointcloud import PointCloud
        except ImportError as error:
            raise ImportError("OptimalTransport needs OTT: pip install ott-jax") from error

        size, dimension = points.shape
        variance = jnp.var(points, axis=0, keepdims=True)
        scale = jnp.sqrt(dimension * jnp.where(variance > 0, variance, 1))
        weights = jnp.exp(log_weights)
        # Centring each side on its own mean leaves the optimal plan as it is, and starts nearer it.
        means = product(weights[None], points), points.mean(0, keepdims=True)
        old, new = ((points - mean) / scale for mean in means)
        cloud = PointCloud(old, new, epsilon=self.epsilon)
        # A finite floor, since the solver subtracts one log-weight from another.
        source, target = (
            jnp.maximum(log_weights, -60),
            jnp.full(size, -math.log(size), points.dtype),
        )

        @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
        def iterate(potentials: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
            f, g = potentials
            f = cloud.update_potential(f, g, source, axis=1)
            return (f, cloud.update_potential(f, g, target, axis=0)), None

        zeros = jnp.zeros(size, points.dtype)
        (f, g), _ = jax.lax.scan(iterate, (zeros, zeros), length=self.num_iterations)
        plan = _rounded(cloud.transport_from_potentials(f, g), weights)
        return means[0] + size * product(plan.T, points - means[0]), zeros


def _rounded(plan: Float[Array, "n n"], weights: Float[Array, " n"]) -> Float[Array, "n n"]:
    """Makes each particle give exactly its weight, which an unfinished solve does not.

    Those that give too much are cut back, and the others make up the shortfall.
    """
    small = float(jnp.finfo(plan.dtype).eps) / len(plan)
    plan *= jnp.minimum((weights + small) / (plan.sum(axis=1) + small), 1)[:, None]
    spare = jnp.maximum(weights - plan.sum(axis=1), 0) + small * weights
    wanted = jnp.maximum(1 / len(plan) - plan.sum(axis=0), 0)
    return plan + jnp.outer(spare / spare.sum(), wanted)
