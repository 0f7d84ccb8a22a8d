"""Saves a fit as it goes, in a NumPy archive with one named entry for each array."""

import hashlib
import os
import time
import zipfile
from pathlib import Path
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

T = TypeVar("T")

_FORMAT = 1
_SECONDS_BETWEEN_SAVES = 10.0


class Checkpoint:
    """A file, tied to the arguments of one call of `fit`. With no path it does nothing."""

    def __init__(self, path: str | os.PathLike[str] | None, arguments: dict[str, PyTree]) -> None:
        self.path = None if path is None else Path(path)
        self.digests = {name: _digest(tree) for name, tree in arguments.items() if self.path}
        self.saved_at = -np.inf

    def load(self, like: T) -> T:
        """The saved state, or `like` if there is no file yet."""
        if self.path is None or not self.path.exists():
            return like
        saved = self._read(self.path)
        for name, digest in self.digests.items():
            if saved.get(f"digest.{name}") != digest:
                raise ValueError(self._mismatch(name))

        def restore(path: jax.tree_util.KeyPath, leaf: Array) -> Array:
            value = saved.get(_name(path))
            if value is None or (value.shape, value.dtype) != (
                _plain(leaf).shape,
                _plain(leaf).dtype,
            ):
                raise ValueError(self._mismatch("optimizer or settings"))
            if _is_key(leaf):
                return jax.random.wrap_key_data(jnp.asarray(value), impl=jax.random.key_impl(leaf))
            return jnp.asarray(value)

        return jax.tree.map_with_path(restore, like)

    def save(self, state: PyTree, *, force: bool = False) -> None:
        if self.path is None or (
            time.monotonic() - self.saved_at < _SECONDS_BETWEEN_SAVES and not force
        ):
            return
        entries: dict[str, Any] = {_name(p): _plain(x) for p, x in jax.tree.leaves_with_path(state)}
        entries |= {f"digest.{name}": digest for name, digest in self.digests.items()}
        # The old file stays whole until the new one is.
        partial = self.path.with_name(f"{self.path.name}.{os.getpid()}.partial")
        with partial.open("wb") as file:
            np.savez(file, jaxpf_fit_format=_FORMAT, **entries)
        partial.replace(self.path)
        self.saved_at = time.monotonic()

    def _read(self, path: Path) -> dict[str, np.ndarray]:
        try:
            with np.load(path) as archive:
                saved = dict(archive)
            version = int(saved["jaxpf_fit_format"])
        except (EOFError, KeyError, TypeError, ValueError, zipfile.BadZipFile) as error:
            raise ValueError(
                f"{path} is not a checkpoint of jaxpf.fit, or is damaged. It has been left alone: "
                "choose another path."
            ) from error
        if version > _FORMAT:
            raise ValueError(f"{path} was saved by a newer jaxpf. Upgrade to resume it.")
        return saved

    def _mismatch(self, name: str) -> str:
        return (
            f"{self.path} holds a fit that differs in its {name}. To resume it, repeat the first "
            "call exactly. To start afresh, choose another path."
        )


def _name(path: jax.tree_util.KeyPath) -> str:
    return "state" + jax.tree_util.keystr(path)


def _is_key(leaf: Array) -> bool:
    return eqx.is_array(leaf) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _plain(leaf: PyTree) -> np.ndarray:
    return np.asarray(jax.random.key_data(leaf) if _is_key(leaf) else leaf)


def _digest(tree: PyTree) -> str:
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        if eqx.is_array_like(leaf) or isinstance(leaf, str):
            digest.update(_plain(leaf).tobytes())
    return digest.hexdigest()
