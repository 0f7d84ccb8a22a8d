"""A scan whose reverse-mode memory grows like the square root of its length."""

import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, PyTree

from jaxpf._jax import autodiff, trees

Carry = TypeVar("Carry")

# Name of the arrays that a step saves for the backward pass, where it recomputes all the rest.
SAVED = "jaxpf_saved"
# Up to this size, saving the carry at every step costs less than a second forward pass.
_BYTES_FOR_EVERY_STEP = 16 * 2**20


def checkpointed_scan(
    body: Callable[[Carry, PyTree], tuple[Carry, PyTree]], carry: Carry, xs: PyTree
) -> tuple[Carry, PyTree]:
    checkpoint = jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
    policy = jax.checkpoint_policies.save_only_these_names(SAVED)
    length = trees.length(xs)
    if length * trees.num_bytes(carry) <= _BYTES_FOR_EVERY_STEP or length < 4:
        return lax.scan(checkpoint(body, prevent_cse=False, policy=policy), carry, xs)

    inner = math.isqrt(length - 1) + 1
    outer = -(-length // inner)
    # The last block is filled up with repeats of the last step, whose results are dropped.
    steps = jnp.arange(outer * inner).reshape(outer, inner)
    blocks = trees.index(xs, jnp.minimum(steps, length - 1)), steps < length

    def step(carry: Carry, row: tuple[PyTree, Bool[Array, ""]]) -> tuple[Carry, PyTree]:
        x, is_real = row
        new, out = body(autodiff.differentiate_if(is_real, carry), x)
        return trees.where(is_real, new, carry), out

    def block(carry: Carry, rows: PyTree) -> tuple[Carry, PyTree]:
        return lax.scan(checkpoint(step, prevent_cse=False, policy=policy), carry, rows)

    carry, outs = lax.scan(checkpoint(block, prevent_cse=False), carry, blocks)
    return carry, jax.tree.map(lambda x: x.reshape(outer * inner, *x.shape[2:])[:length], outs)
