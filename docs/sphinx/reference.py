"""Follows each list of names that is marked `<!-- api -->` with their signatures and docstrings."""

import dataclasses
import inspect
import re
import sys

import jaxpf

# Methods that only the package calls.
INTERNAL = {
    "advance",
    "check_belief",
    "differenced",
    "early_belief",
    "filtered_model",
    "guide",
    "is_invalid_draw",
    "may_store",
    "partition",
    "plan",
}


def module_of(name, public):
    """The public module or, for the class of a result, the one that defines it."""
    if hasattr(public, name):
        return public.__name__
    (found,) = (
        path
        for path, module in list(sys.modules.items())
        if path.startswith("jaxpf.") and getattr(vars(module).get(name), "__module__", "") == path
    )
    return found


def entries(match):
    public = getattr(jaxpf, match["module"]) if match["module"] else jaxpf
    names, directives = match["names"], []
    for name in re.findall(r"`(\w+)`", names):
        module = module_of(name, public)
        is_class = inspect.isclass(getattr(sys.modules[module], name))
        kind, options = ("class", "\n   :members:") if is_class else ("function", "")
        directives.append(f".. auto{kind}:: {module}.{name}{options}")
        names = names.replace(f"`{name}`", f"{{py:obj}}`~{module}.{name}`")
    return "{}\n\n```{{eval-rst}}\n{}\n```".format(names, "\n\n".join(directives))


def expand(app, name, source):
    pattern = r"<!-- api ?(?P<module>\w*) -->\n(?P<names>.+(?:\n.+)*)"
    source[0] = re.sub(pattern, entries, source[0])


def signature(app, what, name, obj, options, written, returns):
    """A constructor's own, with real defaults. A class that users do not construct shows none."""
    if what != "class":
        return None
    if "._" in name or inspect.isabstract(obj) or obj in (jaxpf.FilterState, jaxpf.Substep):
        return "", None
    fields = dataclasses.fields(obj) if dataclasses.is_dataclass(obj) else ()
    made = {f.name: f.default_factory() for f in fields if callable(f.default_factory)}
    is_tuple = issubclass(obj, tuple)
    _, *parameters = inspect.signature(
        obj.__new__ if is_tuple else obj.__init__
    ).parameters.values()
    plain = [p.replace(annotation=p.empty, default=made.get(p.name, p.default)) for p in parameters]
    return str(inspect.Signature([p for p in plain if not p.name.startswith("_")])), None


def skip(app, what, name, obj, skipped, options):
    is_method = inspect.isroutine(obj) or isinstance(obj, property)
    return skipped or name in INTERNAL or not is_method


def setup(app):
    app.connect("source-read", expand)
    app.connect("autodoc-process-signature", signature)
    app.connect("autodoc-skip-member", skip)
