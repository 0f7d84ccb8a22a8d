"""The checkpoint of a fit, which opens the files of every earlier format too."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxpf.inference._shared.checkpoint import Checkpoint, File, Saved
from jaxpf.inference._shared.fingerprint import Probe
from jaxpf.inference._shared.objective import SEARCH, Objective
from jaxpf.inference._shared.unconstrained_space import Point

# A file of format 3 may lack these.
_OPTIONAL = {"state[1].is_switched"}


class FitCheckpoint(Checkpoint):
    # Format 1 has no outlines and no probes. Formats 1 and 2 have other stages after the search.
    format = 3

    def __init__(self, path: File, objective: Objective, recorded: PyTree = None) -> None:
        space, likelihood, log_prior = objective.space, objective.likelihood, objective.log_prior

        def log_likelihood(point: Point) -> Array:
            # The search's own function, so that nothing more is compiled.
            ticket, choice = jnp.array([SEARCH, 0], np.int32), jnp.zeros((), np.int32)
            return objective.around(point).gradient(point, ticket, choice)[1]

        probe = Probe(
            space,
            log_likelihood,
            log_prior and (lambda point: jnp.sum(log_prior(space.model_at(point)))),
            is_random=objective.is_random or objective.batch_size is not None,
        )
        arguments = {
            "starting model": (space.model, space.names, likelihood.panel.names),
            "key": objective.key_data,
            "settings": (recorded, likelihood.batched, objective.batch_size, log_prior is None),
        }
        super().__init__("fit", path, likelihood, probe, arguments)

    def format_if_differs(self, name: str) -> int | None:
        """The file's format, if there is one with another digest of this argument."""
        if self.path is None or not self.path.is_file():
            return None
        saved, entry = self._read(self.path), f"digest.{name}"
        differs = str(saved.get(entry)) != self.marks[entry]
        return int(saved[self._format_entry]) if differs else None

    def _upgraded(self, saved: Saved, fresh: Saved) -> Saved:
        if saved[self._format_entry] < self.format:
            if saved.get("state[1].step", 0) > 0:
                # The later stages begin again, from the point that they had reached.
                saved["state[0].average"] = saved["state[1].last_sound"]
            saved |= {name: x for name, x in fresh.items() if name.startswith("state[1]")}
        saved = {name: fresh[name] for name in _OPTIONAL & fresh.keys()} | saved
        for name, like in fresh.items():
            if name not in saved or (saved[name].shape, saved[name].dtype) != (
                like.shape,
                like.dtype,
            ):
                raise ValueError(self._mismatch("optimizer or settings"))
        return saved
