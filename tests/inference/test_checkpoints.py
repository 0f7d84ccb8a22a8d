"""The checkpoints of the samplers and of iterated filtering. Those of `fit` are tested with it."""

import signal
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpf
from jaxpf import distributions as dist
from jaxpf.inference._shared import checkpoint, fingerprint, likelihood
from tests.checks import KEY
from tests.models import M, variant

YS, PF = np.sin(np.arange(12.0)) * 2, jaxpf.ParticleFilter(30)
PRIOR = {"a": dist.Uniform(-1.0, 1.0), "q": dist.Uniform(0.2, 3.0)}
CHAINS = {"prior": PRIOR, "num_samples": 60, "num_warmup": 40}
CALLS = {
    "pmmh": (jaxpf.pmmh, CHAINS | {"num_paths": 3}),
    "langevin": (jaxpf.pmmh, CHAINS | {"use_gradient": True}),
    "twisted": (jaxpf.pmmh, CHAINS | {"pf": jaxpf.TwistedFilter(30)}),
    "gibbs": (jaxpf.particle_gibbs, CHAINS),
    "smc2": (jaxpf.smc2, {"prior": PRIOR, "num_samples": 100, "pf": jaxpf.ParticleFilter(2)}),
    "if2": (jaxpf.iterated_filtering, {"num_iterations": 12, "starts": 2}),
}
pytestmark = pytest.mark.filterwarnings("ignore:.*(not mixed|did not mix|ended below)")


def call(name, **changes):
    verb, options = CALLS[name]
    return verb(
        **{"model": M(), "ys": YS, "pf": PF, "key": KEY, "progress": False} | options | changes
    )


def stop_at_save(number, stop):
    """A `save` that is always due, and calls `stop` after this many."""
    save, counts = checkpoint.Checkpoint.save, []

    def saving(*args, **kwargs):
        save(*args, **kwargs)
        counts.append(None)
        if len(counts) == number:
            stop()

    return saving


def assert_equal(first, second):
    for a, b in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True):
        np.testing.assert_array_equal(a, b)


def crash():
    raise SystemExit


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.slow
@pytest.mark.sampled(2)
def test_a_run_that_is_resumed_equals_one_that_is_not(name, tmp_path, monkeypatch):
    whole, path = call(name), tmp_path / "run.npz"
    monkeypatch.setattr(checkpoint, "_SECONDS_BETWEEN_SAVES", 0)
    for _ in range(2):
        with monkeypatch.context() as patch, pytest.raises(SystemExit):
            patch.setattr(checkpoint.Checkpoint, "save", stop_at_save(3, crash))
            call(name, checkpoint=path)
    assert_equal(call(name, checkpoint=path), whole)
    assert_equal(call(name, checkpoint=path), whole)


KILLED = """
import os, signal, sys
from tests.inference.test_checkpoints import call, checkpoint, stop_at_save

checkpoint._SECONDS_BETWEEN_SAVES = 0
checkpoint.Checkpoint.save = stop_at_save(6, lambda: os.kill(os.getpid(), signal.SIGKILL))
call("pmmh", checkpoint=sys.argv[1])
"""


@pytest.mark.long
def test_a_chain_survives_sigkill(tmp_path):
    path, root = tmp_path / "run.npz", Path(__file__).parents[2]
    done = subprocess.run([sys.executable, "-c", KILLED, path], cwd=root, check=False)
    assert done.returncode == -signal.SIGKILL
    assert 0 < np.load(path)["state.step"] < 100
    assert_equal(call("pmmh", checkpoint=path), call("pmmh"))


@pytest.mark.parametrize("name", ["pmmh", "on the host", "gibbs"])
@pytest.mark.slow
@pytest.mark.sampled(1)
def test_a_chain_goes_on_when_asked_for_more(name, tmp_path, monkeypatch):
    if name == "on the host":
        name = "pmmh"
        monkeypatch.setattr(likelihood, "_DEAR", 0)
    path, whole = tmp_path / "run.npz", call(name)
    first = call(name, num_samples=10, checkpoint=path)
    longer = call(name, checkpoint=path)
    assert_equal((longer.samples, longer.accepted), (whole.samples, whole.accepted))
    assert longer.paths.particles.shape == whole.paths.particles.shape
    assert np.isfinite(longer.paths.particles).all()
    saved = path.read_bytes()
    again = call(name, num_samples=10, checkpoint=path)
    assert_equal(again.samples, first.samples)
    assert np.isfinite(again.paths.particles).all() and path.read_bytes() == saved


@pytest.mark.slow
def test_a_checkpoint_of_another_problem_is_refused_and_left_alone(tmp_path):
    path = tmp_path / "run.npz"
    call("pmmh", checkpoint=path)
    saved = path.read_bytes()
    other = variant(observation=lambda s, x, step: dist.Normal(x, 2 * s.r))
    for changes, cause in [
        ({"ys": YS + 1}, "its data"),
        ({"key": jax.random.key(1)}, "its key"),
        ({"model": M(r=2.0)}, "its starting model"),
        ({"starts": [M(), M(), M(), M(a=0.1)]}, "its starting model"),
        ({"num_warmup": 41}, "its settings"),
        ({"pf": jaxpf.ParticleFilter(30, ess_threshold=0.9)}, "its filter"),
        ({"prior": PRIOR | {"a": dist.Uniform(-1.0, 1.5)}}, "its (prior|starting model)"),
        ({"log_prior": lambda m: -jnp.square(m.a)}, "its prior"),
        ({"model": other}, "code has changed"),
    ]:
        with pytest.raises(ValueError, match=cause):
            call("pmmh", checkpoint=path, **changes)
    with pytest.raises(ValueError, match=r"not a checkpoint of jaxpf\.iterated_filtering"):
        call("if2", checkpoint=path)
    with pytest.raises(ValueError, match="bare call"):
        jax.jit(lambda key: call("pmmh", key=key, checkpoint=path))(KEY)
    assert path.read_bytes() == saved


@pytest.mark.slow
def test_most_saves_run_no_filter(tmp_path, monkeypatch):
    measure, calls = fingerprint.measure, []
    monkeypatch.setattr(checkpoint, "_SECONDS_BETWEEN_SAVES", 0)
    monkeypatch.setattr(checkpoint, "_SHARE_FOR_PROBES", 1e-9)
    monkeypatch.setattr(fingerprint, "measure", lambda *args: calls.append(1) or measure(*args))
    call("if2", checkpoint=tmp_path / "run.npz")
    assert len(calls) == 2
