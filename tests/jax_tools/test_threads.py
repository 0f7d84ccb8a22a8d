"""Calls that are shared among threads give what they would in turn."""

import threading

import jax
import jax.numpy as jnp
import pytest

from jaxpf._jax import threads


@pytest.fixture(autouse=True)
def _always_worthwhile(monkeypatch):
    monkeypatch.setattr(threads, "_WORTHWHILE_SECONDS", -1)
    monkeypatch.setattr(threads, "num_cores", lambda: 2)


def test_results_keep_their_order():
    squares, names = zip(*threads.each(lambda i: (i**2, threading.get_ident()), 20), strict=True)
    assert squares == tuple(i**2 for i in range(20))
    assert len(set(names)) > 1


@pytest.mark.parametrize(
    "setting", [jax.enable_x64, lambda: jax.default_matmul_precision("highest"), jax.disable_jit]
)
def test_a_setting_of_the_callers_holds_in_every_call(setting):
    def seen(_):
        config = jax.config
        return jnp.zeros(()).dtype, config.jax_default_matmul_precision, config.jax_disable_jit

    with setting():
        assert threads.each(seen, 10) == [seen(0)] * 10


def test_an_error_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        threads.each(lambda i: 1 / (i - 7), 10)
