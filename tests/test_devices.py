"""Several devices, several processes, and accelerators that are not here."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpf
from jaxpf import resampling, smoothing
from jaxpf._jax.speed import switch
from tests import checks
from tests.checks import KEY
from tests.models import YS, M

ROOT = Path(__file__).parent.parent


def start(num_devices, *arguments):
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": str(num_devices), "JAX_PLATFORMS": "cpu"}
    command = [sys.executable, *map(str, arguments)]
    return subprocess.Popen(command, cwd=ROOT, env=environment, stdout=subprocess.PIPE, text=True)


def answers(process):
    try:
        printed = process.communicate(timeout=400)[0]
    finally:
        process.kill()
    assert process.returncode == 0
    return np.array(printed.splitlines()[-1].split(), float)


@pytest.mark.long
def test_sharded_runs_agree_with_an_unsharded_one():
    from tests import sharded

    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    program = "-m", "tests.sharded"
    processes = [start(4, *program), *(start(2, *program, address, rank) for rank in (0, 1))]
    alone = sharded.answers(None)
    for found in list(map(answers, processes)):
        checks.assert_same(found, np.tile(alone, 2), 1e-3)


IN_SHARD_MAP = """
import jax, jaxpf, numpy as np
from tests.models import YS, M
mesh, keys = jax.sharding.Mesh(jax.devices(), "d"), jax.random.split(jax.random.key(0))

def both(fn, x, **options):
    each = jax.vmap(fn, (None, 0))
    specs = {"in_specs": (jax.P(), jax.P("d")), "out_specs": jax.P("d")}
    for run in each, jax.shard_map(each, mesh=mesh, **specs, **options):
        yield np.hstack(jax.tree.leaves(jax.jit(jax.grad(lambda x: run(x, keys).sum()))(x)))

counts = both(lambda rate, key: jaxpf.distributions.Poisson(rate).rsample(key) ** 2, 200.0)
pf = jaxpf.ParticleFilter(50)
filters = both(lambda m, key: pf.log_likelihood(m, YS, key=key), M(), check_vma=False)
print(*np.hstack(list(map(np.hstack, zip(counts, filters)))))
"""


@pytest.mark.long
def test_gradients_inside_shard_map_are_those_of_vmap():
    plain, sharded = answers(start(2, "-c", IN_SHARD_MAP)).reshape(2, -1)
    checks.assert_same(sharded, plain, 1e-4)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.slow
def test_everything_lowers_for_an_accelerator(platform):
    pf = jaxpf.ParticleFilter(1237)

    def everything(model, ys, key):
        methods = smoothing.Genealogy(), smoothing.FixedLag(1), smoothing.BackwardSampling()
        return (
            jax.vmap(lambda ys: jax.value_and_grad(pf.log_likelihood)(model, ys, key=key))(ys),
            jax.grad(lambda m: pf.run(m, ys[0], key=key).mean().sum())(model),
            [jaxpf.smooth(model, ys[0], pf, key=key, method=method).mean() for method in methods],
        )

    exported = jax.export.export(jax.jit(everything), platforms=[platform])
    assert "callback" not in exported(M(), np.stack([YS, YS]), KEY).mlir_module()


@pytest.mark.parametrize("scheme", [resampling.Systematic(), resampling.Stratified()])
def test_an_accelerator_resamples_with_no_loop_and_no_product(scheme):
    def text(platform):
        exported = jax.export.export(jax.jit(scheme.ancestors), platforms=[platform])
        with switch.tuned_for(platform):
            return exported(KEY, jnp.zeros(1000)).mlir_module()

    assert "stablehlo.while" in text("cpu")
    assert not any(
        op in text(p) for op in ("stablehlo.while", "dot_general") for p in ("cuda", "tpu")
    )


@pytest.mark.long
def test_all_cores_give_what_one_gives():
    program = """
import jax, jaxpf
jaxpf.use_all_cores(2)
from tests import test_devices
values, slope = test_devices.batch_of_three()
assert len(jax.devices()) == 2
print(*values, slope)
"""
    process = subprocess.Popen(
        [sys.executable, "-c", program], cwd=ROOT, stdout=subprocess.PIPE, text=True
    )
    checks.assert_same(answers(process), np.append(*batch_of_three()), 1e-4)


@pytest.mark.slow
def test_all_cores_can_factor_a_matrix_for_each_particle():
    """XLA's threads could all wait for each other, and then the program would never end."""
    program = """
import jax, jax.numpy as jnp, jaxpf
jaxpf.use_all_cores()
class Solving(jaxpf.models.LocalLevel):
    def observation(self, x, step):
        return super().observation(jnp.linalg.solve(jnp.eye(8) + x**2, jnp.ones(8))[0], step)
pf, keys = jaxpf.ParticleFilter(4000), jax.random.split(jax.random.key(0), 4)
print(*jax.vmap(lambda key: pf.log_likelihood(Solving(1, 1), jnp.zeros(50), key=key))(keys))
"""
    run = subprocess.run([sys.executable, "-c", program], capture_output=True, timeout=300)
    assert np.isfinite(np.array(run.stdout.split(), float)).sum() == 4


def batch_of_three():
    def total(model):
        one = jax.vmap(lambda ys: jaxpf.ParticleFilter(100).log_likelihood(model, ys, key=KEY))
        values = one(np.stack([YS, -YS, 2 * YS]))
        return values.sum(), values

    slopes, values = jax.grad(total, has_aux=True)(M())
    return values, slopes.a


def test_all_cores_must_be_asked_for_first():
    with pytest.raises(RuntimeError, match="right after the imports"):
        jaxpf.use_all_cores(len(jax.devices()) + 1)
