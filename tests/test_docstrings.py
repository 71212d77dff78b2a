"""Every public class, function and method says what it is, and names its arguments."""

import inspect
import re

from tests.release import python_interface


def public():
    """Each class, function and method that an `__all__` lists or leads to, by its full name."""
    found = {}
    for path in python_interface.describe(python_interface.public_names("")):
        thing = python_interface.follow(path)
        thing = thing.function if isinstance(thing, python_interface.Method) else thing
        is_code = inspect.isclass(thing) or inspect.isfunction(thing)
        if is_code and python_interface.is_ours(thing) and not thing.__name__.startswith("_"):
            found[f"{thing.__module__}.{thing.__qualname__}"] = thing
    return found


def faults(thing):
    text, arguments = inspect.getdoc(thing) or "", []
    if inspect.isfunction(thing):
        arguments = inspect.signature(thing).parameters
    elif python_interface.is_ours(thing.__init__) and inspect.isfunction(thing.__init__):
        arguments = inspect.signature(thing.__init__).parameters
        # A dataclass may leave the fields that it inherits to its base.
        text = "\n".join(base.__doc__ or "" for base in thing.__mro__[:-1])
    # A dataclass with no docstring gets its signature for one.
    if not thing.__doc__ or text.startswith(("`", f"{thing.__name__}(")):
        return ["does not start by saying what it is"]
    names = [name for name in arguments if name not in ("self", "cls") and name[0] != "_"]
    return [f"does not name {name}" for name in names if not re.search(rf"\b{name}\b", text)]


def test_the_public_interface_is_described():
    things = public()
    assert {"mpec.equilibrium.solve.solve", "geography.maps.layers.Mode.adding"} <= set(things)
    assert {name: found for name, thing in things.items() if (found := faults(thing))} == {}


def test_a_docstring_that_says_too_little_is_found():
    def bare(price): ...

    def abrupt(price):
        """`price` is positive."""

    def partial(price, elasticity):
        """The demand at `price`."""

    assert faults(bare) == faults(abrupt) == ["does not start by saying what it is"]
    assert faults(partial) == ["does not name elasticity"]
