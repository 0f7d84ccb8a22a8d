"""The bias of `rsample`'s gradient, against the exact score, by the size of the counts."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxpf
from benchmarks import timing
from jaxpf import distributions as dist

LENGTH, NUM_PARTICLES, NUM_KEYS = 20, 10_000, 100


class Population(jaxpf.StateSpaceModel):
    """Survivors and arrivals, about `size` in all, counted with a normal error."""

    survival: jax.Array = jaxpf.parameter()
    arrivals: jax.Array = jaxpf.parameter()
    size: int = eqx.field(static=True)
    error: float = eqx.field(static=True)
    method: str = eqx.field(static=True)

    def initial(self, step):
        return self.transition(float(self.size), step)

    def transition(self, x, step):
        def simulate(key):
            laws = dist.Binomial(x, self.survival), dist.Poisson(self.arrivals * self.size)
            pairs = zip(laws, jax.random.split(key), strict=True)
            return sum(getattr(law, self.method)(key).astype(float) for law, key in pairs)

        return dist.Simulator(simulate)

    def observation(self, x, step):
        return dist.Normal(x, self.error)


def exact_log_likelihood(ys, size, error, survival, arrivals):
    counts = np.arange(int(size + 8 * size**0.5 + 10))
    survivors = stats.binom.pmf(counts[None], counts[:, None], survival)
    moves = survivors @ stats.poisson.pmf(counts[None] - counts[:, None], arrivals * size)
    belief, total = (counts == size).astype(float), 0.0
    for y in ys:
        belief = belief @ moves * stats.norm.pdf(y, counts, error)
        total, belief = total + np.log(belief.sum()), belief / belief.sum()
    return total


def cells(size, error):
    _, ys = jaxpf.simulate(
        Population(0.5, 0.5, size, error, "sample"), LENGTH, key=jax.random.key(1)
    )
    step = 0.01 * error / size
    value = {
        (i, j): exact_log_likelihood(
            np.asarray(ys, float), size, error, 0.5 + i * step, 0.5 + j * step
        )
        for i, j in ((0, 0), (1, 0), (-1, 0), (0, 1), (0, -1))
    }
    ends = np.array([[value[1, 0], value[0, 1]], [value[-1, 0], value[0, -1]]])
    score, information = (ends[0] - ends[1]) / (2 * step), (2 * value[0, 0] - ends.sum(0)) / step**2

    def errors(method):
        model, pf = Population(0.5, 0.5, size, error, method), jaxpf.ParticleFilter(NUM_PARTICLES)
        keys = jax.random.split(jax.random.key(2), NUM_KEYS)
        found = jax.lax.map(lambda key: jax.grad(pf.log_likelihood)(model, ys, key=key), keys)
        return (
            np.asarray(jnp.stack([found.survival, found.arrivals], 1)) - score
        ) / information**0.5

    path, scored = errors("rsample"), errors("sample")
    worst = path[:, np.argmax(np.abs(path.mean(axis=0)))]
    bias = f"{abs(worst.mean()):.4f} ± {worst.std(ddof=1) / NUM_KEYS**0.5:.4f}"
    return bias, f"{timing.short(scored.var(0).sum() / path.var(0).sum())}×"


def report():
    header = ["count", "bias, error √count", "gain", "bias, error count / 2", "gain"]
    sizes = 3, 10, 30, 100, 300, 1000
    rows = [[f"{n:,}", *cells(n, n**0.5), *cells(n, n / 2)] for n in sizes]
    timing.publish("estimators.md", "counts", timing.table(header, rows))
