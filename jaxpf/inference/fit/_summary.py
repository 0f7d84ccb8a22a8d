"""Puts what the stages of a fit have found into its result."""

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxpf._model import parameters
from jaxpf.filters._shared.interface import caveat_of
from jaxpf.inference._shared.objective import Evaluation, Objective
from jaxpf.inference._shared.unconstrained_space import Point
from jaxpf.inference.fit import _ridges, _search
from jaxpf.inference.fit._result import FitResult
from jaxpf.inference.fit._verdict import Judgement, Verdict


@eqx.filter_jit
def summarise(
    objective: Objective,
    search: _search.Search,
    is_switched: bool,
    options: tuple[str, ...],
    point: Point,
    evaluation: Evaluation | None,
    judgement: Judgement | None,
    ridges: _ridges.Ridges | None,
) -> FitResult:
    space, model = objective.space, objective.space.model_at(point)
    nan, none = jnp.full((), jnp.nan, float), jnp.zeros(len(point), bool)
    log_likelihood = evaluation.log_likelihood if evaluation else nan
    if judgement is None:
        judgement = Judgement(jnp.array(int(Verdict.INTERRUPTED)), nan, nan, nan)
    else:
        has_failed = ~jnp.isfinite(log_likelihood) | (search.num_skipped == search.step)
        verdict = jnp.where(has_failed, int(Verdict.FAILED), judgement.verdict)
        judgement = judgement._replace(verdict=verdict)
    unknown = jax.tree.map(lambda x: jnp.full_like(x, jnp.nan), space.values(point))
    errors, is_on_edge, is_level = ridges[:3] if ridges else (unknown, none, none)
    return FitResult(
        model=model,
        log_likelihood=log_likelihood,
        standard_errors=eqx.combine(
            errors, parameters.map_declared(lambda _, x: jnp.zeros_like(x), model)
        ),
        history=search.history,
        trajectory=None if search.trajectory is None else jax.vmap(space.values)(search.trajectory),
        num_skipped=search.num_skipped,
        shortfall=judgement.shortfall,
        _verdict=judgement.verdict,
        _choice=search.choice,
        _estimators=objective.estimators(model),
        _names=space.names,
        num_particles=jnp.array(objective.num_particles) if objective.num_particles else None,
        _loss=judgement.loss,
        _growth=judgement.growth,
        _gain=evaluation and evaluation.gain,
        _is_switched=is_switched,
        _edges=space.tree(is_on_edge.astype(point.dtype)),
        _level=space.tree(is_level.astype(point.dtype)),
        _options=options,
        _caveat=caveat_of(objective.likelihood.pf),
    )
