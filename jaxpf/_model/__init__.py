"""The vocabulary: a model, its steps, parameters and data, and the laws that describe its state."""

from jaxpf._model.state_space import StateSpaceModel, Step

__all__ = ["StateSpaceModel", "Step"]
