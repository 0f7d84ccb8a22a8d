"""The smoothers of the Rao-Blackwellised filter and the ensemble filter."""

import itertools

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import jaxpf
from jaxpf import distributions as dist
from jaxpf.smoothing import BackwardSampling, FixedLag
from tests import checks, exact, models
from tests.checks import KEY
from tests.filters.particle.test_rao_blackwellised import YS, Switching
from tests.models import PLANE, PLANE_YS, M, variant

COLLAPSED = jaxpf.RaoBlackwellisedFilter(2000, linear="level", ess_threshold=1)
ENSEMBLE = jaxpf.EnsembleKalmanFilter(2000)


def enumerated(stay=0.8, a=0.9, r=0.5):
    """At each time: the wild regime's chance, the level's moments, and their product's mean."""
    terms, found = [], []
    for path in map(np.array, itertools.product([0, 1], repeat=len(YS))):
        q, noise = [0.0, *np.where(path[:-1], 1.5, 0.3) ** 2], list((r * (1 + path)) ** 2)
        run = exact.smoothed(YS, a, q, 1.0, noise, 1.0)
        terms.append(np.log(np.prod(np.where(np.diff(path), 1 - stay, stay))) + run[0])
        mean, variance = run.means[:, 0], run.variances[:, 0]
        found.append([path, mean, variance + mean**2, path * mean])
    chance, mean, square, joint = np.tensordot(special.softmax(terms), found, 1)
    return np.array([chance, mean, square - mean**2, joint])


@pytest.mark.long
def test_the_rao_blackwellised_smoother_matches_enumeration():
    def summaries(key):
        result = jaxpf.smooth(Switching(), YS, COLLAPSED, key=key)
        joint = result.expectation(lambda x: x["regime"] * x["level"])
        mean = result.mean()
        return jnp.stack([mean["regime"], mean["level"], result.variance()["level"], joint])

    checks.assert_close(checks.replicate(summaries), enumerated(), 0.005)


@pytest.mark.slow
def test_the_ensemble_smoother_matches_the_kalman_smoother():
    def moments(key):
        result = jaxpf.smooth(models.plane(), PLANE_YS, ENSEMBLE, key=key)
        return jnp.stack([result.mean(), result.variance()])

    checks.assert_close(checks.replicate(moments), exact.smoothed(PLANE_YS, *PLANE)[1:], 0.005)


def test_a_method_that_cannot_serve_is_refused():
    def simulated(self, x, step):
        regime = dist.Simulator(lambda key: 1 - x["regime"])
        return Switching.transition(self, x, step) | {"regime": regime}

    for model, pf, method, remedy in (
        (Switching(), COLLAPSED, FixedLag(1), "Genealogy"),
        (variant(Switching, transition=simulated), COLLAPSED, BackwardSampling(), "'regime'"),
        (M(), ENSEMBLE, BackwardSampling(), "leave `method` out"),
    ):
        with pytest.raises(ValueError, match=remedy):
            eqx.filter_eval_shape(jaxpf.smooth, model, YS, pf, key=KEY, method=method)
