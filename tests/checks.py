"""Comparing an estimate with an exact answer, by its own Monte Carlo error."""

import equinox as eqx
import jax
import numpy as np
from jax.flatten_util import ravel_pytree

KEY = jax.random.key(0)


def replicate(fn, num_keys=64):
    """`fn(key)` for independent keys, along a leading axis."""
    return jax.jit(lambda keys: jax.lax.map(fn, keys))(jax.random.split(KEY, num_keys))


def flat(tree):
    return ravel_pytree(eqx.filter(tree, eqx.is_inexact_array))[0]


def value_and_gradient(pf, model, ys, num_keys=64, inputs=None):
    """Rows of the log-likelihood, followed by its gradient in each leaf of the model."""
    fn = eqx.filter_value_and_grad(pf.log_likelihood)
    return replicate(lambda key: flat(fn(model, ys, key=key, inputs=inputs)), num_keys)


def standard_error(estimates):
    return np.std(np.asarray(estimates, float), axis=0, ddof=1) / np.sqrt(len(estimates))


def assert_close(estimates, exact, max_standard_error):
    """Within four standard errors, which must themselves be small enough to show a fault."""
    error = standard_error(estimates)
    gap = np.abs(np.mean(np.asarray(estimates, float), axis=0) - exact)
    assert np.all(error <= max_standard_error), f"too noisy to tell: {error}"
    # The published answers have five decimals, and float32 about as many digits.
    assert np.all(gap <= 4 * error + 1e-5 * (1 + np.abs(exact))), (
        f"off by {gap}, with error {error}"
    )


def assert_same(first, second, tolerance=1e-5):
    for a, b in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True):
        np.testing.assert_allclose(a, b, rtol=tolerance, atol=tolerance)
