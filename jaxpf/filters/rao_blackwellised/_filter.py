"""A particle filter in which each particle carries a Kalman filter."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxpf._differentiation import Derivatives, Plan
from jaxpf._model.particles import Ancestors
from jaxpf._model.series import Series, is_missing
from jaxpf._model.state_space import StateSpaceModel
from jaxpf._model.tick import SPARE_STREAM, Tick
from jaxpf.filters._shared import particle_smoother
from jaxpf.filters._shared.recursion import Smoother, recursion_of
from jaxpf.filters._shared.sampling import AbstractSamplingFilter
from jaxpf.filters._shared.scan import trace
from jaxpf.filters.particle._particle_filter import ParticleFilter
from jaxpf.filters.rao_blackwellised import _smoother
from jaxpf.filters.rao_blackwellised._collapsed_model import Collapsed
from jaxpf.filters.rao_blackwellised._mixture import Mixture
from jaxpf.resampling import (
    AbstractResampler,
    AbstractSelection,
    AbstractTransportResampler,
    Systematic,
)
from jaxpf.smoothing import BackwardSampling, Genealogy


class RaoBlackwellisedFilter(AbstractSamplingFilter):
    """Samples part of the state, and integrates the rest out exactly (Chen and Liu, 2000).

    The model is an ordinary one, whose state is a dict. Given the other entries, the `linear` ones
    must be linear Gaussian in the transition and the observation, and the others must move without
    regard to them. The likelihood is unbiased, and has less variance than `ParticleFilter`'s at
    the same N. The gradient is consistent. A step costs N Kalman steps.

    Attributes:
        linear: the key, or a tuple of keys, of the state's linear Gaussian entries.
        num_particles, resampler, ess_threshold, max_bytes: as for `ParticleFilter`.
    """

    linear: str | tuple[str, ...] = eqx.field(static=True, kw_only=True)
    resampler: AbstractResampler = eqx.field(default=Systematic(), kw_only=True)
    ess_threshold: float = eqx.field(static=True, default=0.5, kw_only=True)

    _belief_type = Mixture

    def __check_init__(self) -> None:
        if isinstance(self._inner().resampler, AbstractSelection):
            raise TypeError(
                "The particles of RaoBlackwellisedFilter hold laws, and not states for an "
                "AbstractSelection to see. Use ParticleFilter, or a resampler such as Systematic()."
            )

    def advance(
        self, model: StateSpaceModel, belief: Mixture | None, tick: Tick, derivatives: Derivatives
    ) -> tuple[Mixture, Float[Array, ""], Ancestors | None]:
        # The Kalman step has the observation. The particle step only learns whether there is one.
        flag = tick._replace(y=jnp.where(is_missing(tick.y), jnp.nan, jnp.zeros((), float)))
        known = derivatives.known
        derivatives = derivatives._replace(known=known and (known[0].cloud, known[1]))
        cloud, increment, ancestors = self._inner().advance(
            self._collapse(model, tick.y), belief and belief.cloud, flag, derivatives
        )
        return Mixture(cloud, tick.stream(SPARE_STREAM)), increment, ancestors

    def plan(
        self,
        model: StateSpaceModel,
        tick: Tick,
        *,
        is_online: bool = False,
        smoother: Smoother = None,
    ) -> Plan:
        return self._inner().plan(
            self._collapse(model, tick.y),
            tick._replace(y=jnp.zeros((), float)),
            is_online=is_online,
        )

    def _check_method(self, method: Smoother) -> None:
        remedy = "use BackwardSampling() or Genealogy()"
        particle_smoother.refuse_method(self, method, BackwardSampling | Genealogy, remedy)
        if isinstance(self.resampler, AbstractTransportResampler):
            raise ValueError(
                "RaoBlackwellisedFilter's smoother needs a resampler that picks indices."
            )

    def _smoothed(
        self,
        model: StateSpaceModel,
        series: Series,
        key: PRNGKeyArray,
        method: Smoother,
        method_key: PRNGKeyArray,
    ) -> PyTree:
        def record(belief: Mixture, ancestors: Ancestors) -> PyTree:
            return belief.cloud.particles, belief.cloud.log_weights(), ancestors

        state, _, kept = trace(recursion_of(self), model, series, key, record)
        history = particle_smoother.history_of(model, series, state, *kept)
        return _smoother.smoothed(method_key, history, state, method, self.max_bytes)

    def _collapse(self, model: StateSpaceModel, y: PyTree) -> Collapsed:
        if model.state_memory:
            raise ValueError("RaoBlackwellisedFilter has no state_memory. Use ParticleFilter.")
        return Collapsed(model, y, (self.linear,) if isinstance(self.linear, str) else self.linear)

    def _inner(self) -> ParticleFilter:
        return ParticleFilter(
            self.num_particles, resampler=self.resampler, ess_threshold=self.ess_threshold
        )
