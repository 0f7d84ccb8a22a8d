"""The predictions of a sampler's result."""

import abc

import equinox as eqx
import jax
from jaxtyping import PRNGKeyArray, PyTree

from jaxpf import _errors
from jaxpf._jax.random import prng
from jaxpf._jax.verbs import verb
from jaxpf._model.weighted_sample import WeightedSample
from jaxpf._prediction import posterior
from jaxpf._prediction.forecast import Forecast
from jaxpf.filters._shared.interface import AbstractFilter


class Predictive(eqx.Module):
    """A posterior, which predicts with `num_draws` of its models.

    If a panel gave it, with parameters `per_dataset`, then `dataset` says whose to use.
    """

    @verb
    def simulate(
        self,
        num_steps: int,
        *,
        key: PRNGKeyArray,
        inputs: PyTree = None,
        like: PyTree = None,
        num_draws: int = 1000,
        dataset: int | None = None,
    ) -> tuple[WeightedSample, WeightedSample]:
        """Replicated states and data: a series from each model, as `jaxpf.simulate` draws it.

        Both are samples of whole paths, with leaves `[num_steps, num_draws, ...]`.
        """
        return posterior.replicated(*self._keyed(num_draws, key, dataset), num_steps, inputs, like)

    @verb
    def forecast(
        self,
        ys: PyTree,
        pf: AbstractFilter,
        *,
        key: PRNGKeyArray,
        inputs: PyTree = None,
        horizon: int,
        future_inputs: PyTree = None,
        future_ys: PyTree = None,
        num_draws: int = 200,
        dataset: int | None = None,
    ) -> Forecast:
        """`jaxpf.forecast` with the parameters integrated out: 50 paths from each model.

        Args:
            ys: the data that gave this posterior. Later ones move only the state.
        """
        models, keys = self._keyed(num_draws, key, dataset)
        return posterior.forecast_of(
            models, keys, ys, pf, inputs, horizon, future_inputs, future_ys
        )

    @abc.abstractmethod
    def _models(self, num_draws: int, key: PRNGKeyArray, dataset: int | None) -> PyTree:
        """Equally weighted, along the leading axis of the arrays."""

    def _keyed(
        self, num_draws: int, key: PRNGKeyArray, dataset: int | None
    ) -> tuple[PyTree, PRNGKeyArray]:
        _errors.check_count("num_draws", num_draws)
        keys = jax.random.split(prng.derived_key(key), num_draws + 1)
        return self._models(num_draws, keys[0], dataset), keys[1:]
