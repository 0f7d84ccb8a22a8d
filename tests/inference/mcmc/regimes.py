"""A panel of two hidden Markov chains, and its posterior by quadrature."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

import jaxpf
from jaxpf import constraints
from jaxpf import distributions as dist
from tests import checks, exact

SERIES = [np.array([0.1, 2.2, np.nan, 1.7, 2.5, -0.4]), np.array([-1.4, -0.9, 0.3, 0.2])]
PRIOR = {"stay": dist.Beta(2.0, 2.0), "level": dist.Normal(0.0, 1.0)}


class Regimes(jaxpf.StateSpaceModel):
    stay: jax.Array = jaxpf.parameter(constraints.unit_interval, default=0.5)
    level: jax.Array = jaxpf.parameter(default=0.0)

    def initial(self, step):
        return {"is_on": dist.Bernoulli(0.5)}

    def transition(self, x, step):
        return {"is_on": dist.Bernoulli(jnp.where(x["is_on"] == 1, self.stay, 1 - self.stay))}

    def observation(self, x, step):
        return dist.Normal(self.level * x["is_on"], 1.0)


def sampled_by(verb, model, pf, **options):
    return verb(
        *(model, jaxpf.pad(SERIES), pf),
        key=checks.KEY,
        prior=PRIOR,
        num_samples=6000,
        num_paths=4000,
        batched=True,
        per_dataset="level",
        **options,
    )


def batch_means(*draws):
    return np.stack([np.reshape(x, (40, -1)).mean(axis=1) for x in draws], axis=1)


def assert_exact(result):
    stays, levels = (np.arange(30) + 0.5) / 30, np.linspace(-4.5, 4.5, 31)

    def run(ys, stay, level):
        likelihoods = np.nan_to_num(np.exp(-((ys[:, None] - [0, level]) ** 2) / 2), nan=1)
        moves = np.array([[stay, 1 - stay], [1 - stay, stay]])
        total, _, smoothed = exact.forward(np.full(2, 0.5), moves, likelihoods)
        return total + stats.norm.logpdf(level), level, level**2, smoothed[2, 1]

    grid = np.array([[[run(ys, s, x) for x in levels] for s in stays] for ys in SERIES])
    evidence = special.logsumexp(grid[..., 0], axis=-1).sum(axis=0)
    weights = special.softmax(evidence + stats.beta.logpdf(stays, 2, 2))
    own = np.einsum(
        "s,dsl,dslk->dk", weights, special.softmax(grid[..., 0], axis=-1), grid[..., 1:]
    )

    stay, level, is_on = result.samples.stay, result.samples.level, result.paths.particles["is_on"]
    assert (level.shape, is_on.shape) == ((4, 6000, 2), (2, 6, 4000))
    draws = [x for i in (0, 1) for x in (level[..., i], level[..., i] ** 2, is_on[i, 2])]
    checks.assert_close(
        batch_means(stay, stay**2, *draws),
        [weights @ stays, weights @ stays**2, *own.ravel()],
        [0.006, 0.006, *[0.02, 0.04, 0.015] * 2],
    )
