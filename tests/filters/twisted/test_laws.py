"""What `run`, `smooth`, `forecast` and `diagnose` give, though the particles look ahead."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxpf
from jaxpf import smoothing
from tests import exact
from tests.checks import KEY, assert_close, replicate
from tests.filters.twisted.problems import POINT, YS, Substeps
from tests.models import M

# The later data tell much here, so that the filter and the smoother are far apart.
MODEL, MATRICES = M(0.95, 0.4, 1.0), (0.95, 0.16, 1.0, 1.0, 1.0)


@pytest.fixture(scope="module")
def pf():
    return jaxpf.TwistedFilter(2000).adapt(MODEL, YS, key=KEY)


@pytest.mark.slow
def test_run_gives_the_filters_laws_and_increments_with_the_twisted_total(pf):
    def run(key):
        result = pf.run(MODEL, YS, key=key)
        total = pf.log_likelihood(MODEL, YS, key=key)
        totals = (
            result.log_likelihood,
            result.state.log_likelihood,
            result.log_likelihood_increments.sum(),
        )
        return (
            result.mean(),
            result.variance(),
            result.log_likelihood_increments,
            jnp.stack(totals) - total,
        )

    means, variances, increments, gaps = replicate(run)
    laws = exact.filtered(YS, *MATRICES)
    totals = [exact.smoothed(YS[: t + 1], *MATRICES).log_likelihood for t in range(len(YS))]
    assert_close(means, laws.means[:, 0], 0.02)
    assert_close(variances, laws.variances[:, 0], 0.02)
    assert_close(increments, np.diff(totals, prepend=0), 0.02)
    assert np.abs(gaps).max() < 1e-4
    assert not increments[:, 2].any()


@pytest.mark.slow
@pytest.mark.sampled(1)
@pytest.mark.parametrize(
    "method",
    [
        smoothing.BackwardSampling(),
        None,
        smoothing.BackwardSampling(200, exact=True),
        smoothing.FixedLag(2),
    ],
)
def test_each_smoother_gives_its_own_law(pf, method):
    means = replicate(lambda key: jaxpf.smooth(MODEL, YS, pf, key=key, method=method).mean())
    lag = getattr(method, "lag", len(YS))
    wanted = [exact.smoothed(YS[: t + lag + 1], *MATRICES).means[t, 0] for t in range(len(YS))]
    assert_close(means, wanted, 0.02)


@pytest.mark.long
def test_a_simulators_paths_hardly_merge():
    model = Substeps(*POINT)
    ys = jaxpf.simulate(model, 300, key=KEY)[1]
    twisted, plain = (
        jaxpf.smooth(model, ys, kind(200), key=KEY)
        for kind in (jaxpf.TwistedFilter, jaxpf.ParticleFilter)
    )
    assert twisted.distinct_ancestors.min() > 100 > 5 > plain.distinct_ancestors.min()
    law = exact.autoregression(ys, *POINT)
    errors = (twisted.mean() - law.means[:, 0]) / np.sqrt(law.variances[:, 0])
    assert np.mean(errors**2) < 3 / 100


@pytest.mark.long
def test_forecast_and_diagnose_start_from_the_filtered_law(pf):
    means = exact.filtered(YS, *MATRICES).means[:, 0]
    ahead = replicate(lambda key: jaxpf.forecast(MODEL, YS, pf, key=key, horizon=1).states.mean())
    assert_close(ahead, [0.95 * means[-1]], 0.02)
    found = jaxpf.diagnose(MODEL, YS, pf, key=KEY)
    np.testing.assert_allclose(found.predictive_mean[1:], 0.95 * means[:-1], atol=0.2)
    assert found.standard_error < 0.02


@pytest.mark.slow
def test_diagnose_tells_when_a_twist_would_help():
    rough = jaxpf.diagnose(M(*POINT), YS, jaxpf.ParticleFilter(30), key=KEY)
    assert rough.twisted_gain > 10
    assert "a TwistedFilter would help" in rough.summary()
    quiet = jaxpf.diagnose(M(*POINT), YS, jaxpf.ParticleFilter(30), key=KEY, target_error=1e3)
    assert "wist" not in quiet.summary()
