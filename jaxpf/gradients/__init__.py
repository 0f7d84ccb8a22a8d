"""Gradient estimators, for `ParticleFilter(gradient=...)`."""

from jaxpf.gradients._interface import AbstractGradient, Move
from jaxpf.gradients._marginal import Marginal
from jaxpf.gradients._pathwise import Pathwise
from jaxpf.gradients._wake import Wake
from jaxpf.gradients._windowed import Windowed

__all__ = ["AbstractGradient", "Marginal", "Move", "Pathwise", "Wake", "Windowed"]
