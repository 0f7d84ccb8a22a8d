"""The gamma distribution."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float
from numpyro.distributions import Distribution, constraints

from jaxpf._jax.programs import declarations
from jaxpf.distributions._counts.gamma_draw import standard_gamma
from jaxpf.distributions._counts.interface import restrict
from jaxpf.distributions._counts.precision import align, as_floats, split_product
from jaxpf.distributions._counts.saddle_point import deviance, log_peak
from jaxpf.distributions._tails.incomplete import gamma_tails
from jaxpf.distributions._tails.interface import HasTails, Tails

_LARGE_CONCENTRATION = 8.0


class Gamma(HasTails, Distribution):
    """A positive number with mean `concentration / rate` and variance `concentration / rate²`.

    Use it for noise that multiplies a rate. Draws are exact, and can be differentiated in both
    parameters to any order. One too small to represent becomes the smallest positive float, so
    that its log-density is finite. An invalid parameter gives NaN.
    """

    arg_constraints = {  # noqa: RUF012
        "concentration": constraints.positive,
        "rate": constraints.positive,
    }
    reparametrized_params = ["concentration", "rate"]  # noqa: RUF012
    _support = constraints.positive

    def __init__(
        self, concentration: ArrayLike, rate: ArrayLike = 1.0, *, validate_args: bool = False
    ):
        self.concentration, self.rate = align(*as_floats(concentration, rate))
        shape = jnp.broadcast_shapes(self.concentration.shape, self.rate.shape)
        super().__init__(shape, validate_args=validate_args)

    @declarations.smooth
    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Float[Array, "..."]:
        draw = standard_gamma(key, self.concentration, self.shape(tuple(sample_shape)))
        draw, rate = align(draw, self.rate)
        draw = jnp.maximum(draw / rate, jnp.finfo(draw.dtype).tiny)
        return jnp.where(_is_positive(rate), draw, jnp.nan)

    @declarations.smooth
    def log_prob(self, value: ArrayLike, intermediates: object = None) -> Float[Array, "..."]:
        return _log_prob(*align(*as_floats(value, self.concentration, self.rate)))

    @declarations.smooth
    def log_tails(self, value: ArrayLike) -> Tails:
        value, a, rate = align(*as_floats(value, self.concentration, self.rate))
        is_infinite = jnp.isinf(value)
        x = jnp.where(is_infinite, 1, value)
        head, rest = split_product(rate, x)
        tails = gamma_tails(a, jnp.where(is_infinite, value, rate * x), (a - head) - rest)
        return tails.nan_unless(_is_positive(a) & _is_positive(rate))

    @property
    def mean(self) -> Float[Array, "*batch"]:
        return self.concentration / self.rate

    @property
    def variance(self) -> Float[Array, "*batch"]:
        return self.mean / self.rate


def _is_positive(x: Float[Array, "*batch"]) -> Bool[Array, "*batch"]:
    return (x > 0) & jnp.isfinite(x)


@jax.jit
def _log_prob(value: Array, a: Array, rate: Array) -> Float[Array, "..."]:
    is_inside = (value > 0) & jnp.isfinite(value * rate)
    x = jnp.where(is_inside, value, 1.0)
    log_x, log_rate, log_a = jnp.log(x), jnp.log(rate), jnp.log(a)
    # The direct form cancels at a large concentration, and the other's slope in x does near a = 1.
    direct = (a - 1) * log_x + a * (log_rate - log_a + 1) - jnp.where(is_inside, rate * x, 0.0)
    head, rest = split_product(rate, x)
    saddle_point = -deviance(a, (a - head) - rest, log_a - log_rate - log_x) - log_x
    log_density = jnp.where(a < _LARGE_CONCENTRATION, direct, saddle_point) + log_peak(a) + log_a

    at_zero = jnp.where(a == 1, log_rate, jnp.where(a < 1, jnp.inf, -jnp.inf).astype(a.dtype))
    defined = _is_positive(a) & _is_positive(rate) & ~jnp.isnan(value)
    return restrict(jnp.where(value == 0, at_zero, log_density), is_inside | (value == 0), defined)
