import types

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import stats

import jaxpf
from jaxpf import plot
from tests import models
from tests.checks import KEY
from tests.models import YS, M

PF = jaxpf.ParticleFilter(500)
DATA = pd.Series(YS, pd.date_range("2020-01-01", periods=3, name="day"))


@pytest.fixture
def ax():
    yield pyplot.subplots()[1]
    pyplot.close("all")


def test_bands_take_a_pandas_index_as_time(ax):
    result = jaxpf.KalmanFilter().run(M(), DATA)
    assert plot.bands(result, data=DATA, levels=[0.9], ax=ax) is ax
    np.testing.assert_array_equal(ax.lines[0].get_xdata(), DATA.index)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), models.FILTERED, rtol=1e-5)
    lowest = ax.collections[0].get_paths()[0].vertices[:, 1].min()
    np.testing.assert_allclose(lowest, stats.norm.ppf(0.05, 0.5, 0.5**0.5), rtol=1e-5)
    assert ax.get_xlabel() == "day"
    assert [text.get_text() for text in ax.get_legend().texts] == ["mean", "90% band", "data"]
    plot.bands(result, data=DATA, levels=[0.9], label="again", ax=ax)
    assert [text.get_text() for text in ax.get_legend().texts][2:] == ["data", "again"]


def test_a_vector_state_needs_a_component(ax):
    result = jaxpf.KalmanFilter().run(models.plane(), models.PLANE_YS)
    with pytest.raises(ValueError, match="component"):
        plot.bands(result, ax=ax)
    line = plot.bands(result, component=lambda x: x[1], ax=ax).lines[0]
    np.testing.assert_array_equal(line.get_ydata(), result.mean()[:, 1])
    with pytest.raises(ValueError, match="only pick"):
        plot.bands(result, component=lambda x: 2 * x[0], ax=ax)


@pytest.mark.long
def test_particles(ax):
    result = PF.run(M(), YS, key=KEY)
    assert len(plot.cloud(result, num_points=7).collections[0].get_offsets()) == 21
    np.testing.assert_array_equal(plot.ess(result).lines[0].get_ydata(), result.ess)
    bars = plot.histogram(result, t=-1, density=stats.norm.pdf, ax=ax).patches
    mean = sum(bar.get_height() * bar.get_width() * bar.get_center()[0] for bar in bars)
    np.testing.assert_allclose(mean, result.mean()[-1], atol=bars[0].get_width() / 2)
    with pytest.raises(ValueError, match="whole paths"):
        plot.paths(result)
    assert len(plot.paths(jaxpf.smooth(M(), YS, PF, key=KEY), num_paths=4).lines) == 4


def test_a_second_ess_curve_stays_in_view():
    ax = jaxpf.plot.ess(types.SimpleNamespace(ess=[1.0, 2.0]))
    low, high = jaxpf.plot.ess(types.SimpleNamespace(ess=[50.0, 90.0]), ax=ax).get_ylim()
    assert low == 0
    assert high > 90


def test_a_component_picks_from_the_truth_too():
    states = np.arange(6.0).reshape(3, 2)
    sample = jaxpf.WeightedSample(states[:, None], np.zeros((3, 1)))
    for truth in (states, states[:, 1]):
        _, drawn = plot.bands(sample, component=lambda x: x[1], truth=truth).lines
        np.testing.assert_array_equal(drawn.get_ydata(), [1, 3, 5])
