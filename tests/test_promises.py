"""Programs keep working, and stored data keep opening.

The fixtures were saved by version 0.1.0. Never save them again: add new ones beside them.
A line of `interface.txt` may gain an optional argument, and may never lose anything.
"""

import dataclasses
import inspect
import re
import shutil
from pathlib import Path

import equinox as eqx
import numpy as np
import pytest

import jaxpf
from jaxpf import distributions as dist
from jaxpf._diagnose import Diagnostics
from jaxpf._forecast import Forecast
from jaxpf.filters._kalman import KalmanResult
from jaxpf.filters._sampling import ParticleResult
from jaxpf.inference._fit_result import FitResult
from jaxpf.inference._importance import ImportanceResult
from jaxpf.inference._iterated import IteratedFilteringResult
from jaxpf.inference._pmmh_result import PMMHResult
from tests import checks, models
from tests.checks import KEY
from tests.filters import test_rao_blackwellised as switching
from tests.models import YS

FIXTURES = Path(__file__).parent / "fixtures"
RESULTS = [
    Diagnostics,
    FitResult,
    Forecast,
    ImportanceResult,
    IteratedFilteringResult,
    KalmanResult,
    PMMHResult,
    ParticleResult,
]


def signature(fn):
    parameters = inspect.signature(fn).parameters.values()
    bare = inspect.Signature(
        [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    )
    return re.sub(r" at 0x\w+", "", str(bare))


def members(name, cls):
    fields = (
        {field.name for field in dataclasses.fields(cls)}
        if dataclasses.is_dataclass(cls)
        else set()
    )
    inherited = set(dir(tuple))
    for member in sorted((fields | set(dir(cls))) - inherited):
        if not member.startswith("_"):
            value = getattr(cls, member, None)
            yield f"{name}.{member}{signature(value) if inspect.isfunction(value) else ''}"


def interface(module=jaxpf):
    for name in module.__all__:
        value, path = getattr(module, name), f"{module.__name__}.{name}"
        if value is dist:
            own = [
                (n, v)
                for n, v in sorted(vars(dist).items())
                if callable(v) and v.__module__.startswith("jaxpf")
            ]
            yield from (
                f"{path}.{n}{signature(v.__init__ if inspect.isclass(v) else v)}" for n, v in own
            )
        elif inspect.ismodule(value):
            yield from [path] if value is jaxpf.constraints else interface(value)
        elif inspect.isclass(value):
            is_made_for_users = value in (
                jaxpf.FilterState,
                jaxpf.smoothing.SmoothingResult,
            ) or issubclass(value, tuple)
            yield path + ("" if is_made_for_users else signature(value.__init__))
            yield from members(path, value)
        else:
            yield path + signature(value)


def public_lines():
    return [*interface(), *(line for cls in RESULTS for line in members(cls.__name__, cls))]


def test_the_public_interface():
    assert public_lines() == (FIXTURES / "interface.txt").read_text().splitlines()


def test_a_saved_model_loads():
    model = eqx.tree_deserialise_leaves(FIXTURES / "local_level.eqx", jaxpf.models.LocalLevel(1, 1))
    checks.assert_same(jaxpf.KalmanFilter().log_likelihood(model, jaxpf.datasets.nile()), -639.7117)


SAVED_STATES = {
    "particle": (jaxpf.ParticleFilter(2000), models.SecondOrder(), YS),
    "kalman": (jaxpf.KalmanFilter(), models.SecondOrder(), YS),
    "rao_blackwellised": (
        jaxpf.RaoBlackwellisedFilter(1000, linear="level"),
        switching.Switching(),
        switching.YS,
    ),
}


@pytest.mark.parametrize("name", SAVED_STATES)
def test_a_saved_filter_state_resumes(name):
    pf, model, ys = SAVED_STATES[name]
    like = eqx.filter_eval_shape(pf.init, model, 0.0, key=KEY)
    state = pf.step(
        model, eqx.tree_deserialise_leaves(FIXTURES / f"{name}_state.eqx", like), ys[-1]
    )
    truth = switching.enumerated()[0] if name == "rao_blackwellised" else models.second_order(ys)[0]
    assert state.t == len(ys) - 1
    # One particle run has a standard error under 0.05, and each observation adds over 1.
    assert abs(state.log_likelihood - truth) < (1e-4 if name == "kalman" else 0.2)


def test_a_saved_fit_resumes(tmp_path):
    path = shutil.copy(FIXTURES / "fit.npz", tmp_path)
    start = jaxpf.models.LocalLevel(200, 30, 1000, 500)
    fitted = jaxpf.fit(start, jaxpf.datasets.nile(), jaxpf.KalmanFilter(), checkpoint=path)
    with np.load(FIXTURES / "fit.npz") as saved:
        np.testing.assert_array_equal(fitted.history[:30], saved["state[0].history"][:30])
    checks.assert_same(fitted.log_likelihood, -639.7117)
