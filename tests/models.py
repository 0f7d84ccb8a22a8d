"""Small models that several tests share."""

import types

import jax
import jax.numpy as jnp
import numpy as np

import jaxpf
from jaxpf import constraints
from jaxpf import distributions as dist
from tests import exact

YS = np.array([1.0, 2.0, 3.0])
LOG_LIKELIHOOD, GRADIENT = -6.19337, (2.26264, 1.50107, 0.10231)
VALUE_AND_GRADIENT = np.array([LOG_LIKELIHOOD, *GRADIENT])
FILTERED, SMOOTHED = (0.5, 1.17647, 1.86897), (0.77241, 1.47586, 1.86897)


class M(jaxpf.StateSpaceModel):
    a: jax.Array = jaxpf.parameter(default=0.5)
    q: jax.Array = jaxpf.parameter(constraints.positive, default=1.0)
    r: jax.Array = jaxpf.parameter(constraints.positive, default=1.0)

    def initial(self, step):
        return dist.Normal(0.0, 1.0)

    def transition(self, x, step):
        return dist.Normal(self.a * x + (0 if step.input is None else step.input), self.q)

    def observation(self, x, step):
        return dist.Normal(x, self.r)


class SimulatedM(M):
    def transition(self, x, step):
        return dist.Simulator(lambda key: self.a * x + self.q * jax.random.normal(key))


_VARIANTS = {}


def variant(base=M, **methods):
    """A model like `base`, with some methods replaced. The same code gives the same class."""
    identity = base, *((name, *map(id, _parts(x))) for name, x in sorted(methods.items()))
    if identity not in _VARIANTS:
        # What the methods close over is kept alive, so that no other object gets its `id`.
        _VARIANTS[identity] = type("Variant", (base,), methods), list(map(_parts, methods.values()))
    return _VARIANTS[identity][0]()


def _parts(method):
    """The same objects for two runs of one `lambda`, if they close over the same objects."""
    if not isinstance(method, types.FunctionType):
        return [method]
    cells = [cell.cell_contents for cell in method.__closure__ or ()]
    return [method.__code__, *cells, *(method.__defaults__ or ())]


class SecondOrder(M):
    b: jax.Array = jaxpf.parameter(default=0.3)
    state_memory = 2

    def transition(self, x, step):
        return dist.Normal(self.a * step.past_states[0] + self.b * step.past_states[1], self.q)


def second_order(ys, a=0.5, q=1.0, r=1.0, b=0.3):
    matrices = np.array([[a, b], [1, 0]]), np.diag([q**2, 0]), np.array([[1.0, 0]]), r**2
    return exact.smoothed(ys, *matrices, np.diag([1.0, 0]))


PLANE = (
    np.array([[0.8, 0.3], [-0.2, 0.7]]),
    np.array([[0.5, 0.2], [0.2, 0.4]]),
    np.array([[1.0, 0.5], [0.0, 1.0]]),
    np.array([[0.8, 0.3], [0.3, 0.6]]),
    np.eye(2),
)
PLANE_YS = np.array([[0.5, -0.3], [1.2, np.nan], [np.nan, np.nan], [0.1, -1.0], [-0.8, -0.4]])


def plane():
    return jaxpf.models.LinearGaussian(*PLANE[:4], jnp.zeros(2), PLANE[4])


class Bounded(jaxpf.StateSpaceModel):
    """It cannot explain an observation above 2."""

    r: jax.Array = jaxpf.parameter(constraints.positive, default=1.0)

    def initial(self, step):
        return dist.Beta(2.0 * self.r, 2.0)

    def transition(self, x, step):
        return dist.Beta(1 + x, self.r + 1)

    def observation(self, x, step):
        return dist.Uniform(x - 1, x + 1)
