"""In an unconstrained tree a frozen parameter reads, saves and loads, and no optimiser moves it."""

import io
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxpf
from jaxpf import constraints
from tests import checks
from tests.models import M

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

FIXTURES = Path(__file__).parents[1] / "fixtures"
LEVEL = jaxpf.models.LocalLevel
OPTIMISER = optax.adamw(0.1, weight_decay=0.5)


def free(mean=5.0, scale=3.0):
    return jaxpf.unconstrain(LEVEL(1, 2, mean, scale))


def frozen_in(tree):
    model = jaxpf.constrain(tree)
    return float(model.initial_mean), float(model.initial_scale)


def reloaded(tree, like):
    eqx.tree_serialise_leaves(file := io.BytesIO(), tree)
    file.seek(0)
    return eqx.tree_deserialise_leaves(file, like)


def trained(tree, state):
    for _ in range(3):
        gradient = jax.grad(lambda tree: jaxpf.constrain(tree).q)(tree)
        updates, state = OPTIMISER.update(gradient, state, tree)
        tree = optax.apply_updates(tree, updates)
    return tree, state


def test_it_reads_as_an_array():
    for tree in (free(), trained(free(), OPTIMISER.init(free()))[0], jax.jit(free)()):
        assert float(tree.initial_mean) == tree.initial_mean.item() == 5
        assert tree.initial_mean + 1 == 6 == 1 + tree.initial_mean and tree.initial_mean.shape == ()
        assert f"{tree.initial_mean:.1f}" == "5.0"
        checks.assert_same((jnp.exp(tree.initial_scale), np.exp(tree.initial_scale)), (3, 3))
    assert float(jax.grad(lambda tree: jaxpf.constrain(tree).q)(free()).initial_mean) == 0
    assert "Frozen" in repr(free())


@pytest.mark.parametrize(
    "like", [lambda: free(0, 1), lambda: free(7, 9), jax.jit(free)], ids=["0", "7", "jit"]
)
def test_a_trained_tree_loads_its_own_values(like, precision):
    tree, _ = trained(free(), OPTIMISER.init(free()))
    loaded = reloaded(tree, like())
    checks.assert_same(jaxpf.constrain(loaded), jaxpf.constrain(tree), 1e-14)
    checks.assert_same(frozen_in(trained(loaded, OPTIMISER.init(loaded))[0]), (5, 3), 1e-14)


def test_other_trees_and_templates():
    both = trained(free(), OPTIMISER.init(free()))
    loaded = reloaded(both, (free(1, 1), OPTIMISER.init(free(1, 1))))
    checks.assert_same(jaxpf.constrain(trained(*loaded)[0]), jaxpf.constrain(trained(*both)[0]))
    assert frozen_in(reloaded(jax.jit(free)(), free(0, 1))) == (5, 3)
    assert frozen_in(reloaded(free(), eqx.filter_eval_shape(free))) == (5, 3)
    checks.assert_same(frozen_in(reloaded(free(), LEVEL(1, 1))), (5, 3))


def test_a_value_on_the_edge_of_its_constraint():
    class Shared(M):
        shares: jax.Array = jaxpf.parameter(constraints.simplex, frozen=True, default=(0, 0.3, 0.7))

    tree, other = map(jaxpf.unconstrain, (Shared(), Shared(shares=(0.2, 0.2, 0.6))))
    for like in (tree, other):
        checks.assert_same(jaxpf.constrain(reloaded(tree, like)).shares, Shared().shares, 1e-7)


def test_files_of_the_first_release():
    def loaded(like):
        return frozen_in(eqx.tree_deserialise_leaves(FIXTURES / "unconstrained.eqx", like))

    assert loaded(free()) == loaded(free(0, 3)) == (5, 3)
    with pytest.warns(RuntimeWarning, match="taken to be 3"):
        checks.assert_same(loaded(free(0, 1)), (5, 3))
    with pytest.warns(RuntimeWarning, match="An earlier jaxpf"):
        checks.assert_same(loaded(free(7, 9)), (5, 3))


def test_files_of_the_second_release():
    def loaded(name, like):
        return eqx.tree_deserialise_leaves(FIXTURES / "second" / f"{name}.eqx", like)

    assert (
        frozen_in(loaded("unconstrained", free()))
        == frozen_in(loaded("unconstrained", free(0)))
        == (5, 3)
    )
    for like in (free(0, 1), jax.jit(free)(0.0)):
        assert frozen_in(loaded("unconstrained_traced", like)) == (5, 3)
    with pytest.warns(RuntimeWarning, match="after weight decay"):
        both = loaded("training", (free(), OPTIMISER.init(free())))
    checks.assert_same(jaxpf.constrain(both[0]), LEVEL(0.7528449, 1.8117388, 5, 3))
    assert frozen_in(trained(*both)[0]) == (5, 3)


def test_stacking_works_or_gives_its_remedy():
    def stacked(*trees):
        return jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)

    np.testing.assert_array_equal(jaxpf.constrain(stacked(free(), free())).initial_mean, [5, 5])
    with pytest.raises(ValueError, match=r"jax.vmap\(jaxpf.unconstrain\)"):
        stacked(free(5), free(7))
    batch = jax.vmap(jaxpf.unconstrain)(stacked(LEVEL(1, 2, 5), LEVEL(1, 2, 7)))
    for tree in (batch, reloaded(batch, stacked(free(), free()))):
        np.testing.assert_array_equal(jax.vmap(jaxpf.constrain)(tree).initial_mean, [5, 7])
