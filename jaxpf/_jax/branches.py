"""Recognises piecewise code that is continuous all the same, and so safe to differentiate."""

import contextlib
import functools
import re
from collections.abc import Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import source_info_util
from jax.extend.core import JaxprEqn, Literal
from jaxtyping import Array

from jaxpf._jax.jaxprs import Atom, bind, name_of

COMPARISONS = frozenset({"lt", "le", "gt", "ge"})
_JAX = jax.__path__[0].replace("\\", "/") + "/"
_PLUMBING = re.compile(r"/(jax|jaxtyping|equinox|optimistix|lineax)/|/(contextlib|functools)\.py$")
# Their log-masses and paths branch for the sake of precision, and are smooth in their parameters.
_COUNTS = tuple(
    f"/jaxpf/distributions/_counts/{name}.py"
    for name in ("binomial", "euler_multinomial", "negative_binomial", "poisson")
)

# Functions of JAX that branch inside, and are continuous in their floating-point arguments.
_CONTINUOUS_CALLS = frozenset(
    {
        *("celu", "elu", "hard_tanh", "leaky_relu", "selu", "sparse_plus"),
        *("_interp", "hypot", "sinc", "sort", "_quantile", "median"),
        *("det", "_det", "expm", "inv", "norm", "pinv", "slogdet", "solve", "_solve"),
        *("_beta", "_chisquare", "_dirichlet", "_f", "_gamma", "_t", "_triangular"),
        "_truncated_normal",
    }
)


@contextlib.contextmanager
def true_tracebacks() -> Iterator[None]:
    """Inside a derivative rule, JAX gives every equation the traceback of the rule's caller."""
    context = source_info_util.current()
    borrowed, context.traceback = context.traceback, None
    try:
        yield
    finally:
        context.traceback = borrowed


def is_continuous_library_code(eqn: JaxprEqn) -> bool:
    """Whether this is one of JAX's continuous functions, or a line of one that is known here."""
    for frame in getattr(eqn.source_info.traceback, "frames", ()):
        path = frame.file_name.replace("\\", "/")
        if path.startswith(_JAX) and path.endswith(("/scipy/special.py", "/scipy/betaln.py")):
            return True
        if path.endswith(_COUNTS) and frame.function_name.endswith((".log_prob", "._follow")):
            return True
        if not (path.startswith(_JAX) or "/jaxpf/distributions/" in path):
            break
    return name_of(eqn) in _CONTINUOUS_CALLS


def is_solver_code(eqn: JaxprEqn) -> bool:
    """Whether diffrax itself wrote this line, and not a user's function that it calls.

    Its own branches choose steps and report errors, and move a solution only within its tolerance.
    """
    frames = getattr(eqn.source_info.traceback, "frames", ())
    paths = (frame.file_name.replace("\\", "/") for frame in frames)
    return "/diffrax/" in next((p for p in paths if not _PLUMBING.search(p)), "")


def branches_meet(eqn: JaxprEqn, producers: dict[Atom, JaxprEqn]) -> bool:
    """Whether this is `jnp.where(a < b, u, v)`, with `u == v` wherever `a == b`.

    Both branches are evaluated on the boundary, at arbitrary values of everything else.
    """
    if name_of(eqn) != "_where" or isinstance(eqn.invars[0], Literal):
        return False
    test = producers.get(eqn.invars[0])
    if test is None or test.primitive.name not in COMPARISONS:
        return False
    with jax.ensure_compile_time_eval():
        return any(
            _meet_at(a, b, eqn.invars[1:], producers)
            for a, b in (test.invars, test.invars[::-1])
            if not isinstance(a, Literal)
        )


def _meet_at(a: Atom, b: Atom, branches: Sequence[Atom], producers: dict[Atom, JaxprEqn]) -> bool:
    arbitrary = np.random.default_rng(0)

    @functools.cache
    def reads(var: Atom) -> frozenset[str]:
        """Whether a variable is computed from `a`, from anything unknown, or from neither."""
        if var is a:
            return frozenset({"a"})
        if var not in producers:
            return frozenset({"unknown"})
        operands = [v for v in producers[var].invars if not isinstance(v, Literal)]
        return frozenset().union(*map(reads, operands))

    @functools.cache
    def compute(var: Atom) -> Array:
        if var is a:
            return jnp.broadcast_to(jnp.asarray(value(b), var.aval.dtype), var.aval.shape)
        if reads(var) == {"unknown"}:
            if not jnp.issubdtype(var.aval.dtype, jnp.floating):
                raise LookupError
            return jnp.asarray(arbitrary.uniform(0.5, 1.5, var.aval.shape), var.aval.dtype)
        eqn = producers[var]
        return bind(eqn, [value(v) for v in eqn.invars])[eqn.outvars.index(var)]

    def value(atom: Atom) -> Array:
        return atom.val if isinstance(atom, Literal) else compute(atom)

    try:
        u, v = (np.asarray(value(branch), float) for branch in branches)
    except (LookupError, RecursionError, TypeError, ValueError):
        return False
    return bool(np.allclose(u, v, rtol=1e-6, atol=1e-9))
