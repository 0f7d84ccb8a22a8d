import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxpf import constraints
from jaxpf import distributions as dist
from jaxpf._model import StateSpaceModel, Step
from jaxpf._model.parameters import parameter

State = dict[str, Int[Array, ""]]


class SIR(StateSpaceModel):
    """An epidemic in a closed population, moved by binomial Euler substeps.

    The state holds the counts `susceptible`, `infected` and `cases`, which are the infections since
    the last observation. The epidemic starts one unit of time before the first.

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

    def initial(self, step: Step) -> dist.Simulator:
        infected = jnp.array(self.initial_infected, int)
        return self.transition(
            {"susceptible": self.population - infected, "infected": infected}, step
        )

    def transition(self, x: State, step: Step) -> dist.Simulator:
        def leavers(count: Array, rate: Array, key: PRNGKeyArray) -> Array:
            return dist.Binomial(count, -jnp.expm1(-rate / self.num_substeps)).sample(key)

        def substep(x: State, keys: PRNGKeyArray) -> tuple[State, None]:
            force = self.beta * x["infected"].astype(float) / self.population
            infections = leavers(x["susceptible"], force, keys[0])
            recoveries = leavers(x["infected"], self.gamma, keys[1])
            return {
                "susceptible": x["susceptible"] - infections,
                "infected": x["infected"] + infections - recoveries,
                "cases": x["cases"] + infections,
            }, None

        def simulate(key: PRNGKeyArray) -> State:
            keys = jax.random.split(key, (self.num_substeps, 2))
            return jax.lax.scan(substep, x | {"cases": jnp.zeros((), int)}, keys)[0]

        return dist.Simulator(simulate)

    def observation(self, x: State, step: Step) -> dist.NegativeBinomial:
        return dist.NegativeBinomial(self.reporting * x["cases"].astype(float), self.concentration)
