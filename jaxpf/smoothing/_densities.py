"""The model's density along the pieces of paths that backward sampling joins."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxpf import _data, _tracing, _tree
from jaxpf.distributions._law import Law, inspect
from jaxpf.distributions._structure import has_density
from jaxpf.filters import _plan, _probe
from jaxpf.filters._cloud import Particle
from jaxpf.filters._kernel import Kernel
from jaxpf.filters._plan import Treatment
from jaxpf.gradients import Marginal
from jaxpf.smoothing._base import History


def part_without_density(kernel: Kernel) -> str | None:
    """The name of a part of the transition that has no density."""

    def first(law: Law) -> str | None:
        pairs = zip(law.labels, law.parts, strict=True)
        return next((label for label, part in pairs if not has_density(part)), None)

    return inspect(lambda: kernel.prior(_probe.example_parent(kernel)), first)


def of_future(
    history: History, t: Int[Array, ""], particle: Particle, future: PyTree
) -> Float[Array, ""]:
    """All the terms after time `t` that depend on this particle. `future` starts at `t + 1`."""
    if not history.model.state_memory:
        return kernel_at(history, t + 1).prior(particle).log_density(_tree.index(future, 0))
    last = _tree.length(history.ys) - 1

    def body(particle: Particle, row: tuple[Array, PyTree]) -> tuple[Particle, Array]:
        child, term = _step(kernel_at(history, jnp.minimum(row[0], last)), particle, row[1])
        return child, jnp.where(row[0] <= last, term, 0)

    times = t + 1 + jnp.arange(history.model.state_memory)
    return jnp.sum(lax.scan(body, particle, (times, future))[1])


def of_paths(history: History, paths: PyTree) -> Float[Array, " paths"]:
    """The joint log-density of each path and the data, for its derivative."""
    size, first = jax.tree.leaves(paths)[0].shape[1], kernel_at(history, 0)
    plan = _plan.choose(first, Marginal(1), reverse=False, whole_paths=True)
    if Treatment.PATH in plan.initial + plan.transition:
        message = (
            "BackwardSampling has no gradient for a state that has no density, or whose support "
            "moves. Use Genealogy() or FixedLag(lag)."
        )
        return _tracing.refuse_derivative(history.log_weights[-1, :1].repeat(size), message)
    times = jnp.arange(_tree.length(history.ys))
    last_seen = _data.last_observed(history.ys)

    def step(t: Array | int, previous: Particle | None, is_used: Bool[Array, ""]) -> PyTree:
        # Padding may hold anything, and a zero cotangent times NaN is NaN.
        kernel = _tree.differentiate_if(is_used, kernel_at(history, t))
        children, terms = jax.vmap(lambda *args: _step(kernel, *args))(
            previous, _tree.index(paths, t)
        )
        return children, jnp.where(is_used, terms, 0)

    def body(carry: tuple[Particle, Array], t: Array) -> tuple[PyTree, None]:
        children, terms = step(
            t, carry[0], (t <= last_seen) | ~_tree.any_nan(_tree.index(paths, t))
        )
        return (children, carry[1] + terms), None

    return lax.scan(body, step(0, None, jnp.array(True)), times[1:])[0][1]


def kernel_at(history: History, t: Array | int) -> Kernel:
    return Kernel(history.model, None, *_tree.index((history.ys, history.steps), t))


def _step(kernel: Kernel, previous: Particle | None, state: PyTree) -> tuple[Particle, Array]:
    parent = previous and previous.as_parent()
    child = kernel.child(parent, state)
    observed = kernel.log_likelihoods(_tree.index(child, None))[0]
    return child, kernel.prior(parent).log_density(state) + observed
