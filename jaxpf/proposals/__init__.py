"""Proposals: for `ParticleFilter(proposal=...)`, and for `importance_sample(proposal=...)`."""

from jaxpf.proposals._importance.at_mode import AtMode
from jaxpf.proposals._importance.kernel_density import KernelDensity
from jaxpf.proposals._interface import AbstractProposal
from jaxpf.proposals._laplace import Laplace
from jaxpf.proposals._locally_optimal import LocallyOptimal

__all__ = ["AbstractProposal", "AtMode", "KernelDensity", "Laplace", "LocallyOptimal"]
