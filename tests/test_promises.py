"""Programs keep working, and stored data keep opening.

The fixtures were saved by the first release. Never save them again: add new ones beside them.
`interface.txt` lists what that release offered, `second/interface.txt` what the next one added, and
`interface_since.txt` what has been added since. Only the last is ever edited.
"""

import dataclasses
import inspect
import pickle
import re
import shutil
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxpf
from jaxpf import distributions as dist
from jaxpf._prediction.diagnose import Diagnostics
from jaxpf._prediction.forecast import Forecast
from jaxpf.filters._shared.results import KalmanResult, ParticleResult
from jaxpf.filters.block._belief import BlockResult
from jaxpf.filters.particle._rejuvenation import MoveTarget
from jaxpf.inference.fit._result import FitResult
from jaxpf.inference.importance._sample import ImportanceResult
from jaxpf.inference.iterated_filtering._if2 import IteratedFilteringResult
from jaxpf.inference.mcmc._result import PMMHResult
from jaxpf.inference.profile._result import ProfileResult
from jaxpf.inference.smc2._result import SMC2History, SMC2Result
from tests import checks, models
from tests.checks import KEY
from tests.filters.particle import test_rao_blackwellised as switching
from tests.models import YS

FIXTURES = Path(__file__).parent / "fixtures"
# What the package needs of a filter or a timeline. The reference promises nothing of these.
INTERNAL = {"early_belief", "advance", "check_belief", "filtered_model", "plan"}
INTERNAL |= {"differenced", "may_store", "partition"}
INTERNAL |= {"guide", "share_of_prior", "steers"}
INTERNAL |= {"block", "is_ragged", "may_skip", "origin", "substeps"}
RESULTS = [
    BlockResult,
    Diagnostics,
    FitResult,
    Forecast,
    ImportanceResult,
    IteratedFilteringResult,
    KalmanResult,
    MoveTarget,
    PMMHResult,
    ParticleResult,
    ProfileResult,
    SMC2History,
    SMC2Result,
]


def signature(fn):
    parameters = inspect.signature(fn).parameters.values()
    bare = inspect.Signature(
        [p.replace(annotation=p.empty) for p in parameters if p.name not in ("self", "_labels")]
    )
    return re.sub(r" at 0x\w+", "", str(bare))


def members(name, cls):
    fields = (
        {field.name for field in dataclasses.fields(cls)}
        if dataclasses.is_dataclass(cls)
        else set()
    )
    inherited = set(dir(tuple)) | INTERNAL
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


def extends(line, released):
    """Whether a signature is a released one, with no change but new optional keywords."""
    name, _, arguments = line.partition("(")
    old_name, _, old_arguments = released.partition("(")
    if name != old_name:
        return False
    new, old = (re.split(r", (?=[\w*/]+(?:=|,|$))", x[:-1]) for x in (arguments, old_arguments))
    # An argument may gain a default.
    new = [bare if (bare := each.partition("=")[0]) in old else each for each in new]
    keywords = new[new.index("*") :] if "*" in new else []
    added = [each for each in new if each not in old]
    return [each for each in new if each in old] == old and all(
        each in keywords and (each == "*" or "=" in each) for each in added
    )


def test_the_public_interface():
    offered = []
    for name in ("interface.txt", "second/interface.txt", "interface_since.txt"):
        added = (FIXTURES / name).read_text().splitlines()
        offered = [old for old in offered if not any(extends(line, old) for line in added)] + added
    assert sorted(public_lines()) == sorted(offered)


def test_only_an_optional_keyword_extends_a_signature():
    assert extends("f(a, *, b=1, c=(1, 2))", "f(a, *, b=1)")
    assert extends("f(a, *, c=2)", "f(a)")
    assert extends("f(a, *, b=None)", "f(a, *, b)") and not extends("f(a, *, b)", "f(a, *, b=1)")
    for changed in ("f(a, *, b=2)", "f(a, *, b=1, c)", "f(a, c=1, *, b=1)", "g(a, *, b=1)"):
        assert not extends(changed, "f(a, *, b=1)")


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


@pytest.mark.slow
def test_a_saved_particle_fit_resumes(tmp_path):
    path = shutil.copy(FIXTURES / "particle_fit.npz", tmp_path)
    start, flows = jaxpf.models.LocalLevel(200, 30, 1000, 500), jaxpf.datasets.nile()
    fitted = jaxpf.fit(start, flows, jaxpf.ParticleFilter(500), key=KEY, checkpoint=path)
    with np.load(FIXTURES / "particle_fit.npz") as saved:
        np.testing.assert_array_equal(fitted.history[:30], saved["state[0].history"][:30])
    assert jaxpf.KalmanFilter().log_likelihood(fitted.model, flows) > -639.7117 - 0.2


def unpickled(name):
    return pickle.loads((FIXTURES / f"{name}.pickle").read_bytes())


def test_a_pickled_filter_and_its_result_go_on():
    pf, result, model = (
        unpickled("filter"),
        unpickled("filter_result"),
        jaxpf.models.LocalLevel(1, 1),
    )
    assert pf == jaxpf.ParticleFilter(
        64,
        resampler=jaxpf.resampling.Stratified(),
        ess_threshold=0.8,
        proposal=jaxpf.proposals.LocallyOptimal(),
        gradient=jaxpf.gradients.Marginal(3),
    )
    exact = jaxpf.KalmanFilter().run(model, [*YS, 4.0])
    # With 64 particles, each of these has a standard error of about 0.15.
    np.testing.assert_allclose(result.mean(), exact.mean()[:3], atol=0.6)
    assert abs(pf.step(model, result.state, 4.0).log_likelihood - exact.log_likelihood) < 0.8


def test_a_pickled_model_is_the_model():
    assert eqx.tree_equal(unpickled("model"), jaxpf.models.SIR(0.8, 0.3, population=1000))


def test_a_pickled_fit_reports():
    fitted = unpickled("fit_result")
    assert fitted.converged and "Converged" in fitted.summary()
    assert (
        jaxpf.KalmanFilter().log_likelihood(fitted.model, jaxpf.datasets.nile()) > -639.7117 - 0.2
    )


def test_every_other_class_and_function_unpickles_whole():
    things = unpickled("other_classes")
    modules = [thing for thing in things if isinstance(thing, eqx.Module)]
    assert len(modules) > 30
    for module in modules:
        assert all(hasattr(module, field.name) for field in dataclasses.fields(module))
        assert eqx.tree_equal(*map(jax.tree.structure, (module, jax.tree.map(lambda x: x, module))))
