"""The linear Gaussian models on which gradients are compared, in (a, log q, log r)."""

import equinox as eqx
import jax
import jax.numpy as jnp

import jaxpf
from jaxpf import constraints
from jaxpf import distributions as dist


class Autoregression(jaxpf.StateSpaceModel):
    a: jax.Array = jaxpf.parameter()
    q: jax.Array = jaxpf.parameter(constraints.positive)
    r: jax.Array = jaxpf.parameter(constraints.positive)
    shape: tuple = eqx.field(static=True, default=())

    def initial(self, step):
        return dist.Normal(jnp.zeros(self.shape), 1.0)

    def transition(self, x, step):
        return dist.Normal(self.a * x, self.q)

    def observation(self, x, step):
        return dist.Normal(x, self.r)


SETTINGS = {
    "(0.9, 0.5, 1)": Autoregression(0.9, 0.5, 1.0),
    "(0.98, 0.15, 1)": Autoregression(0.98, 0.15, 1.0),
    "(0.9, 0.02, 1)": Autoregression(0.9, 0.02, 1.0),
    "(0.9, 0.5, 1) in 5-D": Autoregression(0.9, 0.5, 1.0, (5,)),
}


@eqx.filter_jit
def gradient(pf, model, ys, key):
    found = jax.grad(pf.log_likelihood)(model, ys, key=key)
    return jnp.stack([found.a, found.q * model.q, found.r * model.r])
