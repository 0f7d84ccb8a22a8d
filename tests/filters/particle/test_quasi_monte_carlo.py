import jax
import numpy as np
import pytest

import jaxpf
from jaxpf._jax.random import even_points
from tests import checks, exact, models
from tests.models import PLANE, PLANE_YS, M


@pytest.mark.parametrize("dimension, bits", [(2, 3), (3, 2)])
def test_hilberts_curve_goes_from_each_cell_to_a_neighbour(dimension, bits):
    cells = np.indices((2**bits,) * dimension).reshape(dimension, -1)
    places = jax.jit(even_points.hilbert_places, static_argnums=1)(cells.astype(np.uint32), bits)
    np.testing.assert_array_equal(np.sort(places), np.arange(cells.shape[1]))
    np.testing.assert_array_equal(np.abs(np.diff(cells[:, np.argsort(places)])).sum(axis=0), 1)


@pytest.mark.slow
def test_the_likelihood_is_unbiased_with_few_particles():
    pf, model = jaxpf.QuasiMonteCarloFilter(12), models.plane()
    found = checks.replicate(lambda key: pf.log_likelihood(model, PLANE_YS, key=key), 5000)
    checks.assert_close(np.exp(found - exact.smoothed(PLANE_YS, *PLANE)[0]), 1, 0.01)


@pytest.mark.slow
def test_the_likelihood_is_sharp_and_the_gradient_consistent():
    found = checks.value_and_gradient(jaxpf.QuasiMonteCarloFilter(4096), M(), models.YS)
    # Independent draws would be too noisy for the first of these limits.
    checks.assert_close(found, models.VALUE_AND_GRADIENT, [0.0006, 0.008, 0.012, 0.008])
