"""What a model's method returns: a pytree of distributions, its parts, for a pytree value."""

from collections.abc import Callable, Collection, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxpf._jax import trees
from jaxpf.distributions._circular import is_circular
from jaxpf.distributions._reading import density
from jaxpf.distributions._reading.kinds import Distribution, is_distribution, is_numpyro, shape_of
from jaxpf.distributions._reading.replacements import with_replacements
from jaxpf.distributions._simulator import draw

S = TypeVar("S")
T = TypeVar("T")


class Law:
    """The parts of one return value, with the method's name for error messages."""

    def __init__(self, returned: PyTree, name: str) -> None:
        self.name = name
        with_paths, self.structure = jax.tree.flatten_with_path(returned, is_leaf=is_distribution)
        self.parts: list[Distribution] = [with_replacements(part) for _, part in with_paths]
        self.paths = [jax.tree_util.keystr(path) for path, _ in with_paths]
        self.labels = [self.name + path for path in self.paths]
        if not self.parts or not all(map(is_distribution, self.parts)):
            wrong = next((part for part in self.parts if not is_distribution(part)), returned)
            found = "an array" if isinstance(wrong, jax.Array) else repr(wrong)
            raise TypeError(
                f"{self.name} must return a distribution, or a pytree of them, but returned "
                f"{found}. For a deterministic value, use dist.Delta(value)."
            )

    def join(self, values: Sequence[PyTree]) -> PyTree:
        return jax.tree.unflatten(self.structure, values)

    def split(self, value: PyTree, what: str = "the state") -> list[PyTree]:
        """The piece of `value` that each part describes. Nothing is ever broadcast."""
        try:
            pieces = self.structure.flatten_up_to(value)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"{self.name} returns the structure {self.structure}, but {what} is "
                f"{trees.describe(value)}. Give both the same dicts and tuples. A DataFrame is one "
                "array, and dict(frame) a dict of its columns."
            ) from error
        for label, part, piece in zip(self.labels, self.parts, pieces, strict=True):
            _check_shape(label, part, piece, what)
        return pieces

    def draw(self, key: PRNGKeyArray) -> PyTree:
        """One value, with each discrete draw marked so that its score can be collected."""
        self.require("sample")
        keys = [key] if len(self.parts) == 1 else jax.random.split(key, len(self.parts))
        return as_value(self.join(list(map(draw, self.parts, keys))))

    def log_density(self, value: PyTree) -> Float[Array, ""]:
        self.require("log_prob")
        return total(list(map(density.log_density, self.parts, self.split(value))))

    def log_ratio(
        self, origin: "Law", value: PyTree, without: Collection[int] = ()
    ) -> Float[Array, ""]:
        """The log-weight of a value that was drawn from `origin` instead, but for some parts."""
        if not without and not any(map(is_circular, self.parts)):
            return self.log_density(value) - origin.log_density(value)
        self.require("log_prob", without)
        origin.require("log_prob", without)
        triples = enumerate(zip(self.parts, origin.parts, origin.split(value), strict=True))
        return total([density.log_ratio(*triple) for i, triple in triples if i not in without])

    def observed_log_density(self, y: PyTree, *, marginalise: bool) -> Float[Array, ""]:
        self.require("log_prob")
        pairs = zip(self.parts, self.split(y, "each observation"), strict=True)
        return total([density.observed_log_density(*p, marginalise=marginalise) for p in pairs])

    def require(self, method: str, without: Collection[int] = ()) -> None:
        for i, (label, part) in enumerate(zip(self.labels, self.parts, strict=True)):
            if i not in without and not hasattr(part, method):
                raise TypeError(
                    f"{label} is a {type(part).__name__}, which has no `{method}`, and this "
                    "computation needs one."
                )


def inspect(make: Callable[[], S], ask: Callable[[S], T]) -> T:
    """`ask(make())`, for a question about types and shapes. Nothing is computed."""
    answers = []
    jax.eval_shape(lambda: answers.append(ask(make())))
    return answers[0]


def total(terms: Sequence[Array]) -> Float[Array, ""]:
    return sum(terms[1:], terms[0]) if terms else jnp.zeros((), float)


def as_value(value: PyTree) -> PyTree:
    """Arrays of a definite type, as a scan must carry: `Delta(0.0)` gives a Python number."""
    return jax.tree.map(lambda x: jnp.asarray(x).astype(jnp.result_type(x)), value)


def _check_shape(label: str, part: Distribution, piece: PyTree, what: str) -> None:
    found = jax.tree.map(jnp.shape, piece)
    if is_numpyro(part):
        expected = part.shape()
    elif (value := shape_of(part)) is not None:
        expected = jax.tree.map(jnp.shape, value)
    else:
        return
    if found != expected:
        raise ValueError(
            f"{label} describes a value of shape {expected}, but {what} has shape {found}. Time is "
            "the leading axis of the data. If there are separate series, vmap over them, or pass "
            "batched=True to a verb that fits. From a panel's model, first pick this dataset's own "
            "parameters. For repeated measurements, call .expand(shape) on the distribution. Pass "
            "a single column as frame[name], and a missing vector as a whole row of NaN."
        )
