"""Proposals: for `ParticleFilter(proposal=...)`, and for `importance_sample(proposal=...)`."""

from jaxpf.proposals._at_mode import AtMode
from jaxpf.proposals._base import AbstractProposal
from jaxpf.proposals._kernel_density import KernelDensity
from jaxpf.proposals._locally_optimal import LocallyOptimal

__all__ = ["AbstractProposal", "AtMode", "KernelDensity", "LocallyOptimal"]
