"""What is frozen stays put, what is left out is said, and a checkpoint knows its objective."""

import dataclasses
import shutil
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import optax
import pytest
from scipy import optimize

import jaxpf
from jaxpf import constraints
from jaxpf import distributions as dist
from tests import checks, exact
from tests.checks import KEY
from tests.models import YS, M

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore:fit. Not converged")

KALMAN = jaxpf.KalmanFilter()


class Fixed(M):
    r: jax.Array = jaxpf.parameter(constraints.positive, frozen=True, default=3.0)
    shares: jax.Array = jaxpf.parameter(constraints.simplex, frozen=True, default=(0.0, 0.3, 0.7))


def trained(model, optimizer, loss=lambda model: (model.a - model.r) ** 2):
    def update(carry, _):
        free, state = carry
        grads = jax.grad(lambda free: loss(jaxpf.constrain(free)))(free)
        updates, state = optimizer.update(grads, state, free)
        return (eqx.apply_updates(free, updates), state), None

    free = jaxpf.unconstrain(model)
    return jaxpf.constrain(jax.lax.scan(update, (free, optimizer.init(free)), length=100)[0][0])


@pytest.mark.parametrize("is_traced", [False, True])
@pytest.mark.parametrize(
    "optimizer",
    [
        optax.adamw(0.05, weight_decay=0.1),
        optax.lion(0.05, weight_decay=0.1),
        optax.noisy_sgd(0.1, key=0),
    ],
    ids=["adamw", "lion", "noisy"],
)
def test_a_frozen_parameter_never_moves(optimizer, is_traced):
    model = (eqx.filter_jit(trained) if is_traced else trained)(Fixed(), optimizer)
    assert eqx.tree_equal((model.r, model.shares), (Fixed().r, Fixed().shares))
    assert model.a > 2


def test_frozen_parameters_in_a_batch(precision, strict):
    values = np.array([0.1, 3.0, 1e-30], precision)
    free = jax.vmap(lambda r: jaxpf.unconstrain(Fixed(r=r)))(values)
    np.testing.assert_array_equal(jax.vmap(jaxpf.constrain)(free).r, values)


@pytest.mark.slow
def test_a_bare_multisteps():
    optimizer = optax.MultiSteps(optax.sgd(0.1), 2)
    fitted = jaxpf.fit(
        M(),
        YS,
        KALMAN,
        optimizer=optimizer,
        num_steps=200,
        frozen=["q", "r"],
        standard_errors=False,
    )
    truth = optimize.minimize_scalar(lambda a: -exact.autoregression(YS, a, 1, 1)[0]).x
    checks.assert_same(fitted.model.a, truth, 1e-3)


class Drifting(M):
    drift: float = 0.0
    is_wide: bool = eqx.field(static=True, default=False)

    def transition(self, x, step):
        return dist.Normal(self.a * x + self.drift, self.q * (1 + self.is_wide))


def prior(model):
    return -(model.a**2)


def short_fit(model=None, pf=KALMAN, **extra):
    settings = {"num_steps": 2, "standard_errors": False, "frozen": ["drift"], "log_prior": prior}
    return jaxpf.fit(model or Drifting(), YS, pf, key=KEY, progress=False, **settings | extra)


@pytest.mark.slow
def test_a_plain_float_is_named():
    with pytest.warns(RuntimeWarning, match=r"not trained, in `drift`.*jaxpf.parameter"):
        short_fit(frozen=[])


@pytest.fixture
def path(tmp_path):
    return tmp_path / "runs" / "today" / "fit.npz"


@pytest.mark.slow
def test_a_checkpoint_makes_its_folder_and_knows_its_objective(path):
    first = short_fit(checkpoint=path)
    saved = path.read_bytes()
    for change, cause in [
        ({"log_prior": lambda model: -2 * model.a**2}, "log_prior"),
        ({"log_prior": lambda model: prior(model) - jax.nn.relu(model.a - 2)}, "log_prior"),
        ({"model": Drifting(is_wide=True)}, "starting model"),
    ]:
        with pytest.raises(ValueError, match=f"differs in its {cause}"):
            short_fit(checkpoint=path, **change)

    class Edited(Drifting):
        def observation(self, x, step):
            return dist.Normal(x, 2 * self.r)

    with pytest.raises(ValueError, match="model's code has changed"):
        short_fit(Edited(), checkpoint=path)
    assert path.read_bytes() == saved
    checks.assert_same(short_fit(checkpoint=path), first, 0)


@pytest.mark.long
def test_a_checkpoint_knows_its_filter(path):
    pf = jaxpf.ParticleFilter(20, gradient=jaxpf.gradients.Marginal())
    short_fit(pf=pf, checkpoint=path)
    for change in ({"ess_threshold": 0.9}, {"resampler": jaxpf.resampling.Stratified()}):
        with pytest.raises(ValueError, match="differs in its filter"):
            short_fit(pf=dataclasses.replace(pf, **change), checkpoint=path)
    short_fit(pf=dataclasses.replace(pf, max_bytes=1e9), checkpoint=path)


def test_a_path_that_cannot_be_written_costs_no_work(tmp_path):
    class NeverRun(Drifting):
        def initial(self, step):
            raise AssertionError("The fit has started.")

    (tmp_path / "notes").write_text("mine")
    for path in (tmp_path, tmp_path / "notes" / "fit.npz"):
        with pytest.raises(ValueError, match="`checkpoint`"):
            short_fit(NeverRun(), checkpoint=path)


@pytest.mark.slow
def test_a_file_of_format_1_is_resumed_and_then_knows_more(tmp_path):
    path = shutil.copy(Path(__file__).parents[1] / "fixtures" / "fit.npz", tmp_path)
    start = jaxpf.models.LocalLevel(200, 30, 1000, 500)
    for _ in range(2):
        fitted = jaxpf.fit(start, jaxpf.datasets.nile(), KALMAN, checkpoint=path, progress=False)
        checks.assert_same(fitted.log_likelihood, -639.7117)
    with np.load(path) as saved:
        assert saved["jaxpf_fit_format"] == 3
