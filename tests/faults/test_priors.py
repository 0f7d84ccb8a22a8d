"""Priors with mass that floats cannot hold, or that a constraint cuts, against exact posteriors."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as nd
import pytest
from scipy import integrate, special, stats

import jaxpf
from jaxpf import constraints
from jaxpf import distributions as dist
from tests import checks
from tests.checks import KEY

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

YS = np.array([1.3, 0.4, 2.1, 0.9, 1.6, 0.2])
SPREAD = np.linspace(-3, 3, 6)
PF = jaxpf.ParticleFilter(2)


class Case(NamedTuple):
    """Independent observations of `law(v)`. `exact` is the log-evidence and the mean of `of(v)`."""

    prior: object
    constraint: object
    start: object
    law: Callable
    ys: np.ndarray
    of: Callable
    exact: tuple[float, float]
    max_errors: tuple[float, float]

    def model(self):
        law = self.law

        class Model(jaxpf.StateSpaceModel):
            v: jax.Array = jaxpf.parameter(self.constraint)

            def initial(self, step):
                return dist.Normal()

            def transition(self, x, step):
                return dist.Normal()

            def observation(self, x, step):
                return law(self.v)

        return Model(self.start)


def by_quadrature(log_joint, of, grid):
    top = np.max(log_joint(grid))
    mass, moment = (
        integrate.simpson(np.exp(log_joint(grid) - top) * f, x=grid) for f in (1, of(grid))
    )
    return top + np.log(mass), moment / mass


def precision(prior, power=1, constraint=constraints.positive, high=np.inf):
    """`v ** power` is the precision, and is Gamma(0.001, 0.001) below `high`."""
    a, shape, rate = 0.001, 3.001, 0.001 + YS @ YS / 2
    log_mass = special.gammaln(shape) - shape * np.log(rate) - special.gammaln(a) + a * np.log(a)
    cut = special.gammainc(shape, rate * high) / special.gammainc(a, a * high)
    mean = shape / rate * special.gammainc(shape + 1, rate * high)
    exact = (
        log_mass + np.log(cut) - 3 * np.log(2 * np.pi),
        mean / special.gammainc(shape, rate * high),
    )

    def law(v):
        return dist.Normal(0.0, v ** (-power / 2))

    return Case(prior, constraint, 0.4, law, YS, lambda v: v**power, exact, (0.1, 0.02))


def added_variance(prior, log_density, mass_below):
    """The likelihood levels off as v falls, so the posterior keeps the mass that underflows."""

    def log_likelihood(logs):
        return stats.norm.logpdf(YS[:, None], 0, np.sqrt(0.4 + np.exp(logs))).sum(axis=0)

    grid = np.linspace(-20, 20, 4001)
    above, _ = by_quadrature(lambda x: log_density(x) + log_likelihood(x), np.sign, grid)
    evidence = np.logaddexp(above, np.log(mass_below) + log_likelihood(grid[:1])[0])
    exact = evidence, np.exp(above - evidence)

    def law(v):
        return dist.Normal(0.0, jnp.sqrt(0.4 + v))

    def is_above(v):
        return 1.0 * (v > np.exp(-20))

    return Case(prior, constraints.positive, 1.0, law, YS, is_above, exact, (0.05, 0.02))


def shares(counts):
    a, counts = np.full(3, 0.02), np.array(counts)
    evidence = np.diff(
        [special.gammaln(x).sum() - special.gammaln(x.sum()) for x in (a, a + counts)]
    )
    unseen, ys = counts.argmin(), np.repeat(np.arange(3), counts)
    exact, start = (evidence[0], 0.02 / 8.06), np.full(3, 1 / 3)
    prior, simplex = dist.Dirichlet(a), constraints.simplex
    return Case(
        prior, simplex, start, dist.Categorical, ys, lambda v: v[..., unseen], exact, (0.08, 6e-4)
    )


def successes(prior, constraint, chance=lambda v: v):
    exact = special.betaln(5.01, 0.01) - special.betaln(0.01, 0.01), 5.01 / 5.02

    def law(v):
        return dist.Bernoulli(chance(v))

    return Case(prior, constraint, 0.5, law, np.ones(5, int), chance, exact, (0.03, 6e-4))


def ordered(prior, constraint, log_densities, y, grid, value=lambda x: x, max_errors=(0.1, 0.02)):
    """`y ~ N(v, 1)`. The integrals over ordered vectors are running sums, one inside another."""

    def nested(densities):
        inner = 1.0
        for density in densities[:-1]:
            inner = integrate.cumulative_trapezoid(density * inner, grid, initial=0)
        return densities[-1] * inner

    priors = np.exp(np.broadcast_to(log_densities(grid), (len(y), len(grid))))
    last = nested(priors * stats.norm.pdf(y[:, None], value(grid)))
    mass, moment, cut = (
        integrate.trapezoid(f, grid) for f in (last, last * value(grid), nested(priors))
    )
    start, exact = 1.0 + np.arange(len(y)), (np.log(mass / cut), moment / mass)
    return Case(
        prior, constraint, start, dist.Normal, y[None], lambda v: v[..., -1], exact, max_errors
    )


def far_tail():
    prior, grid = stats.truncnorm(6, np.inf), np.linspace(6, 12, 4001)
    exact = by_quadrature(lambda v: prior.logpdf(v) + stats.norm.logpdf(9, v), lambda v: v, grid)
    above, y = constraints.greater_than(6.0), np.array([9.0])
    return Case(dist.Normal(), above, 8.0, dist.Normal, y, lambda v: v, exact, (0.02, 0.01))


def log_gamma(a):
    return lambda x: stats.loggamma.logpdf(x + np.log(a), a)


LINE, LOGS = (
    np.linspace(-9, 9, 6001),
    np.concatenate([-np.geomspace(3000, 9, 3000), np.linspace(-8.99, 8, 3000)]),
)
VAGUE, FALLING = dist.Gamma(0.001, 0.001), np.linspace(1.5, -1.5, 6)
HORNS = dist.Beta(0.01, 0.01)
CASES = {
    "gamma": precision(VAGUE),
    "dirichlet": shares((6, 2, 0)),
    "ordered": ordered(dist.Normal(), constraints.ordered_vector, stats.norm.logpdf, SPREAD, LINE),
    "NumPyro's gamma, undeclared": precision(nd.Gamma(0.001, 0.001), constraint=constraints.real),
    "inverse gamma": precision(dist.InverseGamma(0.001, 0.001), -1),
    "gamma in an interval": precision(VAGUE, 1, constraints.interval(0.0, 0.5), 0.5),
    "truncated gamma": precision(dist.TruncatedGamma(0.001, 0.001, high=0.5), high=0.5),
    "gamma that levels off": added_variance(
        dist.Gamma(0.01, 0.01), log_gamma(0.01), special.gammainc(0.01, 0.01 * np.exp(-20))
    ),
    "wide log-normal": added_variance(
        dist.LogNormal(0.0, 100.0), stats.norm(0, 100).logpdf, stats.norm.cdf(-0.2)
    ),
    "dirichlet, first unseen": shares((0, 2, 6)),
    "beta": successes(HORNS, constraints.unit_interval),
    "turned beta": successes(
        dist.TransformedDistribution(HORNS, dist.transforms.AffineTransform(1.0, -2.0)),
        constraints.interval(-1.0, 1.0),
        lambda v: (1 + v) / 2,
    ),
    "ordered against the prior": ordered(
        dist.Normal(FALLING),
        constraints.ordered_vector,
        stats.norm(FALLING[:, None]).logpdf,
        SPREAD,
        LINE,
    ),
    "positive ordered": ordered(
        dist.Gamma(0.01, 0.01),
        constraints.positive_ordered_vector,
        log_gamma(0.01),
        np.array([0.0, 0.5, 4.0]),
        LOGS,
        np.exp,
        (0.1, 0.05),
    ),
    "far tail": far_tail(),
}


def cases(*names, quick=()):
    """Only a few run in CI, as each compiles its own sampler."""
    marks = {name: pytest.mark.slow if name in quick else pytest.mark.long for name in names}
    params = [pytest.param(CASES[name], id=name, marks=marks[name]) for name in names]
    return pytest.mark.parametrize("case", params)


def sequential(case, model, key):
    prior = {"v": case.prior}
    return jaxpf.smc2(model, case.ys, PF, key=key, prior=prior, num_samples=2000, progress=False)


def static(case, **options):
    def log_likelihood(v):
        return case.law(v).log_prob(case.ys).sum()

    def run(key):
        return jaxpf.importance_sample(
            log_likelihood, case.prior, key=key, progress=False, **options
        )

    return run


def assert_exact(case, run, values=lambda particles: particles):
    def estimates(key):
        result = run(key)
        found = case.of(np.asarray(values(result.particles)))
        return result.log_evidence, np.exp(result.log_weights) @ found

    found = [estimates(key) for key in jax.random.split(KEY, 12)]
    checks.assert_close(found, case.exact, case.max_errors)


@cases(*CASES, quick=["gamma", "dirichlet", "ordered"])
def test_smc2(case):
    model = case.model()
    assert_exact(case, lambda key: sequential(case, model, key), lambda models: models.v)


UNCUT = ["gamma", "inverse gamma", "truncated gamma", "wide log-normal", "dirichlet", "beta"]


@cases(*UNCUT, "gamma that levels off")
def test_tempering(case):
    assert_exact(case, static(case, num_particles=2000, tempering=True))


@cases("inverse gamma", "NumPyro's gamma, undeclared", "wide log-normal", quick=["inverse gamma"])
def test_the_prior_as_the_proposal(case):
    with warnings.catch_warnings():
        # So few draws fall in the posterior that the weights' bounded tail looks heavy.
        warnings.filterwarnings("ignore", ".*Pareto k")
        assert_exact(case, static(case, num_particles=200_000))


def assert_chains_are_exact(case, sampler, **options):
    options |= {"num_samples": 4000, "num_chains": 12, "num_paths": 0, "progress": False}
    result = sampler(case.model(), case.ys, PF, key=KEY, prior={"v": case.prior}, **options)
    means = case.of(np.asarray(result.samples.v)).mean(axis=1)
    checks.assert_close(means, case.exact[1], case.max_errors[1])


STUCK = ["dirichlet", "dirichlet, first unseen", "beta", "gamma that levels off", "wide log-normal"]


@cases(*STUCK, "positive ordered", quick=["dirichlet"])
def test_pmmh(case):
    assert_chains_are_exact(case, jaxpf.pmmh)


@cases("beta", "gamma that levels off")
def test_pmmh_with_the_gradient(case):
    assert_chains_are_exact(case, jaxpf.pmmh, use_gradient=True)


@cases(*STUCK)
def test_particle_gibbs(case):
    assert_chains_are_exact(case, jaxpf.particle_gibbs)


class Level(jaxpf.StateSpaceModel):
    q: jax.Array = jaxpf.parameter(constraints.positive)

    def initial(self, step):
        return dist.Normal()

    def transition(self, x, step):
        return dist.Normal(x, jnp.sqrt(self.q))

    def observation(self, x, step):
        return dist.Normal(x)


def level(sampler, pf, ys, **options):
    options |= {"num_samples": 2000, "num_paths": 0, "progress": False}
    return sampler(Level(1.0), ys, pf, key=KEY, prior={"q": VAGUE}, **options)


@pytest.mark.long
def test_a_transition_variance_that_may_vanish():
    ys, steps = 2.2 * YS, np.minimum.outer(np.arange(6), np.arange(6))
    logs = np.linspace(-20, 12, 641)
    fits = np.array(
        [stats.multivariate_normal.pdf(ys, cov=1 + q * steps + np.eye(6)) for q in np.exp(logs)]
    )
    above = integrate.simpson(fits * np.exp(log_gamma(0.001)(logs)), x=logs)
    exact = above / (above + fits[0] * special.gammainc(0.001, 0.001 * np.exp(-20)))
    result = level(jaxpf.pmmh, jaxpf.KalmanFilter(), ys, num_chains=12)
    checks.assert_close(np.mean(result.samples.q > np.exp(-20), axis=1), exact, 0.005)
    with pytest.warns(RuntimeWarning, match="did not get there. Use pmmh"):
        level(jaxpf.particle_gibbs, jaxpf.ParticleFilter(16), ys)
    level(jaxpf.particle_gibbs, jaxpf.ParticleFilter(16), np.array([0.0, 2, 4, 6, 8, 10]))


@pytest.mark.long
def test_too_few_draws_for_a_vague_prior_are_reported():
    case = CASES["gamma that levels off"]._replace(prior=dist.Gamma(1e-6, 1e-6))
    with pytest.warns(RuntimeWarning, match="so vague that only"):
        static(case, num_particles=1000, tempering=True)(KEY)


@pytest.mark.long
def test_the_gradient_of_the_evidence_in_a_vague_prior():
    def log_evidence(a, key):
        case = CASES["beta"]._replace(prior=dist.Beta(a, 0.01))
        return static(case, num_particles=20_000)(key).log_evidence

    exact = np.diff(special.digamma([[0.01, 5.01], [0.02, 5.02]])).ravel() @ [1, -1]
    checks.assert_close(checks.replicate(lambda key: jax.grad(log_evidence)(0.01, key)), exact, 0.3)


@pytest.mark.long
@pytest.mark.parametrize("sampler", [jaxpf.smc2, jaxpf.pmmh])
def test_mass_that_is_lost_is_reported(sampler):
    mixture = dist.MixtureSameFamily(
        dist.Categorical(np.full(2, 0.5)), nd.Gamma(np.array([0.01, 2]))
    )
    model, options = (
        CASES["gamma that levels off"].model(),
        {"num_samples": 2000, "progress": False},
    )
    with pytest.warns(RuntimeWarning, match="draws of v .* mass beyond that is lost"):
        sampler(model, YS / 3, PF, key=KEY, prior={"v": mixture}, **options)


@pytest.mark.long
@pytest.mark.parametrize("sampler", [jaxpf.smc2, jaxpf.pmmh])
def test_a_likelihood_that_still_changes_beyond_the_floats_is_reported(sampler):
    model = CASES["gamma"]._replace(law=lambda v: dist.Normal(jnp.log(v), 100.0)).model()
    with pytest.warns(RuntimeWarning, match="posterior of v reaches values too extreme"):
        sampler(model, YS - 200, PF, key=KEY, prior={"v": VAGUE}, num_samples=2000, progress=False)
