"""A warning points at the caller's line, and an error names the user's own model."""

import jax
import pytest

import jaxpf
from jaxpf import distributions as dist
from jaxpf.inference.fit import _search
from tests.checks import KEY
from tests.filters.particle.test_rao_blackwellised import Switching
from tests.models import YS, M, variant

PF = jaxpf.ParticleFilter(20)


def test_an_interrupted_fit_warns_at_the_callers_line(monkeypatch):
    def pressed(*args):
        raise KeyboardInterrupt

    monkeypatch.setattr(_search, "advance", pressed)
    with pytest.warns(RuntimeWarning, match="interrupted") as caught:
        jaxpf.fit(M(), YS, jaxpf.KalmanFilter(), progress=False)
    assert caught[0].filename == __file__


WRAPPING = {
    "iterated": (M, lambda model: jaxpf.iterated_filtering(model, YS, PF, key=KEY)),
    "rao_blackwellised": (
        Switching,
        lambda model: jaxpf.RaoBlackwellisedFilter(20, linear="level").run(model, YS, key=KEY),
    ),
}


@pytest.mark.parametrize("method", ["transition", "observation"])
@pytest.mark.parametrize("verb", WRAPPING)
def test_a_failing_model_is_named_and_its_wrapper_is_not(verb, method):
    base, call = WRAPPING[verb]
    with pytest.raises(TypeError) as caught:
        call(variant(base, **{method: lambda self, x, step: step.input["rain"]}))
    (note,) = [note for note in caught.value.__notes__ if "was given" in note]
    assert note.startswith(f"Variant.{method} was given the state")


def test_a_refused_gradient_names_the_model_and_its_parameter():
    def initial(self, step):
        coin = dist.Simulator(lambda key: (jax.random.uniform(key) < self.a).astype(float))
        return {"coin": coin, "level": dist.Normal()}

    model = variant(
        initial=initial,
        transition=lambda self, x, step: initial(self, step),
        observation=lambda self, x, step: dist.Normal(sum(x.values())),
    )
    pf = jaxpf.RaoBlackwellisedFilter(20, linear="level")
    with pytest.raises(ValueError, match="gradient of Variant in `a`"):
        jax.grad(pf.log_likelihood)(model, YS, key=KEY)
