"""Proposals that see the observation, for `ParticleFilter(proposal=...)`."""

from jaxpf.proposals._base import AbstractProposal
from jaxpf.proposals._locally_optimal import LocallyOptimal

__all__ = ["AbstractProposal", "LocallyOptimal"]
