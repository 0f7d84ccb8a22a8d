import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxpf
from jaxpf import constraints
from tests import checks
from tests.models import YS, M


class Inner(eqx.Module):
    shares: jax.Array = jaxpf.parameter(constraints.simplex)
    covariance: jax.Array = jaxpf.parameter(constraints.positive_definite)


class Nested(M):
    rho: jax.Array = jaxpf.parameter(constraints.interval(-1.0, 1.0), default=0.0)
    inner: tuple = ()
    count: int = 3


@pytest.mark.long
@given(st.floats(-1e6, 1e6), st.floats(1e-6, 1e6), st.floats(-0.99, 0.99), st.floats(0.01, 0.49))
def test_the_round_trip(a, q, rho, share):
    inner = Inner([share, 0.5, 0.5 - share], [[1, rho], [rho, 2]])
    model = Nested(a, q, 1, rho, (inner,))
    free = jaxpf.unconstrain(model)
    checks.assert_same((free.q, free.rho), (np.log(q), 2 * np.arctanh(rho)), 1e-4)
    assert free.inner[0].shares.shape == (2,)
    checks.assert_same(jaxpf.constrain(free), model, 1e-4)


def test_numbers_become_float_arrays():
    assert all(
        x.dtype == jnp.float32 and not x.weak_type
        for x in jax.tree.leaves(M(1, 2.0, np.float64(3)))
    )


@pytest.mark.parametrize(
    "make, cause",
    [
        (lambda: M(q=-1), r"M.q is -1.0, which is outside its constraint"),
        (lambda: M(q=np.nan), "M.q is nan"),
        (lambda: Nested(rho=1.5), "rho"),
        (lambda: Nested(inner=(Inner([0.5, 0.7], np.eye(2)),)), r"inner\[0\].shares"),
        (
            lambda: jaxpf.KalmanFilter().run(eqx.tree_at(lambda m: m.r, M(), jnp.array(-1.0)), YS),
            "M.r",
        ),
    ],
)
def test_a_value_outside_its_constraint(make, cause):
    with pytest.raises(ValueError, match=cause):
        make()


def test_a_frozen_parameter_has_no_gradient():
    gradient = jax.grad(jaxpf.KalmanFilter().log_likelihood)(jaxpf.models.LocalLevel(1, 1), YS)
    assert gradient.initial_mean == 0 != gradient.q
