"""One point of a profile: the target is fixed, and a search moves the rest."""

import contextlib
import dataclasses
import re
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree
from numpyro.distributions import biject_to

from jaxpf import _errors
from jaxpf._data.tables import Raw
from jaxpf._model import parameters
from jaxpf._model.parameters import Declaration
from jaxpf._model.state_space import StateSpaceModel
from jaxpf.distributions._reading.kinds import is_whole
from jaxpf.inference._shared.likelihood import Likelihood
from jaxpf.inference._shared.progress_loop import Loop
from jaxpf.inference.fit._fit import fit
from jaxpf.inference.profile._axis import Axis
from jaxpf.inference.profile._maximum import Maximum
from jaxpf.inference.profile._pinned import Anchor, Pinned
from jaxpf.inference.profile._target import Target

# With a wider spread between runs, the log of their mean is biased down by more than about 0.5.
_MAX_SPREAD = 2.0
# In the unconstrained space. All the way back to the start might leave the others' ridge.
_LEASH = 5.0


class Point(NamedTuple):
    log_likelihood: Float[Array, ""]
    converged: Bool[Array, ""]
    estimates: PyTree
    start: PyTree
    """Where a neighbour's fit is to begin."""


@dataclasses.dataclass
class Refitter:
    """All that the points share. Every fit of a profile has the same shapes, and compiles once."""

    model: StateSpaceModel
    ys: Raw
    likelihood: Likelihood
    target: Target
    axis: Axis
    method: Callable[..., Any]
    options: dict[str, Any]
    """For the method."""
    loop: Loop
    complaints: list[str] = dataclasses.field(default_factory=list)
    """The verdicts of the points that did not converge."""

    def is_free(self, d: Declaration) -> bool:
        if isinstance(self.options.get("scale"), Mapping):
            moving = *self._names("scale"), *self._names("initial_scale")
            if not any(map(d.is_named, moving)):
                return False
        return not (d.frozen or any(map(d.is_named, self._names("frozen"))))

    def varying(self, model: PyTree) -> PyTree:
        """The leaves that differ from point to point, and `None` for the rest."""
        return parameters.map_declared(
            lambda d, leaf: leaf if self.is_free(d) or d.name == self.target.name else None,
            eqx.filter(model, eqx.is_inexact_array),
        )

    def whole(self, key: PRNGKeyArray) -> Maximum:
        """The fit in which the target is free too."""
        return self._fit(lambda model: model, self.model, key, "whole")

    def at(self, value: Array, start: PyTree, key: PRNGKeyArray, number: Array) -> Point:
        target, start = self.target, eqx.combine(start, self.model)
        free = {d.name: leaf.size for d, leaf in parameters.declared(start) if self.is_free(d)}
        if free.get(target.name, 0) > 1:
            fitted = self._fit_around(value, start, key, number)
            model, errors = fitted.model.seen(), fitted.standard_errors.model
        elif free.keys() - {target.name}:
            frozen = (*self._names("frozen"), target.name)
            changes = self._by_name(lambda name: None if name == target.name else name)
            fitted = self._fit(
                lambda each: target.moved(each, value), start, key, number, frozen=frozen, **changes
            )
            model, errors = fitted.model, fitted.standard_errors
        else:
            return self._evaluate(target.moved(start, value), key)
        if self.loop.is_eager and not fitted.converged:
            self.complaints.append(fitted.verdict())
        return Point(
            log_likelihood=self._with_prior(fitted.log_likelihood, model),
            converged=fitted.converged,
            estimates=self.varying(model),
            start=self.restart(model, errors, fitted.shortfall),
        )

    def restart(self, model: PyTree, errors: PyTree, shortfall: Array) -> PyTree:
        """The estimates, but nearer the user's start for any that would stick at an edge."""
        # A fit with no shortfall has not looked at the curvature, so its NaN errors say nothing.
        has_looked = ~jnp.isnan(shortfall)
        lost = {d.name: has_looked & jnp.isnan(error) for d, error in parameters.declared(errors)}
        first = {d.name: leaf for d, leaf in parameters.declared(self.model)}

        def choose(d: Declaration, leaf: Array) -> Array:
            is_lost = lost[d.name].any() if d.constraint.event_dim else lost[d.name]
            if is_whole(d.constraint):
                return leaf
            transform = biject_to(d.constraint)
            own, start = (transform.inv(x) for x in (leaf, first[d.name]))
            nearer = start + jnp.clip(jnp.nan_to_num(own - start), -_LEASH, _LEASH)
            return jnp.where(is_lost, jnp.asarray(transform(nearer)).astype(leaf.dtype), leaf)

        return parameters.map_declared(choose, self.varying(model))

    def _fit_around(self, value: Array, start: PyTree, key: PRNGKeyArray, label: Array) -> Maximum:
        target, unseen = self.target, self.target.value(self.model)

        def pinned(model: PyTree) -> Pinned:
            return Pinned(
                model=target.moved(model, unseen),
                target=target,
                value=value,
                mask=target.mask(model),
            )

        changes: dict[str, Any] = {
            option: [f"model.{name}" for name in self._names(option)]
            for option in ("frozen", "per_dataset")
        }
        if target.name in self.likelihood.panel.names:
            changes["per_dataset"].append("mask")
        changes |= self._by_name("model.{}".format)
        if self.method is fit:
            changes["log_prior"] = Anchor(
                self.axis, self.axis.free(unseen), self.options.get("log_prior")
            )
        return self._fit(pinned, start, key, label, **changes)

    def _by_name(self, rename: Callable[[str], str | None]) -> dict[str, Any]:
        """The options that give something for each parameter. A new name of `None` drops one."""
        changes: dict[str, Any] = {
            option: {rename(name): x for name, x in self.options[option].items() if rename(name)}
            for option in ("scale", "initial_scale", "box")
            if isinstance(self.options.get(option), Mapping)
        }
        return changes | ({"box": None} if changes.get("box") == {} else {})

    def _fit(
        self,
        fix: Callable[[PyTree], PyTree],
        start: PyTree,
        key: PRNGKeyArray,
        label: object,
        **changes: Any,
    ) -> Maximum:
        """`fix` gives the target its value, in this start and in any of the user's."""
        options, (pf, panel) = self.options | changes, (self.likelihood.pf, self.likelihood.panel)
        if options.get("checkpoint") is not None:
            options["checkpoint"] = Path(options["checkpoint"]) / f"{label}.npz"
        if isinstance(starts := options.get("starts"), Sequence):
            size = self.likelihood.num_datasets
            options["starts"] = [fix(panel.spread(each, size)) for each in starts]
        with warnings.catch_warnings():
            # The profile sums these up in a warning of its own.
            warnings.simplefilter("ignore", _errors.OutcomeWarning)
            fitted = Maximum.of(
                self.method(fix(start), self.ys, pf, key=key, progress=False, **options)
            )
        # The search has caught the Ctrl-C that was meant for the whole profile.
        if self.loop.is_eager and fitted.was_interrupted():
            raise KeyboardInterrupt
        return fitted

    def _evaluate(self, model: StateSpaceModel, key: PRNGKeyArray) -> Point:
        """A point with nothing left to fit."""
        estimate = self.likelihood.estimate(self.loop, model, key)
        is_sound = jnp.isfinite(estimate.value) & (estimate.spread < _MAX_SPREAD)
        if self.loop.is_eager and not is_sound:
            self.complaints.append("The filter fails, or is too noisy. Use more particles.")
        own = self.varying(model)
        value = self._with_prior(estimate.value, model)
        return Point(log_likelihood=value, converged=is_sound, estimates=own, start=own)

    def _with_prior(self, log_likelihood: Array, model: PyTree) -> Float[Array, ""]:
        log_prior = self.options.get("log_prior")
        return log_likelihood + (0 if log_prior is None else jnp.sum(log_prior(model)))

    def _names(self, option: str) -> tuple[str, ...]:
        names: Collection[str] | str = self.options.get(option) or ()
        return (names,) if isinstance(names, str) else tuple(names)


@contextlib.contextmanager
def each_warning_once() -> Iterator[None]:
    """Every fit would repeat a warning about the model or the data, with other numbers in it."""
    caught: list[warnings.WarningMessage] = []
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", RuntimeWarning)
            yield
    finally:
        for w in {re.sub(r"[-\d.]+", "", str(w.message)): w for w in caught}.values():
            warnings.warn_explicit(w.message, w.category, w.filename, w.lineno)
