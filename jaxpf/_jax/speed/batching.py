"""How a batch runs on a CPU.

Plain `vmap` suits an accelerator. On a CPU it turns `lax.cond` into both of its branches, and
makes arrays that outgrow the cache. There it is faster to take a batch a few members at a time:
enough to keep the cores busy, and no more.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import equinox as eqx
import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import PyTree

from jaxpf._jax import meshes, trees
from jaxpf._jax.programs import jaxprs
from jaxpf._jax.speed import switch, threads

T = TypeVar("T")


# The CPU devices that share a batch, after `use_all_cores`.
_cores: list[Any] = []


def use_all_cores(num_cores: int | None = None) -> None:
    """Makes a `vmap` of any filter or of `fit` share its members among the CPU's cores.

    Call it once, before JAX makes its first array: it gives JAX a CPU device for each core. With
    an accelerator as the default device, it changes nothing else.

    Args:
        num_cores: by default, all that this process may use.
    """
    if num_cores is None:
        num_cores = threads.num_cores()
    try:
        jax.config.update("jax_num_cpu_devices", num_cores)
    except RuntimeError as error:
        raise RuntimeError(
            "JAX has already started. Call jaxpf.use_all_cores() right after the imports, before "
            "any array, key or model is made. In a notebook, restart the kernel."
        ) from error
    _cores[:] = jax.local_devices() if jax.default_backend() == "cpu" else []


def is_local() -> bool:
    """Whether no array is spread over devices, so that a serial loop costs no traffic."""
    mesh = jax.sharding.get_abstract_mesh()
    return jax.device_count() == 1 or (mesh.are_all_axes_manual if not mesh.empty else bool(_cores))


def on_cpu(special: Callable[..., T], general: Callable[..., T], *args: PyTree) -> T:
    """Calls `special` when compiled for a single CPU device, and `general` anywhere else."""
    if not is_local():
        return general(*args)
    return lax.platform_dependent(*args, cpu=special, default=general)


def spread(tree: T, sharding: jax.NamedSharding | None) -> T:
    if sharding is None:
        return tree
    automatic = jax.NamedSharding(meshes.automatic(sharding.mesh), sharding.spec)
    return lax.with_sharding_constraint(tree, automatic)


def replicated(tree: T, sharding: jax.NamedSharding | None) -> T:
    return spread(tree, sharding and jax.NamedSharding(sharding.mesh, jax.P()))


@dataclasses.dataclass(frozen=True, eq=False)
class Staged(Generic[T]):
    call: Callable[..., T]
    program: jaxprs.Program

    def __call__(self, *args: PyTree) -> T:
        return self.call(*args)


def stage(fn: Callable[..., T], *args: PyTree) -> Staged[T] | None:
    """Traces `fn` once, for reuse on like arguments. `None` if it closes over a traced value.

    Custom batching and derivative rules see only explicit arguments.
    """
    with jaxprs.tracing():
        jaxpr, shapes = jax.make_jaxpr(fn, return_shape=True)(*args)
    if trees.is_traced(jaxpr.consts):
        return None
    flat, mesh = jax.extend.core.jaxpr_as_fun(jaxpr), jax.sharding.get_abstract_mesh()

    def staged(*args: PyTree) -> T:
        if jax.sharding.get_abstract_mesh() != mesh:  # A trace holds for one mesh only.
            return fn(*args)
        return jax.tree.unflatten(jax.tree.structure(shapes), flat(*jax.tree.leaves(args)))

    return Staged(staged, jaxpr)


def in_chunks(fn: Callable[..., T], chunk: int, *args: PyTree) -> T:
    """`fn(*args)`, with a `vmap` that takes `chunk` members at a time on a CPU.

    Every leaf of `args` is an array.
    """
    if not (is_local() and switch.is_on("chunks")):
        return fn(*args)
    staged = stage(fn, *args)
    if staged is None:
        return fn(*args)
    return _differentiated_as(staged, _looping(staged, chunk, among_cores=True))(*args)


def by_size(small: Callable[..., T], large: Callable[..., T], most: int) -> Callable[..., T]:
    """`small`, but `large` under `vmap`s that come to more than `most` members."""

    def choosing(small: Callable[..., T], large: Callable[..., T], most: int) -> Callable[..., T]:
        call = jax.custom_batching.custom_vmap(small)

        @call.def_vmap
        def rule(size: int, is_batched: list[PyTree], *args: PyTree) -> tuple[T, PyTree]:
            few, many = (functools.partial(_vmapped, fn, size) for fn in (small, large))
            chosen = many if size > most else choosing(few, many, most // max(size, 1))
            out = chosen(*eqx.partition(args, tuple(is_batched)))
            return out, jax.tree.map(lambda _: True, out)

        return call

    return _differentiated_as(small, choosing(small, large, most))


def serial(fn: Callable[..., T]) -> Callable[..., T]:
    """Gives a scalar loop, which nobody differentiates, a `vmap` that keeps it scalar."""
    return _looping(fn, 1) if switch.is_on("serial") else fn


def tied(out: T, args: PyTree) -> T:
    """`out`, with every leaf batched by any `vmap` that batches a leaf of `args`.

    A custom derivative rule and its function must agree on which outputs are batched.
    """
    nothing = [leaf.reshape(-1)[:0] for leaf in jax.tree.leaves(args)]
    flag = jnp.any(jnp.concatenate([x == x for x in nothing]))
    return jax.tree.map(
        lambda x: x if x.dtype == jax.dtypes.float0 else lax.select(flag, x, x), out
    )


def split_tangents(primals: PyTree, tangents: PyTree) -> tuple[PyTree, PyTree, PyTree]:
    """In a custom JVP rule: the perturbed primals, the others, and the former's tangents."""
    perturbed = jax.tree.map(
        lambda p, t: (
            eqx.is_inexact_array(p) and not isinstance(t, jax.custom_derivatives.SymbolicZero)
        ),
        primals,
        tangents,
    )
    return *eqx.partition(primals, perturbed), eqx.filter(tangents, perturbed)


