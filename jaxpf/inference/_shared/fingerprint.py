"""What a checkpoint records of its objective, so that it resumes no other.

Data and settings are hashed. Code cannot be, since it reads globals and closures, and a harmless
edit would change the hash. So the objective is also evaluated, at points that the file keeps.
"""

import dataclasses
import hashlib
import importlib.metadata
import platform
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxpf._jax import trees
from jaxpf.inference._shared.unconstrained_space import Point

Entries = Mapping[str, np.ndarray]
Difference = Literal["log_prior", "likelihood", "machine"]

# A prior may differ only far out, as a penalty does. These are in units of `Space.scale`.
_PRIOR_DISTANCES = np.repeat([0.1, 0.3, 1.0, 3.0], 4)
# Relative, on the machine that saved the file and on any other.
_TOLERANCES = 1e-6, 1e-4
# Raise this when a change moves the numbers that a key gives, so that older files still resume.
_DRAWS = 3
# These change where a filter runs, or whether it does, and never what it gives.
_NO_EFFECT = frozenset({"sharding", "max_bytes"})


class Probe(NamedTuple):
    """An objective, as functions of a point in its space."""

    space: Any
    log_likelihood: Callable[[Point], PyTree]
    """With the same noise at every call."""
    log_prior: Callable[[Point], PyTree] | None
    is_random: bool


def digest(tree: PyTree) -> str:
    """Of the values of the leaves. Files of format 1 depend on this staying as it is."""
    found = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        if eqx.is_array_like(leaf) or isinstance(leaf, str):
            found.update(plain(leaf).tobytes())
    return found.hexdigest()


def outline(node: object) -> list[str]:
    """The classes, static fields and shapes that `digest` of the leaves would miss."""
    return list(_outline(node))


def measure(objective: Probe, point: Point) -> dict[str, np.ndarray]:
    """The objective at the start and at `point`, as entries for a file."""
    points = np.stack([objective.space.start(), point])
    return {
        "probe.points": points,
        "probe.machine": np.asarray(_machine()),
        "probe.log_prior": _log_priors(objective, points),
        "probe.likelihood": _log_likelihoods(objective, points),
    }


def difference(objective: Probe, saved: Entries) -> Difference | None:
    """Which part of the objective has changed, or `"machine"` if that cannot be told."""
    points, is_elsewhere = saved["probe.points"], str(saved["probe.machine"]) != _machine()
    # An accelerator need not add up in the same order twice.
    is_elsewhere |= jax.default_backend() != "cpu"

    def agrees(found: np.ndarray, name: str) -> bool:
        tolerance = _TOLERANCES[is_elsewhere]
        return np.allclose(found, saved[name], tolerance, tolerance, equal_nan=True)

    if not agrees(_log_priors(objective, points), "probe.log_prior"):
        return "log_prior"
    if agrees(_log_likelihoods(objective, points), "probe.likelihood"):
        return None
    # Another release or processor may draw other particles from the same key.
    return "machine" if is_elsewhere and objective.is_random else "likelihood"


def plain(leaf: PyTree) -> np.ndarray:
    return np.asarray(jax.random.key_data(leaf) if trees.is_key(leaf) else leaf)


def _log_likelihoods(objective: Probe, points: np.ndarray) -> np.ndarray:
    return np.array([objective.log_likelihood(x) for x in map(jnp.asarray, points)])


def _log_priors(objective: Probe, points: np.ndarray) -> np.ndarray:
    if (log_prior := objective.log_prior) is None:
        return np.zeros(0)
    # Sines of whole numbers are scattered, and need no generator whose stream could change.
    shape = len(_PRIOR_DISTANCES), points.shape[1]
    offsets = _PRIOR_DISTANCES[:, None] * np.sin(np.arange(1, np.prod(shape) + 1) ** 2).reshape(
        shape
    )
    offsets = offsets * np.asarray(objective.space.scale(jnp.asarray(points[0])))[None]
    around = np.concatenate([points, points[:1] + offsets]).astype(points.dtype)
    return np.asarray(jax.vmap(log_prior)(jnp.asarray(around)))


def _machine() -> str:
    try:
        release = importlib.metadata.version("jaxpf")
    except importlib.metadata.PackageNotFoundError:
        release = ""
    devices = f"{jax.device_count()} {jax.devices()[0].device_kind}"
    return digest((release, _DRAWS, jax.__version__, devices, platform.node()))


def _outline(node: object) -> Iterator[str]:
    if dataclasses.is_dataclass(node) and not isinstance(node, type):
        # A model's class may be renamed, since its code is measured.
        yield type(node).__name__ * type(node).__module__.startswith("jaxpf.")
        for field in dataclasses.fields(node):
            value = getattr(node, field.name, None)
            # A field that a later release adds, with a default, must not disown the file.
            is_default = not eqx.is_array(value) and eqx.tree_equal(value, field.default) is True
            if field.name not in _NO_EFFECT and not is_default:
                yield field.name
                yield from _outline(value)
    elif isinstance(node, Mapping):
        for name in sorted(node, key=str):
            yield str(name)
            yield from _outline(node[name])
    elif isinstance(node, list | tuple):
        yield from (line for item in node for line in _outline(item))
    elif isinstance(node, jax.Array | np.ndarray | np.generic):
        yield f"{node.dtype}{node.shape}{digest(node)}"
    elif isinstance(node, str | int | float | None):
        yield repr(node)
