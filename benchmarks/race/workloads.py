"""What is raced. This needs NumPy alone, so that `particles` can read it in its own environment."""

from typing import NamedTuple

import numpy as np

_LAGS = np.abs(np.arange(10)[:, None] - np.arange(10)[None])
MATRIX = 0.4 ** (_LAGS + 1.0) * 0.9
PARAMETERS = {
    "volatility": {"mu": -1.0, "rho": 0.95, "sigma": 0.3},
    "linear": {"q": 0.5, "r": 1.5},
    "epidemic": {"beta": 0.6, "gamma": 0.3},
}


class Workload(NamedTuple):
    model: str
    num_particles: int
    num_steps: int
    threshold: float
    num_datasets: int | None = None
    gradient: bool = False

    @property
    def size(self):
        return self.num_particles * self.num_steps * (self.num_datasets or 1)

    def __str__(self):
        words = [self.model, f"N = {self.num_particles:,}"]
        words += [f"{self.num_datasets:,} datasets"] if self.num_datasets else []
        words += ["always" if self.threshold == 1 else "adaptive"]
        return ", ".join(words + ["gradient"] * self.gradient)

    def data(self):
        rng = np.random.default_rng(0)
        simulate = {"volatility": _volatility, "linear": _linear, "epidemic": _epidemic}[self.model]
        series = [
            list(simulate(rng, self.num_steps, **PARAMETERS[self.model]))
            for _ in range(self.num_datasets or 1)
        ]
        return np.array(series if self.num_datasets else series[0], np.float32)


WORKLOADS = [
    *(Workload("volatility", n, 200, c) for n in (1_000, 10_000, 100_000) for c in (1, 0.5)),
    *(Workload("linear", 10_000, 100, c) for c in (1, 0.5)),
    Workload("epidemic", 5_000, 40, 1),
    *(Workload("volatility", 1_000, t, c, b) for b, t in ((64, 100), (1024, 25)) for c in (1, 0.5)),
    *(Workload("volatility", 10_000, 200, c, gradient=True) for c in (1, 0.5)),
]


def _volatility(rng, num_steps, mu, rho, sigma):
    x = rng.normal(mu, sigma / np.sqrt(1 - rho**2))
    for _ in range(num_steps):
        x = rng.normal(mu + rho * (x - mu), sigma)
        yield rng.normal(0, np.exp(x / 2))


def _linear(rng, num_steps, q, r):
    x = np.zeros(10)
    for _ in range(num_steps):
        x = rng.normal(MATRIX @ x, q)
        yield rng.normal(x, r)


def epidemic_day(binomial, susceptible, infected, beta, gamma, exp=np.exp):
    """`binomial(i, count, probability)` makes the day's draw number `i`."""
    cases = 0
    for i in range(4):
        new = binomial(2 * i, susceptible, 1 - exp(-beta * infected / 400_000))
        recovered = binomial(2 * i + 1, infected, 1 - exp(-gamma / 4))
        susceptible, infected, cases = susceptible - new, infected + new - recovered, cases + new
    return susceptible, infected, cases


def _epidemic(rng, num_steps, beta, gamma):
    x = (99_800, 200)
    for _ in range(num_steps):
        x = epidemic_day(lambda _, n, p: rng.binomial(n, p), x[0], x[1], beta, gamma)
        yield rng.poisson(0.1 * x[2] + 1)
