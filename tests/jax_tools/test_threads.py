"""Calls that are shared among threads give what they would in turn."""

import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxpf._jax.speed import switch, threads


@pytest.fixture(autouse=True)
def _always_worthwhile(monkeypatch):
    monkeypatch.setattr(threads, "_WORTHWHILE_SECONDS", -1)
    monkeypatch.setattr(threads, "num_cores", lambda: 2)
    if jax.default_backend() != "cpu":
        monkeypatch.setattr(threads, "_num_threads", lambda: 2)
    with switch.tuned_for("cpu"):
        yield


def names_of_threads(fn):
    names = set()

    def noting(i):
        names.add(threading.get_ident())
        return fn(i)

    np.testing.assert_allclose(threads.Each(noting)(np.arange(20.0)), [fn(i) for i in range(20)])
    return names


def test_results_keep_their_order():
    assert len(names_of_threads(lambda i: jnp.linalg.cholesky(jnp.eye(2) * (i + 1)).sum())) > 1


def test_batches_of_linear_algebra_stay_in_one_thread():
    """Two large ones at once never end."""
    factor = jax.jit(lambda i: jnp.linalg.cholesky(jnp.ones((5000, 1, 1)) * jnp.eye(2) * (i + 1)))
    assert len(names_of_threads(factor)) == 1


@pytest.mark.parametrize(
    "setting", [jax.enable_x64, lambda: jax.default_matmul_precision("highest"), jax.disable_jit]
)
def test_a_setting_of_the_callers_holds_in_every_call(setting):
    def seen(_):
        is_precise = jax.config.jax_default_matmul_precision == "highest"
        return jnp.zeros(()).itemsize, is_precise, jax.config.jax_disable_jit

    with setting():
        assert threads.Each(seen)(np.arange(10)) == [seen(0)] * 10


def test_an_error_reaches_the_caller():
    def failing(i):
        if isinstance(i, np.integer) and i == 7:
            raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        threads.Each(failing)(np.arange(10))
