"""Saves a verb's work as it goes, in a NumPy archive with one named entry for each array."""

import os
import time
import zipfile
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxpf import _errors
from jaxpf._jax import trees
from jaxpf._jax.random import prng
from jaxpf.inference._shared import fingerprint
from jaxpf.inference._shared.fingerprint import Probe, digest, plain
from jaxpf.inference._shared.likelihood import Likelihood
from jaxpf.inference._shared.progress_loop import Loop
from jaxpf.inference._shared.unconstrained_space import Point, model_at

T = TypeVar("T")
File: TypeAlias = str | os.PathLike[str] | None
Saved: TypeAlias = dict[str, np.ndarray]

_SECONDS_BETWEEN_SAVES = 10.0
# Recording the objective takes two runs of the filter, and gets at most this share of the time.
_SHARE_FOR_PROBES = 0.05


class Checkpoint:
    """A file, tied to the arguments of one call of a verb. With no path it does nothing.

    A state is a pytree whose fields are stored by name. Its arrays may grow between saves.
    """

    format = 1

    def __init__(
        self,
        verb: str,
        path: File,
        likelihood: Likelihood,
        probe: Probe,
        arguments: dict[str, PyTree],
    ) -> None:
        self.verb, self.path, self.probe = verb, None if path is None else Path(path), probe
        self.saved_at, self.marks = -np.inf, {}
        self.measured, self.next_measure = {}, -np.inf
        if path is not None:
            pf, series = likelihood.pf, likelihood.series
            kind = type(pf).__name__, likelihood.num_particles
            given = {"data": series} | arguments | {"filter": kind}
            parts = {"data": series, "starting model": probe.space.model, "filter": pf}
            self.marks = {f"digest.{name}": digest(x) for name, x in given.items()}
            self.marks |= {
                f"outline.{name}": digest(fingerprint.outline(x)) for name, x in parts.items()
            }

    def load(self, like: T) -> T:
        """The saved state, or `like` if there is no file yet. The path is known to be writable."""
        if self.path is None:
            return like
        _check_writable(self.path)
        if not self.path.exists():
            return like
        saved = self._read(self.path)
        self._check_objective(saved)
        saved = self._upgraded(saved, entries_of(like))

        def restore(path: jax.tree_util.KeyPath, leaf: Array) -> Array:
            value = saved.get(_name(path))
            if value is None or value.dtype != plain(leaf).dtype:
                raise ValueError(self._mismatch("settings"))
            if trees.is_key(leaf):
                return jax.random.wrap_key_data(jnp.asarray(value), impl=jax.random.key_impl(leaf))
            return jnp.asarray(value)

        return jax.tree.map_with_path(restore, like)

    @property
    def is_due(self) -> bool:
        return self.path is not None and time.monotonic() - self.saved_at >= _SECONDS_BETWEEN_SAVES

    def save(self, state: PyTree, point: Point, *, force: bool = False) -> None:
        """`point` is one that the work has reached, at which the objective is recorded."""
        if self.path is None or not (force or self.is_due):
            return
        if (began := time.monotonic()) >= self.next_measure or force:
            self.measured = fingerprint.measure(self.probe, point)
            self.next_measure = began + (time.monotonic() - began) / _SHARE_FOR_PROBES
        entries: dict[str, Any] = entries_of(state) | self.marks
        entries |= self.measured | {self._format_entry: self.format}
        # The old file stays whole until the new one is.
        partial = _beside(self.path)
        with partial.open("wb") as file:
            np.savez(file, **entries)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(self.path)
        self.saved_at = time.monotonic()

    @property
    def _format_entry(self) -> str:
        return f"jaxpf_{self.verb}_format"

    def _upgraded(self, saved: Saved, fresh: Saved) -> Saved:
        """The entries of a file of any format, as the latest would have them."""
        return saved

    def _check_objective(self, saved: Saved) -> None:
        is_probed = "probe.points" in saved
        for name, own in self.marks.items():
            if saved.get(name) != own and (is_probed or name.startswith("digest")):
                raise ValueError(self._mismatch(name.partition(".")[2]))
        found = fingerprint.difference(self.probe, saved) if is_probed else None
        if found == "log_prior":
            raise ValueError(self._mismatch("log_prior" if self.verb == "fit" else "prior"))
        if found == "likelihood":
            raise ValueError(self._mismatch("likelihood, so the model's code has changed"))
        if found == "machine":
            _errors.warn(
                f"{self.path} holds {self._what} whose likelihood differs from this one. That may "
                "be only because another machine or release saved it, so it resumes. If the "
                "model's code has changed, choose another path."
            )
        if not is_probed and self.probe.log_prior is not None:
            _errors.warn(
                f"{self.path} is in an older format, which does not record its `log_prior`. It "
                "resumes. If the prior has changed, choose another path."
            )

    def _read(self, path: Path) -> Saved:
        try:
            with np.load(path) as archive:
                saved = dict(archive)
            version = int(saved[self._format_entry])
        except (EOFError, KeyError, TypeError, ValueError, zipfile.BadZipFile) as error:
            raise ValueError(
                f"{path} is not a checkpoint of jaxpf.{self.verb}, or is damaged. It has been left "
                "alone: choose another path."
            ) from error
        if version > self.format:
            raise ValueError(f"{path} was saved by a newer jaxpf. Upgrade to resume it.")
        return saved

    @property
    def _what(self) -> str:
        return "a fit" if self.verb == "fit" else f"a run of {self.verb}"

    def _mismatch(self, name: str) -> str:
        return (
            f"{self.path} holds {self._what} that differs in its {name}. To resume it, repeat the "
            "first call exactly. To start afresh, choose another path."
        )


def checkpoint_of(
    verb: str,
    path: File,
    loop: Loop,
    space: Any,
    likelihood: Likelihood,
    key_data: prng.KeyData,
    settings: PyTree,
    starts: PyTree = None,
) -> Checkpoint:
    """For a verb that works with the likelihood's values, and with any prior of its space."""
    check_bare(verb, path, loop)

    def log_likelihood(point: Point) -> PyTree:
        return likelihood.values(model_at(space, point), prng.standard_key(key_data))

    probe = Probe(space, log_likelihood, getattr(space, "log_prior", None), likelihood.pf.is_random)
    start = space.model, space.names, likelihood.panel.names, starts
    arguments = {"starting model": start, "key": key_data, "settings": repr(settings)}
    return Checkpoint(verb, path, likelihood, probe, arguments)


def check_bare(verb: str, path: File, loop: Loop) -> None:
    if path is not None and not loop.is_eager:
        raise ValueError(f"`checkpoint` needs a bare call of {verb}, outside jit and vmap.")


def entries_of(state: PyTree) -> Saved:
    return {_name(path): plain(leaf) for path, leaf in jax.tree.leaves_with_path(state)}


def _name(path: jax.tree_util.KeyPath) -> str:
    return "state" + jax.tree_util.keystr(path)


def _beside(path: Path) -> Path:
    """A temporary file, in a folder that is made if it is missing."""
    path.parent.mkdir(parents=True, exist_ok=True)
    return path.with_name(f"{path.name}.{os.getpid()}.partial")


def _check_writable(path: Path) -> None:
    if path.is_dir():
        raise ValueError(
            f"`checkpoint` must name a file, such as 'run.npz', but {path} is a folder."
        )
    try:
        _beside(path).touch()
        _beside(path).unlink()
    except OSError as error:
        raise ValueError(
            f"`checkpoint` cannot be saved at {path}: {error}. Choose another path."
        ) from error
