"""The law of a variable's logarithm or logit, found without forming the variable.

Nine in ten draws of `Gamma(0.001, 0.001)` are below the least float32, and four in ten of
`Beta(0.01, 0.01)` round to 1. On these scales they are ordinary numbers.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro.distributions as nd
from jax.scipy.special import betaln
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxpf._jax import trees
from jaxpf.distributions._counts.gamma import Gamma
from jaxpf.distributions._reading.density import log_density
from jaxpf.distributions._reading.kinds import Distribution, core, is_library
from jaxpf.distributions._tails import truncated

Shape = tuple[int, ...]
Values = Float[Array, "*shape"]

_TRUNCATED_GAMMAS = (truncated.RightTruncatedGamma, truncated.TwoSidedTruncatedGamma)
# Where the logarithm of `rate × x` is below the first, a gamma's density is a power of x. The
# exponential of the second fits float32.
_POWER_LAW_BELOW, _LEAST_LOG = -30.0, -80.0


class Scale(NamedTuple):
    """The law of `log(x)` or, with `ends`, of the logit of the share of the way between them."""

    draw: Callable[[PRNGKeyArray], Values]
    log_density: Callable[[Values], Float[Array, ""]]
    ends: tuple[ArrayLike, ArrayLike] | None = None


def scale_of(law: Distribution, shape: Shape) -> Scale | None:
    """For a value of this shape. `None` for a law whose form is not known."""
    law = core(law)
    if not is_library(law):
        return None
    if isinstance(law, Gamma | nd.Gamma):
        gamma = Gamma(law.concentration, law.rate)
        return _of_gamma(gamma, gamma, shape)
    if isinstance(law, _TRUNCATED_GAMMAS):
        return _of_gamma(law, law.base_dist, shape)
    if isinstance(law, nd.Beta):
        return _of_beta(law, shape)
    if isinstance(law, nd.Weibull):
        power, shift = 1 / _filled(law.concentration, shape), jnp.log(_filled(law.scale, shape))
        return _affine(_of_gamma(Gamma(1.0), Gamma(1.0), shape), shift, power, shape)
    if isinstance(law, nd.TransformedDistribution):
        return _of_transformed(law, shape)
    return None


def drawn(law: Distribution, key: PRNGKeyArray, shape: Shape) -> Values:
    """From a NumPyro distribution, repeated to fill the shape."""
    with jax.numpy_rank_promotion("allow"):
        return trees.as_float(law.expand(shape[: len(shape) - law.event_dim]).sample(key))


def log_gammas(key: PRNGKeyArray, concentration: ArrayLike, shape: Shape) -> Values:
    """The logarithms of gamma draws at rate one."""
    gamma = Gamma(concentration)
    return _of_gamma(gamma, gamma, shape).draw(key)


def _of_gamma(law: Distribution, gamma: Distribution, shape: Shape) -> Scale:
    """`law` is `gamma`, or a truncation of it. Far down, the logarithm has an exponential tail."""
    slope, rate = _filled(gamma.concentration, shape), _filled(gamma.rate, shape)
    knee = jnp.maximum(_POWER_LAW_BELOW - jnp.log(rate), _LEAST_LOG)

    def draw(key: PRNGKeyArray) -> Values:
        key, tail_key = jax.random.split(key)
        logs = jnp.log(drawn(law, key, shape))
        tail = knee - jax.random.exponential(tail_key, shape, slope.dtype) / slope
        return jnp.where(logs < knee, tail, logs)

    def log_density_of(logs: Values) -> Float[Array, ""]:
        above = jnp.maximum(logs, knee)
        return log_density(law, jnp.exp(above)) + jnp.sum(above + slope * (logs - above))

    return Scale(draw, log_density_of)


def _of_beta(law: Distribution, shape: Shape) -> Scale:
    both = jnp.stack([_filled(law.concentration1, shape), _filled(law.concentration0, shape)])

    def log_density_of(logits: Values) -> Float[Array, ""]:
        logs = jax.nn.log_sigmoid(jnp.stack([logits, -logits]))
        return jnp.sum(both * logs) - jnp.sum(betaln(*both))

    return Scale(
        lambda key: jnp.subtract(*log_gammas(key, both, both.shape)), log_density_of, (0.0, 1.0)
    )


def _of_transformed(law: Any, shape: Shape) -> Scale | None:
    *earlier, last = law.transforms
    inner = nd.TransformedDistribution(law.base_dist, earlier) if earlier else law.base_dist
    if isinstance(last, nd.transforms.ExpTransform | nd.transforms.SigmoidTransform):
        ends = None if isinstance(last, nd.transforms.ExpTransform) else (0.0, 1.0)
        return Scale(lambda key: drawn(inner, key, shape), lambda x: log_density(inner, x), ends)
    if (scale := scale_of(inner, shape)) is None:
        return None
    if isinstance(last, nd.transforms.PowerTransform) and scale.ends is None:
        return _affine(scale, 0.0, last.exponent, shape)
    if isinstance(last, nd.transforms.AffineTransform) and scale.ends is not None:
        ends = [_filled(last(_filled(end, shape)), shape) for end in scale.ends]
        turned = _affine(scale, 0.0, jnp.sign(last.scale), shape)
        return turned._replace(ends=(jnp.minimum(*ends), jnp.maximum(*ends)))
    return None


def _affine(scale: Scale, shift: ArrayLike, factor: ArrayLike, shape: Shape) -> Scale:
    shift, factor = _filled(shift, shape), _filled(factor, shape)
    return Scale(
        lambda key: shift + factor * scale.draw(key),
        lambda x: scale.log_density((x - shift) / factor) - jnp.sum(jnp.log(jnp.abs(factor))),
    )


def _filled(x: Any, shape: Shape) -> Values:
    return jnp.broadcast_to(jnp.asarray(x).astype(float), shape)
