"""What is compiled, and when. How long that takes is the benchmarks' affair."""

import contextlib

import jax
import numpy as np
import pytest

import jaxpf
from jaxpf import distributions as dist
from jaxpf.inference._shared import likelihood
from tests import checks
from tests.checks import KEY
from tests.models import YS, M

PF, PRIOR = jaxpf.ParticleFilter(37), {"a": dist.Uniform(-1.0, 1.0)}
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:.*(not mixed|ended below)")]


@contextlib.contextmanager
def compiled():
    names = []

    def note(event, *_, fun_name="", **__):
        if "backend_compile" in event:
            names.append(fun_name)

    jax.monitoring.register_event_time_span_listener(note)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_time_span_listener(note)


def pmmh(model, key, count, **options):
    sizes = {"num_samples": count, "num_warmup": count // 2, "progress": False}
    return jaxpf.pmmh(model, YS, PF, key=key, prior=PRIOR, **sizes | options)


def if2(model, key, count):
    return jaxpf.iterated_filtering(model, YS, PF, key=key, num_iterations=count, progress=False)


CALLS = {
    "pmmh": lambda *args: pmmh(*args).summary(),
    "if2": if2,
    "diagnose": lambda model, key, count: jaxpf.diagnose(
        model, YS, PF, key=key, num_runs=count, target_error=9
    ),
}


@pytest.mark.parametrize("name", CALLS)
def test_another_start_key_or_length_compiles_nothing(name):
    other, key = M(a=0.2), jax.random.key(1)
    CALLS[name](M(), KEY, 8)
    with compiled() as names:
        CALLS[name](other, key, 21)
    assert not names


def test_a_dear_filter_is_shared_with_pmmh_which_gives_the_same_draws(monkeypatch):
    usual = pmmh(M(), KEY, 20)
    PF.log_likelihood(M(), YS, key=KEY)
    monkeypatch.setattr(likelihood, "_DEAR", 0)
    with compiled() as names:
        shared = pmmh(M(), KEY, 20)
    assert any("_proposed" in name for name in names)
    assert not any("likelihood" in name or "_repeat" in name for name in names)
    checks.assert_same(shared.samples, usual.samples, 1e-4)
    assert np.any(shared.accepted)


def test_the_progress_bar_says_when_it_is_compiling(capsys):
    pmmh(M(), KEY, 4, num_chains=3, progress=True)
    assert "compiling" in capsys.readouterr().err


VMAPPED = {
    "diagnose": lambda m, key: jaxpf.diagnose(m, YS, PF, key=key, num_runs=3, target_error=9),
    "if2": lambda m, key: if2(m, key, 3).log_likelihood,
    "pmmh": lambda m, key: pmmh(m, key, 4).simulate(2, key=key, num_draws=3)[1].mean(),
}


@pytest.mark.parametrize("name", VMAPPED)
@pytest.mark.long
def test_the_books_are_the_same_on_the_host_and_under_vmap(name):
    keys, call = jax.random.split(KEY), VMAPPED[name]
    batch = jax.vmap(lambda key, a: call(M(a=a), key))(keys, np.float32([0.5, 0.2]))
    checks.assert_same(jax.tree.map(lambda x: x[1], batch), call(M(a=0.2), keys[1]), 1e-3)
