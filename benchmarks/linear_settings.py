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


class AsSimulator(Autoregression):
    def transition(self, x, step):
        return dist.Simulator(lambda key: self.a * x + self.q * jax.random.normal(key))


class WithDelta(Autoregression):
    def initial(self, step):
        return {"x": dist.Normal(0.0, 1.0), "last": dist.Delta(0.0)}

    def transition(self, x, step):
        return {"x": dist.Normal(self.a * x["x"], self.q), "last": dist.Delta(x["x"])}

    def observation(self, x, step):
        return dist.Normal(x["x"], self.r)


class WithMemory(Autoregression):
    state_memory = 1

    def transition(self, x, step):
        return dist.Normal(self.a * step.past_states[0], self.q)


class WithConstant(Autoregression):
    """It is seen on top of a level, which is drawn once, at the start."""

    def initial(self, step):
        return {"x": dist.Normal(0.0, 1.0), "level": dist.Normal(0.0, self.q)}

    def transition(self, x, step):
        return {"x": dist.Normal(self.a * x["x"], self.q), "level": dist.Delta(x["level"])}

    def observation(self, x, step):
        return dist.Normal(x["x"] + x["level"], self.r)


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
