"""A matrix that never changes is factored outside the loop, with no change to any derivative."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxpf
from jaxpf import distributions as dist
from jaxpf._jax.derivatives import autodiff
from jaxpf._jax.numerics import small_matrices
from jaxpf._jax.programs import jaxprs
from jaxpf._jax.speed import factoring, switch
from tests import checks, exact
from tests.checks import KEY

ROWS = np.array([0.5, -1.0, 2.0, 0.3], np.float32)
POINT = np.array([1.3, 0.4], np.float32)
MATRIX = np.array([[0.7, 0.2, 0.0], [0.0, 0.6, 0.1], [-0.1, 0.0, 0.8]])


def calls_in_loops(fn, *args):
    eqns = jaxprs.equations_in(jax.make_jaxpr(fn)(*args))
    loops = [jaxprs.body_of(eqn) for eqn in eqns if eqn.primitive.name == "scan"]
    names = {name for body in loops for name in jaxprs.primitives_in(body)}
    return names & {"cholesky", "triangular_solve"}


def term(a, b):
    return jnp.sum(jnp.sin(jnp.linalg.cholesky(a * jnp.eye(2) + b)))


def gated(row, tree):
    return autodiff.differentiate_if(row > 0, tree)


# What a turn adds, and whether its factorisation can leave the loop.
TURNS = {
    "constant": (lambda p, row: term(*p), True),
    "in a branch": (lambda p, row: lax.cond(row > 0, lambda: term(*p), lambda: p[0]), True),
    "gate": (lambda p, row: term(*gated(row, p)), True),
    "two gates": (lambda p, row: term(*gated(1 - row, gated(row, p))), True),
    "half held": (lambda p, row: term(gated(row, p[0]), lax.stop_gradient(p[1])), True),
    "half gated": (lambda p, row: term(gated(row, p[0]), p[1]), False),
    "unlike gates": (lambda p, row: term(gated(row, p[0]), gated(1 - row, p[1])), False),
    "a mask": (lambda p, row: term(*gated(row - jnp.arange(2.0), p)), False),
    "a choice": (lambda p, row: term(*lax.select(row > 0, p, lax.stop_gradient(2 * p))), False),
    "changing": (lambda p, row: term(p[0] + row**2, p[1]), False),
}


@pytest.mark.parametrize("name", TURNS)
def test_a_loop_keeps_its_value_and_derivatives(name):
    turn, leaves = TURNS[name]

    def plain(point):
        def body(total, row):
            return total / 2 + row * turn(point, row), None

        return lax.scan(jax.checkpoint(body, prevent_cse=False), jnp.zeros(()), ROWS)[0]

    def moved(point):
        return factoring.once(lambda: plain(point))

    def answers(fn):
        return jax.jit(lambda p: (fn(p), jax.grad(fn)(p), jax.hessian(fn)(p)))(POINT)

    assert (not calls_in_loops(moved, POINT)) == leaves
    found = answers(moved)
    assert np.isfinite(checks.flat(found)).all()
    checks.assert_same(found, answers(plain))


class Correlated(jaxpf.StateSpaceModel):
    """Its covariances are not declared regular, so each may turn out to be singular."""

    matrix: jax.Array = jaxpf.parameter()
    q: jax.Array = jaxpf.parameter()
    r: jax.Array = jaxpf.parameter()

    def initial(self, step):
        return dist.Normal(jnp.zeros(3), 1.0)

    def transition(self, x, step):
        return dist.MultivariateNormal(self.matrix @ x, self.q * jnp.eye(3) + 0.2)

    def observation(self, x, step):
        return dist.MultivariateNormal(x, scale_tril=jnp.linalg.cholesky(self.r * jnp.eye(3) + 0.5))


def series():
    ys = np.sin(np.arange(24.0) ** 2).reshape(8, 3)
    ys[2], ys[4, 1], ys[7] = np.nan, np.nan, np.nan
    return ys


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["forward", "reverse"])
def test_an_accelerators_gradient_is_right_with_no_library_call_in_a_step(mode):
    pf, ys, eye = jaxpf.ParticleFilter(2000), series(), np.eye(3)

    def estimate(noises, matrix, key):
        return pf.log_likelihood(Correlated(matrix, *noises), ys, key=key)

    def both(key):
        moving = (0,) if mode == "forward" else (0, 1)
        value, slopes = jax.value_and_grad(estimate, moving)(jnp.array([0.5, 1.0]), MATRIX, key)
        return jnp.append(value, slopes[0])

    def truth(q, r):
        return exact.smoothed(ys, MATRIX, q * eye + 0.2, eye, r * eye + 0.5, eye).log_likelihood

    with switch.tuned_for("cuda"):
        assert not calls_in_loops(both, KEY)
        checks.assert_close(checks.replicate(both), exact.with_gradient(truth, 0.5, 1.0), 0.03)


@pytest.mark.slow
def test_a_singular_covariance_whose_marginal_is_all_that_is_used():
    pf, ys, eye = jaxpf.ParticleFilter(2000), series(), np.eye(3)
    ys[:, 2] = np.nan

    class Unseen(Correlated):
        def observation(self, x, step):
            return dist.MultivariateNormal(x, self.r * jnp.diag(jnp.array([1.0, 1.0, 0.0])))

    def truth(r):
        return exact.smoothed(ys, MATRIX, eye / 2 + 0.2, eye, r * eye, eye).log_likelihood

    found = checks.value_and_gradient(pf, Unseen(MATRIX, 0.5, 1.0), ys)
    checks.assert_close(found[:, np.array([0, -1])], exact.with_gradient(truth, 1.0), 0.02)


@pytest.mark.parametrize("platform", ["cpu", "cuda"])
def test_the_inverse_factor(platform):
    roots = np.random.default_rng(0).normal(size=(2, 7, 20))
    matrices = (roots @ roots.mT).astype(np.float32)
    with switch.tuned_for(platform):
        inverse = jax.jit(small_matrices.inverse_factor)
        checks.assert_same(inverse(matrices), np.linalg.inv(np.linalg.cholesky(matrices)))
        assert np.isnan(inverse(-matrices)).any(axis=(1, 2)).all()
        solved = jax.jit(small_matrices.solve_definite)(matrices[0], roots[0, :, 0])
    checks.assert_same(solved, np.linalg.solve(matrices[0], roots[0, :, 0]))
