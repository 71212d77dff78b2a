"""Describe what programs may call, and compare two such descriptions.

A description maps each way of reaching a thing to what is promised of it. A class with no public
name goes by the way to it, so it may be moved and renamed: `mpec.Estimate.j_test->0` is the first
of our classes in the annotation of that member.
"""

import ast
import dataclasses
import enum
import inspect
import pkgutil
import re
import sys
import textwrap
from collections.abc import Mapping
from functools import cache, cached_property
from importlib import import_module
from inspect import Parameter
from pathlib import Path

PACKAGES = ("mpec", "geography", "workpool")
# The special methods that a program uses through syntax, or a notebook through display.
SPECIAL = {"__call__", "__contains__", "__getitem__", "__iter__", "__len__", "__enter__"}
SPECIAL |= {"__exit__", "__bool__", "__float__", "_repr_html_", "_repr_mimebundle_"}
POSITIONAL = ("positional", "either")
KINDS = {
    Parameter.POSITIONAL_ONLY: "positional",
    Parameter.POSITIONAL_OR_KEYWORD: "either",
    Parameter.VAR_POSITIONAL: "*",
    Parameter.KEYWORD_ONLY: "keyword",
    Parameter.VAR_KEYWORD: "**",
}
# Public results hold these, but they are the engine's working parts, and no page describes them.
WORKING_PARTS = {"Blocked", "Georeference", "Local", "StoredInputs", "Terms"}
# The keys of run files are checked by loading them.
WORKING_PARTS |= {"Settings"}


def is_ours(thing):
    return (getattr(thing, "__module__", None) or "").partition(".")[0] in PACKAGES


@cache
def modules():
    names = list(PACKAGES)
    for package in PACKAGES:
        found = pkgutil.walk_packages(import_module(package).__path__, f"{package}.")
        names += [each.name for each in found if not each.name.endswith("__main__")]
    return {name: import_module(name) for name in names}


def public_names(pages):
    """Those in any `__all__`, and the dotted names in the Markdown `pages`."""
    names = {"mpec.__version__"}
    for path, module in modules().items():
        names |= {f"{path}.{name}" for name in getattr(module, "__all__", ())}
    for dotted in re.findall(rf"\b(?:{'|'.join(PACKAGES)})(?:\.\w+)+", pages):
        if (module := modules().get(dotted)) is None:
            names |= {dotted} if find(dotted) is not None else set()
        elif not hasattr(module, "__all__"):
            defined = (k for k, v in vars(module).items() if getattr(v, "__module__", "") == dotted)
            names |= {f"{dotted}.{name}" for name in defined if not name.startswith("_")}
    # `geography.ports` is a section of a run file, and only by chance a module too.
    return sorted(name for name in names if not name.startswith("geography.ports."))


def find(dotted):
    """What `from MODULE import NAME` gives, or None."""
    module, _, name = dotted.rpartition(".")
    try:
        return getattr(import_module(module), name)
    except (ImportError, AttributeError):
        return None


def describe(names):
    """Each of `names` that exists, with the members and results to which it leads."""
    found = {name: thing for name in names if (thing := find(name)) is not None}
    seen = {thing for thing in found.values() if inspect.isclass(thing)}
    queue, described = list(found.items()), {}
    for path, thing in queue:
        described[path] = promise(thing, is_named=path in found)
        if not inspect.isclass(thing):
            leads = {path: thing}
        else:
            leads = {f"{path}.{name}": each for name, each in members(thing).items()}
            described |= {way: promise(each) for way, each in leads.items()}
        for way, each in leads.items():
            for number, result in enumerate(results(each)):
                if result not in seen and result.__name__ not in WORKING_PARTS:
                    seen.add(result)
                    queue.append((f"{way}->{number}", result))
    return described


def follow(path):
    """What a path of a description leads to today, or None."""
    start, *steps = path.split("->")
    thing = find(start)
    if thing is None:
        owner, _, name = start.rpartition(".")
        thing = _member(find(owner), name) if "." in owner else None
    for step in steps:
        number, _, name = step.partition(".")
        found = results(thing)
        thing = found[int(number)] if int(number) < len(found) else None
        thing = _member(thing, name) if name else thing
    return thing


def _member(owner, name):
    return members(owner).get(name) if inspect.isclass(owner) else None


@dataclasses.dataclass
class Attribute:
    """A field, a property or an attribute of instances: a program cannot tell them apart."""

    annotation: object
    module: str


@dataclasses.dataclass
class Method:
    function: object
    is_bound: bool
    needs_instance: bool


def members(cls):
    found = {}
    for base in filter(is_ours, reversed(cls.__mro__)):
        found |= {name: Attribute(None, base.__module__) for name in _assigned(base) - set(found)}
        annotations = inspect.get_annotations(base)
        found |= {name: Attribute(kind, base.__module__) for name, kind in annotations.items()}
        for name, each in vars(base).items():
            if isinstance(each, property | cached_property):
                getter = each.fget if isinstance(each, property) else each.func
                found[name] = Attribute(getter.__annotations__.get("return"), base.__module__)
            elif isinstance(each, classmethod | staticmethod):
                found[name] = Method(each.__func__, isinstance(each, classmethod), False)
            elif inspect.isfunction(each) and name not in annotations:
                found[name] = Method(each, True, True)
            elif name not in annotations:
                found[name] = Attribute(None, base.__module__)
    if issubclass(cls, enum.Enum):
        found |= cls.__members__
    return {k: found[k] for k in sorted(found) if k in SPECIAL or not k.startswith("_")}


