"""A pruned call loses its dead code, and none of its derivatives."""

import functools
import gc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxpf._jax.derivatives.autodiff import derivative_of
from jaxpf._jax.speed.pruning import pruned
from tests import checks


def three_sines(x, count):
    """0, with the derivatives of `3 sin x`, from inside a branch inside a loop."""

    def add(total, i):
        return total + lax.cond(i < count, lambda: derivative_of(jnp.sin(x)), lambda: 0.0), None

    return lax.scan(add, 0.0, jnp.arange(5))[0], count + 1


def value(x):
    return pruned(three_sines, x, jnp.array(3))[0]


@pytest.mark.parametrize("batched", [lambda fn: fn, jax.vmap])
def test_the_compiler_does_not_see_what_only_a_derivative_needs(batched):
    x = jnp.ones(2) if batched is jax.vmap else 1.0
    assert "sine" in jax.jit(batched(lambda x: three_sines(x, 3))).lower(x).as_text()
    assert "stablehlo.sine" not in jax.jit(batched(value)).lower(x).as_text()
    np.testing.assert_array_equal(jax.jit(batched(value))(x), 0)


@pytest.mark.parametrize("outer", [jax.grad, jax.jacfwd])
def test_every_derivative_is_kept_even_after_compiling_without_it(outer):
    slope, x = functools.partial(pruned, jax.grad(value)), jnp.array([0.3, 2.0])
    checks.assert_same(jax.jit(jax.vmap(slope))(x), 3 * np.cos(x))
    checks.assert_same(jax.jit(jax.vmap(outer(slope)))(x), -3 * np.sin(x))


def test_a_scan_that_is_first_differentiated_in_something_else():
    def total(scale, x):
        return lax.scan(lambda c, _: (c + scale * value(x), None), 0.0, length=2)[0]

    mixed = jax.grad(lambda x: jax.grad(total)(1.5, x))
    checks.assert_same(jax.jit(mixed)(0.3), 6 * np.cos(0.3))


def test_a_closed_over_value_and_an_effect():
    seen = []

    def product(scale, note):
        return pruned(lambda x: (note(x), scale * x)[1], jnp.array(2.0))

    for note in (lambda x: None, functools.partial(jax.debug.callback, seen.append)):
        assert jax.jit(jax.grad(product), static_argnums=1)(3.0, note) == 2
    jax.effects_barrier()
    assert seen == [2]


@pytest.mark.parametrize("is_enabled", [False, True])
def test_a_failed_trace_leaves_the_garbage_collector_as_it_was(is_enabled):
    (gc.enable if is_enabled else gc.disable)()
    try:
        with pytest.raises(ZeroDivisionError):
            pruned(lambda: 1 / 0)
        assert gc.isenabled() == is_enabled
    finally:
        gc.enable()
