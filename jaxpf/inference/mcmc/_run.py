"""Runs a sampler's chains. A bare call gathers the draws on the host, and may keep a checkpoint."""

from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Array, Bool, PyTree

from jaxpf._jax import trees
from jaxpf.inference._shared.checkpoint import File, checkpoint_of
from jaxpf.inference._shared.progress_loop import Loop
from jaxpf.inference.mcmc._chains import Chains, Sampler, Sizes

# Of the draws that wait on the device.
_MOST_DRAWS, _MOST_NUMBERS = 1024, 2**20


def run(
    loop: Loop,
    verb: str,
    sampler: Sampler,
    sizes: Sizes,
    path: File,
    settings: PyTree,
    until: Callable[[Chains], Bool[Array, ""] | bool] = lambda chains: False,
) -> Chains:
    """The chains at the end or, after Ctrl-C, with only the draws so far.

    Args:
        settings: those of the verb's own that a checkpoint must match.
    """
    space, likelihood = sampler.posterior.space, sampler.posterior.likelihood
    total = sizes.num_warmup + sizes.num_samples
    settings = int(sizes.num_warmup), int(sizes.num_chains), settings
    file = checkpoint_of(
        verb, path, loop, space, likelihood, sampler.key_data, settings, sampler.starts
    )
    if not loop.is_eager:
        return loop.run(verb, total, sampler, sampler.start(sizes.num_samples), until=until)

    with loop.waiting(verb):
        body = sampler.on_host()
        length = 1 if body else min(max(_MOST_NUMBERS // sampler.starts.size, 1), _MOST_DRAWS)
        fresh = sampler.start(length)
        saved = file.load(_with_draws(fresh, trees.index(_latest(fresh), np.s_[:, :0])))
    draws = _Draws(saved, sizes)

    def save(chains: Chains, force: bool = False) -> None:
        if force or file.is_due:
            whole = _with_draws(chains, draws.so_far())
            file.save(whole, np.asarray(chains.current.point)[0], force=True)

    def after(chains: Chains) -> str:
        draws.take(chains)
        save(chains)
        return "warm-up" if int(chains.step) <= sizes.num_warmup else "sampling"

    start = sampler.resumed(_with_draws(saved, _latest(fresh)))
    longest = 0 if body else length
    chains = loop.run(
        verb, total, body or sampler, start, until=until, after=after, longest_block=longest
    )
    draws.take(chains)
    # A run that was asked for fewer draws than the file holds leaves it alone.
    if path is not None and int(chains.step) > int(start.step):
        save(chains, force=True)
    return _with_draws(chains, trees.index(draws.so_far(), np.s_[:, : sizes.num_samples]))


class _Draws:
    def __init__(self, saved: Chains, sizes: Sizes) -> None:
        self.count, self.num_warmup = saved.accepted.shape[1], sizes.num_warmup
        room = max(sizes.num_samples - self.count, 0)
        self.all = jax.tree.map(
            lambda x: np.concatenate([x, np.zeros((len(x), room, *x.shape[2:]), x.dtype)], axis=1),
            _latest(saved),
        )

    def take(self, chains: Chains) -> None:
        numbers = np.arange(self.count, int(chains.step) - self.num_warmup)
        for own, new in zip(*map(jax.tree.leaves, (self.all, _latest(chains))), strict=True):
            own[:, numbers] = new[:, numbers % new.shape[1]]
        self.count += len(numbers)

    def so_far(self) -> PyTree:
        return trees.index(self.all, np.s_[:, : self.count])


def _latest(chains: Chains) -> PyTree:
    return jax.device_get((chains.kept, chains.accepted))


def _with_draws(chains: Chains, draws: PyTree) -> Chains:
    return chains._replace(kept=draws[0], accepted=draws[1])
