"""Which parameters are estimated, from where, and within what bounds."""

import logging
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from mpec.equilibrium.model import Model, limits_of, value_of
from mpec.equilibrium.names import flatten, spread
from mpec.equilibrium.system import System
from mpec.errors import InputError, listing

log = logging.getLogger(__name__)

Names = Iterable[str] | str


def estimated(model: Model, free: Names = (), fixed: Names = ()) -> list[str]:
    """All but fixed Vars, with `free` added and `fixed` taken away. A member beats its family."""
    freed, held = ([names] if isinstance(names, str) else list(names) for names in (free, fixed))
    for name in sorted(set(freed) & set(held))[:1]:
        raise InputError(f"The parameter '{name}' is both free and fixed. Keep one of the two.")
    wishes = dict.fromkeys(freed, True) | dict.fromkeys(held, False)
    chosen = spread(wishes, model.parameters, "parameter")
    names = [
        name
        for name, leaf in model.parameters.items()
        if chosen.get(name, not (leaf.is_variable_type() and leaf.fixed))
    ]
    if not names:
        raise InputError("Every parameter is fixed, so there is nothing to estimate. Free one.")
    return names


def fixed_names(model: Model, fixed: Names | Mapping[str, Any]) -> Names:
    return (
        list(spread(fixed, model.parameters, "parameter")) if isinstance(fixed, Mapping) else fixed
    )


def start_at(model: Model, free: list[str], start: Mapping[str, Any]) -> None:
    """Set the starting values of the `free` parameters. The others keep the values they have."""
    values = spread(start, model.parameters, "parameter")
    model.set_parameters({name: value for name, value in values.items() if name in free})
    present = model.parameter_values()
    if unused := [
        name for name in flatten(start) if name in values and values[name] != present[name]
    ]:
        log.warning("The start of %s is not used, as it is not estimated", listing(unused))


def bounded_system(model: Model, free: list[str], bounds: Mapping[str, Any]) -> System:
    """The system in which `free` may move, within `bounds` and within the model's own."""
    limits = {
        name: _limits(name, pair, model.parameters[name])
        for name, pair in spread(bounds, model.parameters, "parameter").items()
    }
    for name, (low, high) in limits.items():
        value = value_of(model.parameters[name])
        if name not in free and not low <= value <= high:
            raise InputError(
                f"The parameter '{name}' is fixed at {value:g}, outside its bounds of {low:g} to "
                f"{high:g}. Change the value or the bounds."
            )
    system = System(model, free)
    levels = np.array([system.levels(system.lower), system.levels(system.upper)])
    for column, name in zip(system.parameters, free, strict=True):
        levels[:, column] = limits.get(name, levels[:, column])
    columns = system.parameters
    system.lower[columns], system.upper[columns] = (system.coordinates(s)[columns] for s in levels)
    return system


def _limits(name: str, pair: Any, leaf: Any) -> tuple[float, float]:
    own_low, own_high = limits_of(leaf)
    try:
        low, high = pair
        low = max(-math.inf if low is None else float(low), own_low)
        high = min(math.inf if high is None else float(high), own_high)
    except (TypeError, ValueError):
        raise InputError(f"The bounds of '{name}' are {pair!r}. Give [lower, upper].") from None
    if not low < high:
        raise InputError(
            f"The bounds of '{name}', with the model's own, are {low:g} to {high:g} and leave it "
            "no room. Widen them, or fix the parameter."
        )
    return low, high
