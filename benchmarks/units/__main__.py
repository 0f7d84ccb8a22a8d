import sys

from benchmarks.units import lattice, lorenz, towns

STUDIES = {
    "towns": towns.compared,
    "device": towns.timed,
    "lattice": lattice.fitting,
    "scaling": lattice.scaling,
    "bias": lattice.bias,
    "lorenz": lorenz.study,
}

for name in sys.argv[1:] or STUDIES:
    STUDIES[name]()
