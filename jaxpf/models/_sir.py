import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxpf import constraints
from jaxpf import distributions as dist
from jaxpf._continuous_time import ContinuousTimeModel, Substep
from jaxpf._data.timeline import Timeline
from jaxpf._model import Step
from jaxpf._model.parameters import parameter

State = dict[str, Int[Array, ""]]


class SIR(ContinuousTimeModel):
    """An epidemic in a closed population, moved by binomial Euler substeps.

    The state holds the counts `susceptible`, `infected` and `cases`, which are the infections since
    the last observation. Observations are one unit of time and `num_substeps` substeps apart, and
    the epidemic starts one unit before the first. For other times, pass a `Timeline` as `inputs`.

    Attributes:
        beta, gamma: the rates of infectious contact and of recovery.
        reporting: the mean share of cases that are reported.
        concentration: of the negative-binomial reports.
    """

    beta: Float[Array, ""] = parameter(constraints.positive)
    gamma: Float[Array, ""] = parameter(constraints.positive)
    reporting: Float[Array, ""] = parameter(constraints.unit_interval, default=0.5)
    concentration: Float[Array, ""] = parameter(constraints.positive, default=20.0)
    population: int = eqx.field(static=True, default=10_000)
    initial_infected: int = eqx.field(static=True, default=10)
    num_substeps: int = eqx.field(static=True, default=4)

    counters = ("cases",)

    def start(self, sub: Substep) -> State:
        infected = jnp.array(self.initial_infected, int)
        return {
            "susceptible": self.population - infected,
            "infected": infected,
            "cases": 0 * infected,
        }

    def substep(self, x: State, sub: Substep, key: PRNGKeyArray) -> State:
        def leavers(count: Array, rate: Array, key: PRNGKeyArray) -> Array:
            return dist.Binomial(count, -jnp.expm1(-rate * sub.dt)).sample(key)

        infection_key, recovery_key = jax.random.split(key)
        force = self.beta * x["infected"].astype(float) / self.population
        infections = leavers(x["susceptible"], force, infection_key)
        recoveries = leavers(x["infected"], self.gamma, recovery_key)
        return {
            "susceptible": x["susceptible"] - infections,
            "infected": x["infected"] + infections - recoveries,
            "cases": x["cases"] + infections,
        }

    def transition(self, x: State, step: Step) -> dist.Simulator:
        return super().transition({"cases": jnp.zeros((), int)} | x, step)

    def _timeline(self, step: Step) -> Timeline:
        if isinstance(step.input, Timeline):
            return step.input
        first = jax.tree.map(jnp.asarray, Timeline([1], start=0, max_dt=1 / self.num_substeps)[0])
        return eqx.tree_at(
            lambda line: line.substeps.elapsed, first, replace_fn=lambda t: t + step.t.astype(float)
        )

    def observation(self, x: State, step: Step) -> dist.NegativeBinomial:
        return dist.NegativeBinomial(self.reporting * x["cases"].astype(float), self.concentration)
