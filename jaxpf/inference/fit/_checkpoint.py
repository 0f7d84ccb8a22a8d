"""Saves a fit as it goes, in a NumPy archive with one named entry for each array."""

import os
import time
import zipfile
from pathlib import Path
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxpf import _errors
from jaxpf.inference._shared.objective import Objective
from jaxpf.inference.fit import _fingerprint
from jaxpf.inference.fit._fingerprint import digest, is_key, plain

T = TypeVar("T")

# Format 1 has no outlines and no probes. Formats 1 and 2 have other stages after the search.
_FORMAT = 3
# A file of format 3 may lack these.
_OPTIONAL = {"state[1].is_switched"}
_SECONDS_BETWEEN_SAVES = 10.0


class Checkpoint:
    """A file, tied to the arguments of one call of `fit`. With no path it does nothing."""

    def __init__(
        self,
        path: str | os.PathLike[str] | None,
        objective: Objective,
        arguments: dict[str, PyTree],
    ) -> None:
        self.path, self.objective = None if path is None else Path(path), objective
        self.saved_at = -np.inf
        parts = {
            "data": objective.likelihood.series,
            "starting model": objective.space.model,
            "filter": objective.likelihood.pf,
        }
        self.digests = {f"digest.{name}": digest(x) for name, x in arguments.items() if self.path}
        self.outlines = {
            f"outline.{name}": digest(_fingerprint.outline(x))
            for name, x in parts.items()
            if self.path
        }

    def is_older_and_differs(self, name: str) -> bool:
        """Whether there is a file of an earlier format, with another digest of this argument."""
        if self.path is None or not self.path.is_file():
            return False
        saved, entry = self._read(self.path), f"digest.{name}"
        is_older = int(saved["jaxpf_fit_format"]) < _FORMAT
        return is_older and str(saved.get(entry)) != self.digests[entry]

    def load(self, like: T) -> T:
        """The saved state, or `like` if there is no file yet. The path is known to be writable."""
        if self.path is None:
            return like
        _check_writable(self.path)
        if not self.path.exists():
            return like
        saved = self._read(self.path)
        self._check_objective(saved)
        is_older = saved["jaxpf_fit_format"] < _FORMAT
        if is_older and saved.get("state[1].step", 0) > 0:
            # The later stages begin again, from the point that they had reached.
            saved["state[0].average"] = saved["state[1].last_sound"]

        def restore(path: jax.tree_util.KeyPath, leaf: Array) -> Array:
            if is_older and _name(path).startswith("state[1]"):
                return leaf
            if _name(path) in _OPTIONAL - saved.keys():
                return leaf
            value = saved.get(_name(path))
            if value is None or (value.shape, value.dtype) != (
                plain(leaf).shape,
                plain(leaf).dtype,
            ):
                raise ValueError(self._mismatch("optimizer or settings"))
            if is_key(leaf):
                return jax.random.wrap_key_data(jnp.asarray(value), impl=jax.random.key_impl(leaf))
            return jnp.asarray(value)

        return jax.tree.map_with_path(restore, like)

    def save(self, state: PyTree, *, force: bool = False) -> None:
        if self.path is None or (
            time.monotonic() - self.saved_at < _SECONDS_BETWEEN_SAVES and not force
        ):
            return
        entries: dict[str, Any] = {_name(p): plain(x) for p, x in jax.tree.leaves_with_path(state)}
        entries |= self.digests | self.outlines
        entries |= _fingerprint.measure(self.objective, state[0].average)
        # The old file stays whole until the new one is.
        partial = _beside(self.path)
        with partial.open("wb") as file:
            np.savez(file, jaxpf_fit_format=_FORMAT, **entries)
        partial.replace(self.path)
        self.saved_at = time.monotonic()

    def _check_objective(self, saved: dict[str, np.ndarray]) -> None:
        is_probed = "probe.points" in saved
        for name, own in (self.digests | self.outlines if is_probed else self.digests).items():
            if saved.get(name) != own:
                raise ValueError(self._mismatch(name.partition(".")[2]))
        found = _fingerprint.difference(self.objective, saved) if is_probed else None
        if found == "log_prior":
            raise ValueError(self._mismatch("log_prior"))
        if found == "likelihood":
            raise ValueError(self._mismatch("likelihood, so the model's code has changed"))
        if found == "machine":
            _errors.warn(
                f"{self.path} holds a fit whose likelihood differs from this one. That may be only "
                "because another machine or release saved it, so it resumes. If the model's code "
                "has changed, choose another path."
            )
        if not is_probed and self.objective.log_prior is not None:
            _errors.warn(
                f"{self.path} is in an older format, which does not record its `log_prior`. It "
                "resumes. If the prior has changed, choose another path."
            )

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


def _beside(path: Path) -> Path:
    """A temporary file, in a folder that is made if it is missing."""
    path.parent.mkdir(parents=True, exist_ok=True)
    return path.with_name(f"{path.name}.{os.getpid()}.partial")


def _check_writable(path: Path) -> None:
    if path.is_dir():
        raise ValueError(
            f"`checkpoint` must name a file, such as 'fit.npz', but {path} is a folder."
        )
    try:
        _beside(path).touch()
        _beside(path).unlink()
    except OSError as error:
        raise ValueError(
            f"`checkpoint` cannot be saved at {path}: {error}. Choose another path."
        ) from error
