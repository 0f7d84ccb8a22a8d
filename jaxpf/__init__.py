from jaxpf import constraints, distributions, gradients, proposals, resampling
from jaxpf._model import StateSpaceModel, Step
from jaxpf._parameters import constrain, parameter, unconstrain
from jaxpf.filters._particle import ParticleFilter
