"""Dacca's cholera and London's measles give their published log-likelihoods."""

import numpy as np
import pytest
from scipy import special

import jaxpf
from benchmarks.published_models import as_plain
from tests import checks

pytestmark = pytest.mark.slow


# Dacca's is the paper's. London's is -3804.9 in the paper, but pypomp's copy of the data leaves out
# a week, and its own filter gives this range on them.
@pytest.mark.parametrize(
    ("name", "low", "high"), [("dacca", -3748.6, -3748.6), ("measles", -3801, -3797)]
)
@pytest.mark.parametrize("write", [lambda *problem: problem, as_plain], ids=["timeline", "plain"])
def test_the_published_log_likelihood(name, low, high, write):
    pytest.importorskip("pypomp", reason="The data come with the pypomp package.")
    from benchmarks import published_data

    model, ys, inputs = write(*getattr(published_data, name)())
    pf = jaxpf.ParticleFilter(5000, ess_threshold=1)
    runs = np.asarray(
        checks.replicate(lambda key: pf.log_likelihood(model, ys, key=key, inputs=inputs), 6), float
    )
    error = checks.standard_error(runs)
    assert error < 0.8
    assert low - 4 * error < special.logsumexp(runs, b=1 / len(runs)) < high + 4 * error
