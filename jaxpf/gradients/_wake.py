import equinox as eqx

from jaxpf.gradients._windowed import Windowed


class Wake(Windowed):
    """Trains a model and its proposal together, from one gradient of the log-likelihood.

    The model gets the consistent gradient of `Windowed(1)`. The likelihood does not depend on the
    proposal, so that gets another in the place of zero: the gradient of its mean log-density over
    the smoothed paths. This is the wake phase of reweighted wake-sleep (Bornschein and Bengio,
    2015), and serves discrete states too. A `look_ahead` gets the gradient that brings the law it
    favours closer to the smoothed one.

    Inputs that the proposal reads get its gradient too. Use it for a log-likelihood alone.
    """

    num_parents: int = eqx.field(static=True, default=1)

    def __check_init__(self) -> None:
        if self.num_parents != 1:
            raise ValueError("Wake follows each particle's own parent. Leave `num_parents` out.")
