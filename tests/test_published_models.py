"""Dacca's cholera and England's measles give their published log-likelihoods."""

import numpy as np
import pytest
from scipy import special

import jaxpf
from benchmarks.published_models import as_plain
from tests import checks

pytestmark = pytest.mark.slow


# A paper's figure is itself a Monte Carlo estimate. Dacca's range runs from the paper's to that of
# pypomp's filter, over 14 runs of 10,000 particles. Hastings's is the paper's. London's is -3804.9
# there, but pypomp's copy of the data leaves out a week, and its filter gives this range on them.
@pytest.mark.parametrize(
    ("town", "low", "high"),
    [
        (None, -3748.6, -3748.4),
        pytest.param("Hastings", -1583.7, -1583.7, marks=pytest.mark.long),
        pytest.param("London", -3801, -3797, marks=pytest.mark.long),
    ],
)
@pytest.mark.parametrize("write", [lambda *problem: problem, as_plain], ids=["timeline", "plain"])
def test_the_published_log_likelihood(town, low, high, write):
    pytest.importorskip("pypomp", reason="The data come with the pypomp package.")
    from benchmarks import published_data

    model, ys, inputs = write(*(published_data.measles(town) if town else published_data.dacca()))
    pf = jaxpf.ParticleFilter(5000, ess_threshold=1)
    runs = np.asarray(
        checks.replicate(lambda key: pf.log_likelihood(model, ys, key=key, inputs=inputs), 6), float
    )
    error = checks.standard_error(runs)
    assert error < 0.8
    assert low - 4 * error < special.logsumexp(runs, b=1 / len(runs)) < high + 4 * error


@pytest.mark.long
def test_a_twist_finds_londons_likelihood_with_250_particles():
    pytest.importorskip("pypomp", reason="The data come with the pypomp package.")
    from benchmarks import published_data

    model, ys, inputs = published_data.measles("London")
    pf = jaxpf.TwistedFilter(250).adapt(model, ys, key=checks.KEY, inputs=inputs)
    runs = checks.replicate(lambda key: pf.log_likelihood(model, ys, key=key, inputs=inputs), 20)
    error = checks.standard_error(runs)
    assert error < 0.5
    assert -3801 - 4 * error < special.logsumexp(runs, b=1 / len(runs)) < -3797 + 4 * error
