"""The roll by a traced shift, against NumPy's."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxpf._jax.speed.rolling import roll
from tests import checks

X = np.float32(np.random.default_rng(0).normal(size=(5, 2)))


def test_every_shift_and_kind_of_leaf():
    keys = jax.random.split(checks.KEY, 5)
    for shift in range(6):
        x, flags, found = jax.jit(roll)((X, X[:, 0] > 0, keys), shift)
        for ours, given in ((x, X), (flags, X[:, 0] > 0), map(jax.random.key_data, (found, keys))):
            np.testing.assert_array_equal(ours, np.roll(given, -shift, axis=0))


def test_derivatives_in_a_batch_of_shifts():
    def derivatives(rolled):
        def total(x, shift):
            return jnp.sum(X * jnp.sin(rolled(x, shift)) * x)

        both = jax.vmap(lambda s: (jax.grad(total)(X, s), jax.hessian(total)(X, s)))
        return jax.jit(both)(jnp.arange(5)), jax.jit(jax.jacrev(jax.grad(total)))(X, 2)

    checks.assert_same(derivatives(roll), derivatives(lambda x, s: jnp.roll(x, -s, axis=0)))
