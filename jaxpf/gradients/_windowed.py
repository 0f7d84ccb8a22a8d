import numbers

import equinox as eqx

from jaxpf.gradients._marginal import Marginal


class Windowed(Marginal):
    """The default: `Marginal` where a density serves, and elsewhere paths whose past is forgotten.

    Where a particle has only its own parent, as in a simulator, a state with a deterministic part
    or a model with memory, old terms of the gradient are mostly noise. Of these it keeps only what
    the present state explains. Its variance then grows like T. It is consistent, since the window
    grows with N. It also follows the path of a held part whose noise turns out to be tiny.

    Attributes:
        num_parents: as for `Marginal`, but 1 is used for a model that allows no more.
        lag: scales the window. More gives less bias and more variance.
    """

    lag: float = eqx.field(static=True, default=1.0, kw_only=True)

    def __check_init__(self) -> None:
        if not isinstance(self.lag, numbers.Real) or not self.lag > 0:
            raise ValueError(f"Windowed's `lag` must be a positive number, but is {self.lag!r}.")
