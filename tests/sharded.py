"""A program for `test_devices`. It takes a coordinator's address and a rank, or nothing."""

import sys

import jax
import numpy as np
import optax

if __name__ == "__main__" and len(sys.argv) > 1:
    address, rank = sys.argv[1], int(sys.argv[2])
    jax.distributed.initialize(
        address, 2, rank, coordinator_bind_address=address, cluster_detection_method="deactivate"
    )

import jaxpf
from tests.models import M


def answers(sharding):
    data = np.sin(np.arange(40.0)).reshape(8, 5).astype(np.float32)
    ys = data if sharding is None else jax.device_put(data, sharding)
    key, pf = jax.random.key(0), jaxpf.ParticleFilter(64, gradient=jaxpf.gradients.Marginal())
    values = jax.jit(jax.vmap(lambda ys: pf.log_likelihood(M(), ys, key=key)))(ys)
    assert sharding is None or values.sharding.is_equivalent_to(sharding, 1)
    settings = {"optimizer": optax.sgd(0.01), "num_steps": 5, "standard_errors": False}
    fitted = jaxpf.fit(M(), ys, pf, key=key, batched=True, progress=False, **settings)

    large = jaxpf.ParticleFilter(256, sharding=sharding, ess_threshold=1)
    result = large.run(M(), data[0], key=key)
    assert sharding is None or result.particles.addressable_shards[0].data.shape == (5, 64)
    return np.r_[
        values.sum(), fitted.model.a, fitted.log_likelihood, result.log_likelihood, result.mean()
    ]


if __name__ == "__main__":
    meshes = jax.sharding.Mesh(jax.devices(), "devices"), jax.make_mesh((4,), ("devices",))
    print(*np.hstack([answers(jax.NamedSharding(mesh, jax.P("devices"))) for mesh in meshes]))