def _differentiated_as(plain: Callable[..., T], special: Callable[..., T]) -> Callable[..., T]:
    """A custom batching rule cannot be transposed, so derivatives go around it."""
    call = jax.custom_jvp(lambda *args: special(*args))
    call.defjvp(functools.partial(_jvp, plain), symbolic_zeros=True)
    return call


def _vmapped(fn: Callable[..., T], size: int, batched: PyTree, shared: PyTree) -> T:
    return jax.vmap(lambda own: fn(*eqx.combine(own, shared)), axis_size=size)(batched)


def _jvp(fn: Callable[..., T], primals: PyTree, tangents: PyTree) -> tuple[T, T]:
    moving, fixed, directions = split_tangents(primals, tangents)
    return jax.jvp(lambda moving: fn(*eqx.combine(moving, fixed)), (moving,), (directions,))


def _looping(fn: Callable[..., T], chunk: int, among_cores: bool = False) -> Callable[..., T]:
    call = jax.custom_batching.custom_vmap(fn)

    @call.def_vmap
    def rule(size: int, is_batched: list[PyTree], *args: PyTree) -> tuple[T, PyTree]:
        def batch(batched: PyTree, shared: PyTree) -> T:
            if not size or not jax.tree.leaves(batched):
                return _vmapped(fn, size, batched, shared)
            members = functools.partial(_members, fn, chunk)
            if (
                among_cores
                and min(size, len(_cores)) > 1
                and jax.sharding.get_abstract_mesh().empty
                and not threads.may_stall(members, batched, shared)
            ):
                return _on_cores(members, batched, shared)
            return members(batched, shared)

        # An outer `vmap` fills what this one leaves of the chunk.
        outer = _looping(batch, max(chunk // max(size, 1), 1), among_cores)
        out = outer(*eqx.partition(args, tuple(is_batched)))
        return out, jax.tree.map(lambda _: True, out)

    return call


def _members(fn: Callable[..., T], chunk: int, batched: PyTree, shared: PyTree) -> T:
    def member(own: PyTree) -> T:
        return fn(*eqx.combine(own, shared))

    size = trees.length(batched)
    if 1 < size <= chunk:
        return jax.vmap(member)(batched)
    return on_cpu(functools.partial(_loop, member, min(chunk, size)), jax.vmap(member), batched)


def _on_cores(fn: Callable[[PyTree, PyTree], T], batched: PyTree, shared: PyTree) -> T:
    """Gives each core an equal share of the batch, the last filled up with repeats."""
    size, mesh, spec = trees.length(batched), jax.sharding.Mesh(_cores, "cores"), jax.P("cores")
    members = np.minimum(np.arange(size + -size % len(_cores)), size - 1)
    spread = jax.shard_map(fn, mesh=mesh, in_specs=(spec, jax.P()), out_specs=spec, check_vma=False)
    return trees.index(spread(trees.index(batched, members), shared), slice(size))


def _loop(fn: Callable[[PyTree], T], chunk: int, batch: PyTree) -> T:
    if chunk == 1:
        return lax.map(fn, batch)
    # Equal chunks, the last filled up with repeats, so that there is one program to compile.
    size = trees.length(batch)
    num_chunks = -(-size // chunk)
    members = np.minimum(np.arange(num_chunks * -(-size // num_chunks)), size - 1)
    out = lax.map(jax.vmap(fn), trees.index(batch, members.reshape(num_chunks, -1)))
    return jax.tree.map(lambda x: x.reshape(len(members), *x.shape[2:])[:size], out)
