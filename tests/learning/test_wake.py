"""`Wake` against the means that it estimates, from a dense Gaussian and from enumeration."""

import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import special, stats

import jaxpf
from jaxpf import distributions as dist
from jaxpf.gradients import Wake
from tests import checks, exact
from tests.checks import KEY

A, YS = 0.8, np.array([0.5, -1.0, np.nan, 2.0, 1.0, np.nan])


class Linear(jaxpf.StateSpaceModel):
    a: jax.Array = jaxpf.parameter(default=A)

    def initial(self, step):
        return {"x": dist.Normal(0.0, 1.0), "last": dist.Delta(0.0)}

    def transition(self, x, step):
        return {"x": dist.Normal(self.a * x["x"], 1.0), "last": dist.Delta(x["x"])}

    def observation(self, x, step):
        return dist.Normal(x["x"], 1.0)


class Guide(jaxpf.proposals.AbstractProposal):
    gain: jax.Array = jaxpf.parameter(default=0.3)
    tilt: jax.Array = jaxpf.parameter(default=0.2)

    def transition(self, model, x, y, step):
        return {"x": dist.Normal(model.a * x["x"] + self.gain * y + step.input, 1.0)}

    def look_ahead(self, model, x, y, step):
        return self.tilt * x["x"] * y


class InGaps(Guide):
    handles_missing = True

    def transition(self, model, x, y, step):
        return super().transition(model, x, jnp.nan_to_num(y, nan=1.0), step)

    def look_ahead(self, model, x, y, step):
        return super().look_ahead(model, x, jnp.nan_to_num(y, nan=1.0), step)


def posterior(ys):
    """Each state's mean and variance."""
    lags = np.subtract.outer(*[np.arange(len(ys))] * 2)
    root, seen = np.tril(A ** np.abs(lags)), ~np.isnan(ys)
    prior = root @ root.T
    gain = prior[:, seen] @ np.linalg.inv(prior[seen][:, seen] + np.eye(seen.sum()))
    return gain @ ys[seen], np.diag(prior - gain @ prior[seen])


def expected(steps):
    """The slopes in `a`, the gain, the tilt, and an input that all the steps share."""
    ys, means, slopes = np.nan_to_num(YS, nan=1.0), posterior(YS)[0], np.zeros(3)
    for t in steps:
        mean, variance = (x[-1] for x in posterior(YS[:t]))
        error = means[t] - A * means[t - 1] - 0.3 * ys[t]
        slopes += [error * ys[t], ys[t] * (means[t - 1] - mean - 0.2 * ys[t] * variance), error]

    def log_likelihood(a):
        return exact.smoothed(YS[:, None], *(np.eye(1) * x for x in (a, 1, 1, 1, 1))).log_likelihood

    return np.append(exact.with_gradient(log_likelihood, A), slopes)


@pytest.mark.slow
@pytest.mark.sampled(2)
@pytest.mark.parametrize(
    "guide, steps, threshold, is_reverse",
    [
        (Guide(), (1, 3, 4), 1, True),
        (Guide(), (1, 3, 4), 0.5, False),
        (InGaps(), (1, 2, 3, 4), 1, False),
        (InGaps(), (1, 2, 3, 4), 0.5, True),
    ],
)
def test_the_gradients_of_model_proposal_and_look_ahead(guide, steps, threshold, is_reverse):
    def estimate(model, guide, shift, key):
        pf = jaxpf.ParticleFilter(4000, proposal=guide, gradient=Wake(), ess_threshold=threshold)
        return pf.log_likelihood(model, YS, key=key, inputs=jnp.full(len(YS), shift))

    # With the inputs, too many numbers move for forward mode.
    both = jax.value_and_grad(estimate, (0, 1, 2) if is_reverse else (0, 1))
    found = checks.replicate(lambda key: checks.flat(both(Linear(), guide, 0.0, key)))
    checks.assert_close(found, expected(steps)[: 4 + is_reverse], 0.02)


class Switching(jaxpf.StateSpaceModel):
    def initial(self, step):
        return dist.Bernoulli(0.5)

    def transition(self, x, step):
        return dist.Bernoulli(jnp.where(x, 0.8, 0.3))

    def observation(self, x, step):
        return dist.Normal(2.0 * x, 1.0)


class Coin(jaxpf.proposals.AbstractProposal):
    logit: jax.Array = jaxpf.parameter(default=0.4)

    def initial(self, model, y, step):
        return dist.Bernoulli(logits=self.logit)

    def transition(self, model, x, y, step):
        return dist.Bernoulli(logits=self.logit)


@pytest.mark.slow
def test_a_discrete_proposal_in_a_padded_batch():
    ys = np.array([[1.5, 2.5, 0.2], [0.1, 0.3, np.nan]])

    def slope(ys):
        paths = np.array(list(itertools.product((0, 1), repeat=len(ys))))
        moves = stats.bernoulli.pmf(paths[:, 1:], np.where(paths[:, :-1], 0.8, 0.3)).prod(axis=1)
        weights = moves * stats.norm.pdf(ys, 2 * paths).prod(axis=1)
        return np.average((paths - special.expit(0.4)).sum(axis=1), weights=weights)

    def estimate(coin, ys, key):
        pf = jaxpf.ParticleFilter(2000, proposal=coin, gradient=Wake())
        return pf.log_likelihood(Switching(), ys, key=key)

    each = jax.vmap(jax.grad(estimate), (None, 0, None))
    found = checks.replicate(lambda key: each(Coin(), ys, key).logit)
    checks.assert_close(found, np.array([slope(ys[0]), slope(ys[1, :2])]), 0.01)


@pytest.mark.long
def test_one_loop_learns_the_model_and_the_best_proposal():
    class Free(jaxpf.proposals.AbstractProposal):
        weights: jax.Array = jaxpf.parameter(default=(0.0, 0.0, 0.0))

        def transition(self, model, x, y, step):
            before, now, log_scale = self.weights
            return {"x": dist.Normal(before * x["x"] + now * y, jnp.exp(log_scale))}

    def loss(trained, key):
        # With two steps, the best proposal for the last is the locally optimal one.
        pf = jaxpf.ParticleFilter(200, proposal=trained[1], gradient=Wake())

        def one(keys):
            ys = jaxpf.simulate(Linear(), 2, key=keys[0])[1]
            return pf.log_likelihood(trained[0], ys, key=keys[1])

        return -jax.vmap(one)(jax.random.split(key, (64, 2))).mean()

    def update(carry, key):
        updates, state = optimizer.update(jax.grad(loss)(carry[0], key), carry[1])
        return (eqx.apply_updates(carry[0], updates), state), None

    optimizer, start = optax.adam(optax.cosine_decay_schedule(0.05, 600)), (Linear(0.0), Free())
    keys = jax.random.split(KEY, 600)
    (trained, _), _ = jax.lax.scan(update, (start, optimizer.init(start)), keys)
    np.testing.assert_allclose(checks.flat(trained), [A, A / 2, 0.5, np.log(0.5) / 2], atol=0.05)


def test_a_smoother_cannot_train_a_proposal():
    def loss(coin):
        pf = jaxpf.ParticleFilter(10, proposal=coin, gradient=Wake())
        return jaxpf.smooth(Switching(), YS[:2], pf, key=KEY).log_likelihood

    with pytest.raises(ValueError, match="call log_likelihood or run"):
        jax.grad(loss)(Coin())
