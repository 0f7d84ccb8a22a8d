"""The workloads. Each gives a log-likelihood, or its gradient, for every series of a batch."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats

import jaxpf
from benchmarks import user_models
from benchmarks.device import exact
from benchmarks.race import callbacks, entrants
from benchmarks.race.workloads import MATRIX, PARAMETERS, Workload

# Each case's model, and the number of steps.
_KINDS = {
    "volatility": ("volatility", 200),
    "linear": ("linear", 100),
    "linear, by matrices": ("linear", 100),
    "Kalman": ("linear", 100),
    "SIR": ("epidemic", 40),
    "twisted": ("volatility", 200),
}
_KALMAN_SIZE = 3


class Case(NamedTuple):
    kind: str
    num_datasets: int
    gradient: bool = False
    num_particles: int = 1000
    length: int | None = None

    def __str__(self):
        words = [self.kind] + [f"N = {self.num_particles:,}"] * (self.num_particles != 1000)
        words += ["one series"] * (self.num_datasets == 1)
        return ", ".join(words + ["gradient"] * self.gradient)

    @property
    def workload(self):
        model, length = _KINDS[self.kind]
        return Workload(
            model, self.num_particles, self.length or length, 0.5, self.num_datasets, self.gradient
        )

    @property
    def parameters(self):
        return PARAMETERS[self.workload.model]

    def data(self):
        ys = self.workload.data()
        return ys[..., :_KALMAN_SIZE] if self.kind == "Kalman" else ys

    def ours(self, is_abstract=False):
        """A function, and all its arguments but the last, which is a seed. They may be shapes."""
        if self.kind == "Kalman":
            return self._batched(_kalman)
        if self.kind == "linear, by matrices":
            return self._batched(functools.partial(_by_matrices, self.num_particles))
        if self.kind == "twisted":
            twists = jax.eval_shape(self._twists) if is_abstract else self._twists()
            return self._batched(_twisted, twists)
        return self._batched(entrants.with_jaxpf(self.workload))

    def textbook(self):
        """The same, or `None` where a textbook has nothing to offer."""
        if self.kind == "SIR" and self.gradient:
            return None
        plain = _textbook_kalman if self.kind == "Kalman" else callbacks.textbook(self.workload)
        return self._batched(jax.default_matmul_precision("highest")(plain))

    def reference(self):
        """What each series should give. For the SIR model that is the textbook's estimate."""
        ys, (fn, (_, *rest)) = self.data().astype(float), self._replace(gradient=False).textbook()

        def log_likelihood(parameters):
            if self.kind == "SIR":
                return np.asarray(fn(jax.tree.map(np.float32, parameters), *rest, 0), float)
            if self.workload.model == "linear":
                return exact.linear(ys, MATRIX[: ys.shape[2], : ys.shape[2]], **parameters)
            return exact.volatility(ys, **parameters)

        if not self.gradient:
            return log_likelihood(self.parameters)
        return exact.gradient(log_likelihood, self.parameters, 2e-3 if self.kind == "SIR" else 1e-5)

    def _twists(self):
        pf, model = jaxpf.TwistedFilter(self.num_particles), user_models.Volatility()
        adapt = jax.vmap(lambda ys: pf.adapt(model, ys, key=jax.random.key(0)))
        return jax.jit(adapt)(self.data())

    def _batched(self, fn, *own):
        def member(parameters, *args):
            if not self.gradient:
                return fn(parameters, *args)
            return jnp.stack(jax.tree.leaves(jax.grad(fn)(parameters, *args)))

        @jax.jit
        def run(parameters, ys, own, seed):
            keys = jax.random.split(jax.random.key(seed), len(ys))
            if len(ys) == 1:
                return member(parameters, *jax.tree.map(lambda x: x[0], (ys, keys, *own)))[None]
            return jax.vmap(lambda *args: member(parameters, *args))(ys, keys, *own)

        return run, (jax.tree.map(np.float32, self.parameters), self.data(), own)


def over(num_datasets):
    return [Case(kind, num_datasets, gradient) for kind in _KINDS for gradient in (False, True)]


def _twisted(parameters, ys, key, pf):
    return pf.log_likelihood(user_models.Volatility(**parameters), ys, key=key)


def _by_matrices(num_particles, parameters, ys, key):
    """The same model, with covariances that are to be factored."""
    eye = jnp.eye(len(MATRIX))
    noise, error = (parameters[name] ** 2 * eye for name in "qr")
    model = jaxpf.models.LinearGaussian(MATRIX, noise, eye, error, 0 * eye[0], noise)
    return jaxpf.ParticleFilter(num_particles).log_likelihood(model, ys, key=key)


def _kalman(parameters, ys, key):
    model = user_models.Linear(MATRIX[:_KALMAN_SIZE, :_KALMAN_SIZE], **parameters)
    return jaxpf.KalmanFilter().log_likelihood(model, ys)


def _textbook_kalman(parameters, ys, key):
    """In covariance form, with no missing data."""
    matrix, eye = jnp.asarray(MATRIX[:_KALMAN_SIZE, :_KALMAN_SIZE]), jnp.eye(_KALMAN_SIZE)
    noise, error = (parameters[name] ** 2 * eye for name in "qr")

    def step(law, y):
        mean, covariance = law
        gain = jax.scipy.linalg.solve(covariance + error, covariance, assume_a="pos")
        left = matrix @ (covariance - covariance @ gain) @ matrix.T
        increment = stats.multivariate_normal.logpdf(y, mean, covariance + error)
        return (matrix @ (mean + (y - mean) @ gain), left + noise), increment

    return jnp.sum(jax.lax.scan(step, (jnp.zeros(_KALMAN_SIZE), noise), ys)[1])
