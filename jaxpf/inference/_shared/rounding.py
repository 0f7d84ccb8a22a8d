"""Reports a prior or a posterior whose mass lies where floats cannot follow."""

from collections.abc import Callable
from typing import Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxpf import _errors
from jaxpf.distributions._unconstrained.joint import Joint
from jaxpf.inference._shared.population import Points

# A smaller share changes an answer by less than its Monte Carlo error.
_WORRYING_SHARE = 0.01
# In the mean log-likelihood, beyond three standard errors.
_WORRYING_CHANGE = 0.02
# A vague coordinate this near its centre is within ten orders of magnitude of it.
_NEAR, _FEWEST_NEAR = 3.8, 3


class HasPrior(Protocol):
    def joint(self) -> Joint: ...


def report_first_draws(verb: str, owner: HasPrior, points: Points) -> None:
    """Of a prior. Where none fall, nothing would show that the likelihood is far higher."""
    report_lost_mass(verb, owner, points)
    if (count := int(_fewest_near(owner, points))) < _FEWEST_NEAR:
        _errors.warn(
            f"{verb}: A prior is so vague that only {count} of its {len(points):,} draws have an "
            "ordinary size, so the posterior's peak may be missed, and the result is unreliable. "
            "Use more draws, or a narrower prior."
        )


def report_lost_mass(
    verb: str, owner: HasPrior, points: Points, most: float = _WORRYING_SHARE
) -> None:
    """Warns if more than the share `most` of these points are where rounding spoils the prior."""
    for name, is_lost in _lost(owner, points).items():
        if (share := np.mean(np.asarray(is_lost))) > most:
            _errors.warn(
                f"{verb}: {share:.1%} of the draws of {name} all but round to the edge of its "
                f"range in {points.dtype}. Its prior's mass beyond that is lost, so the posterior "
                "and any evidence are unreliable. Use a narrower prior, or a Gamma, InverseGamma, "
                "LogNormal, Beta or Dirichlet, which lose none, or make its logarithm or logit "
                "the parameter."
            )


def report_held_values(
    verb: str,
    owner: HasPrior,
    points: Points,
    weights: Float[ArrayLike, " n"],
    log_likelihoods: Callable[[Points], Float[Array, " n"]],
) -> None:
    """Warns if the posterior holds values at a limit, and the likelihood has not levelled off.

    Args:
        log_likelihoods: with the same noise at each call.
    """
    inside, is_held = _inward(owner, points)
    w = np.asarray(weights, float)
    names = [name for name, flags in is_held.items() if w @ np.asarray(flags) > _WORRYING_SHARE]
    if not names:
        return
    changes = np.asarray(log_likelihoods(inside) - log_likelihoods(points), float)
    changes = np.where(np.any(list(is_held.values()), axis=0) & np.isfinite(changes), changes, 0)
    # A likelihood that falls steeply there loses no more than the weight that it has.
    changes = np.clip(changes, -1, 1)
    mean = w @ changes
    if abs(mean) > _WORRYING_CHANGE + 3 * np.linalg.norm(w * (changes - mean)):
        _errors.warn(
            f"{verb}: The posterior of {' and '.join(names)} reaches values too extreme for "
            f"{points.dtype}. The likelihood is given the nearest safe ones, but still changes "
            "there, so the result is unreliable. Rescale the parameter, make its logarithm or "
            "logit the parameter, or use a narrower prior."
        )


@eqx.filter_jit
def _fewest_near(owner: HasPrior, points: Points) -> Int[Array, ""]:
    joint = owner.joint()
    counts = jnp.sum(jnp.abs(points - joint.centre[None]) < _NEAR, axis=0)
    return jnp.min(counts, where=joint.is_vague, initial=len(points))


@eqx.filter_jit
def _lost(owner: HasPrior, points: Points) -> dict[str, Bool[Array, " n"]]:
    joint = owner.joint()
    return dict(zip(joint.names, jax.vmap(joint.is_lost, out_axes=1)(points), strict=True))


@eqx.filter_jit
def _inward(owner: HasPrior, points: Points) -> tuple[Points, dict[str, Bool[Array, " n"]]]:
    joint = owner.joint()
    inside, is_held = jax.vmap(joint.inward)(points)
    return inside, dict(zip(joint.names, jnp.transpose(is_held), strict=True))
