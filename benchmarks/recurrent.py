"""A variational recurrent network (Chung et al., 2015), and its proposal."""

import equinox as eqx
import jax
import jax.numpy as jnp

import jaxpf
from jaxpf import distributions as dist

MEMORY, LATENT = 48, 8


def moments(output):
    mean, scale = jnp.split(output, 2)
    return mean, jax.nn.softplus(scale) + 0.01


class Recurrent(jaxpf.StateSpaceModel):
    cell: eqx.nn.GRUCell
    prior: eqx.nn.MLP
    decoder: eqx.nn.MLP

    observation_memory = 1

    def __init__(self, size, key):
        keys = jax.random.split(key, 3)
        self.cell = eqx.nn.GRUCell(LATENT + size, MEMORY, key=keys[0])
        self.prior = eqx.nn.MLP(MEMORY, 2 * LATENT, MEMORY, 1, key=keys[1])
        self.decoder = eqx.nn.MLP(LATENT + MEMORY, 2 * size, MEMORY, 1, key=keys[2])

    def initial(self, step):
        return {"h": dist.Delta(jnp.zeros(MEMORY)), "z": dist.Normal(jnp.zeros(LATENT), 1.0)}

    def memory(self, x, y):
        return self.cell(jnp.append(x["z"], jnp.nan_to_num(y)), x["h"])

    def transition(self, x, step):
        h = self.memory(x, step.past_observations[0])
        return {"h": dist.Delta(h), "z": dist.Normal(*moments(self.prior(h)))}

    def observation(self, x, step):
        return dist.Normal(*moments(self.decoder(jnp.append(x["z"], x["h"]))))


class Encoder(jaxpf.proposals.AbstractProposal):
    encoder: eqx.nn.MLP
    head: eqx.nn.MLP

    def __init__(self, size, key):
        keys = jax.random.split(key)
        self.encoder = eqx.nn.MLP(size, MEMORY, MEMORY, 1, key=keys[0])
        self.head = eqx.nn.MLP(2 * MEMORY, 2 * LATENT, MEMORY, 1, key=keys[1])

    def transition(self, model, x, y, step):
        h = model.memory(x, step.past_observations[0])
        return {"z": dist.Normal(*moments(self.head(jnp.append(h, self.encoder(y)))))}