@cache
def _assigned(cls):
    """The x of every `self.x = ...` in a class."""
    names = set()
    for each in vars(cls).values():
        if inspect.isfunction(each) and Path(inspect.unwrap(each).__code__.co_filename).is_file():
            for node in ast.walk(ast.parse(textwrap.dedent(inspect.getsource(each)))):
                stores = isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)
                if stores and ast.unparse(node.value) == "self":
                    names.add(node.attr)
    return names


def results(thing):
    """Our classes in the annotation of what a function returns or an attribute holds."""
    thing = thing.function if isinstance(thing, Method) else thing
    if isinstance(thing, Attribute):
        annotation, module = thing.annotation, thing.module
    elif inspect.isfunction(thing):
        annotation, module = thing.__annotations__.get("return"), thing.__module__
    else:
        return []
    # By its text, since a name that is imported only for the type checker cannot be evaluated.
    found = [_class(name, module) for name in re.findall(r"[A-Za-z_][\w.]*", str(annotation))]
    return list(dict.fromkeys(each for each in found if inspect.isclass(each) and is_ours(each)))


@cache
def _class(name, module):
    if "." in name:
        return find(name) if name.partition(".")[0] in PACKAGES else None
    if name in vars(sys.modules[module]):
        return vars(sys.modules[module])[name]
    for node in ast.walk(ast.parse(inspect.getsource(sys.modules[module]))):
        if isinstance(node, ast.ImportFrom) and name in [each.name for each in node.names]:
            return find(f"{node.module}.{name}")
    return None


def promise(thing, is_named=True):
    if isinstance(thing, Attribute):
        return {"kind": "attribute"}
    if isinstance(thing, Method):
        given = arguments(thing.function)[1 if thing.is_bound else 0 :]
        return {"kind": "method" if thing.needs_instance else "class method", "arguments": given}
    if inspect.isclass(thing):
        return _class_promise(thing) if is_named else {"kind": "result"}
    if inspect.isfunction(thing):
        return {"kind": "function", "arguments": arguments(thing)}
    is_version = isinstance(thing, str) and re.match(r"\d+\.\d+", thing)
    return {"kind": "value"} if is_version else {"kind": "value", "value": shown(thing)}


def _class_promise(cls):
    """Its bases count where a program can name them, as in `except ValueError`."""
    bases = [base for base in cls.__mro__[1:-1] if base.__module__ == "builtins"]
    bases += [base for base in cls.__mro__[1:] if find(f"mpec.{base.__name__}") is base]
    found = {"kind": "class", "bases": [base.__name__ for base in bases]}
    if inspect.isfunction(cls.__init__) and is_ours(cls.__init__):
        found["arguments"] = arguments(cls.__init__, cls)[1:]
    return found


def arguments(function, owner=None):
    """Each as its name, its kind, and its default if it has one."""
    fields = getattr(owner, "__dataclass_fields__", {})
    found = []
    for name, each in inspect.signature(function).parameters.items():
        default = each.default
        if repr(default) == "<factory>":
            default = fields[name].default_factory()
        found.append([name, KINDS[each.kind], *([] if default is each.empty else [shown(default)])])
    return found


def shown(value):
    """As text that holds no module's path and no address."""
    if isinstance(value, enum.Enum):
        return repr(value.value)
    if isinstance(value, Mapping):
        return repr({key: shown(each) for key, each in value.items()})
    if isinstance(value, set | frozenset):
        return repr(sorted(value))
    if isinstance(value, Path):
        return repr(value.as_posix())
    is_opaque = callable(value) or is_ours(value) or type(value) is object
    return "an object" if is_opaque else repr(value)


def breaches(promised):
    """What today's code would break for a program written against the description."""
    found = []
    for path, then in promised.items():
        if (thing := follow(path)) is None:
            found.append(f"{path} is gone")
        else:
            now = promise(thing, is_named=then["kind"] != "result")
            found += [f"{path} {fault}" for fault in differences(then, now)]
    return found


def differences(then, now):
    if now["kind"] != then["kind"]:
        yield f"has changed from {then['kind']} to {now['kind']}"
    elif "value" in then and now.get("value") != then["value"]:
        yield f"was {then['value']}, and is {now.get('value')}"
    else:
        for base in then.get("bases", ()):
            if base not in now["bases"]:
                yield f"no longer derives from {base}"
        if "arguments" in then:
            yield from argument_differences(then["arguments"], now.get("arguments", []))


def argument_differences(then, now):
    kinds = [kind for _, kind, *_ in now]
    today = {name: (at, kind, default) for at, (name, kind, *default) in enumerate(now)}
    for at, (name, kind, *default) in enumerate(then):
        if kind in ("*", "**"):
            if kind not in kinds:
                yield f"no longer takes {kind}{name}"
            elif kind == "*" and kinds.index(kind) != at:
                yield f"has a new argument before *{name}"
        elif name not in today:
            yield f"no longer takes '{name}'"
        elif today[name][1] not in (kind, "either"):
            yield f"no longer takes '{name}' in the same way"
        elif kind in POSITIONAL and today[name][0] != at:
            yield f"has moved '{name}'"
        elif default and today[name][2] != default:
            yield f"has changed the default of '{name}' from {default[0]}"
    known = [name for name, *_ in then]
    for name, kind, *default in now:
        if name not in known and kind not in ("*", "**") and not default:
            yield f"now requires '{name}'"
