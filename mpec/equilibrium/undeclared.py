"""What stability depends on, and a model has not declared: an inversion, or a law of motion.

An observation that is written among the equations would be taken to hold at every moment of the
motion. The fundamental would then undo whatever the state does, and any economy would look stable.
"""

import re
from collections.abc import Iterator
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo

from mpec.algebra.complementarity import is_pair
from mpec.arrays import Floats
from mpec.equilibrium.linearisation import (
    SINGULAR_CONDITION,
    Stability,
    linearised,
    local_properties,
)
from mpec.equilibrium.system import System
from mpec.errors import ModelError, listing

# A state's feedback has cancelled if it is below this share of what its target responds to.
LEAST_FEEDBACK = 1e-7
# Nothing in the equations says which unknowns are people, so their usual names must.
PEOPLE = re.compile(
    r"(?i:popul|people|resident|worker|employ|labou?r(?!_?(share|cost|prod))|migra|household)"
    r"|^(L|N|R|H|pop|emp|shares?)(_?(hat|[A-Za-z]))?$"
)


def why_unchecked(system: System) -> str:
    """Why an equilibrium has no verdict on its stability; empty if it seems to need none."""
    if (model := system.model).motion:
        return "it depends on what is backed out, which is not declared"
    unknowns = system.leaves[: len(system.leaves) - len(system.free)]
    families = {id(x.parent_component()): x for x in unknowns}
    names = [x.parent_component().local_name for x in families.values() if x.index() is not None]
    if moving := [name for name in names if PEOPLE.search(name)]:
        return f"{moving[0]} is free to move, and the model declares no law of motion"
    # An inversion makes any data an equilibrium, even one that the economy would leave.
    return "the model declares no law of motion" if model.fundamentals else ""


def require_free_state(system: System) -> None:
    """Refuse an equation that leaves the state no room to follow its law of motion."""
    reads_static = system.rows.kernel.rows_reading(system.static_unknowns)
    if len(rows := system.static_rows[~reads_static[system.static_rows]]):
        names = [system.rows.sources[row].name for row in rows]
        static = {system.leaves[n].parent_component().name for n in system.static_unknowns}
        fundamental = static.pop() if len(static) == 1 else "FUNDAMENTAL"
        raise ModelError(
            f"The equation {listing(names, 3)} holds the state still, so the law of motion cannot "
            f"move it. If it states an observation, {_how(fundamental, _family(system, rows[0]))}"
            " If it states a total, divide by the sum within the law of motion instead."
        )


def with_undeclared_inversion(
    system: System, point: Floats, stability: Stability | None
) -> tuple[Stability | None, str]:
    """The `stability`, judged again if observations may be undeclared, and a sentence if so.

    Which unknown is the fundamental is not known, so each is held in turn. If they do not agree,
    there is no verdict.
    """
    system = system.piece_at(point)
    if stability is None or not system.motion or _has_feedback(system, point):
        return stability, ""
    readings = list(_readings(system, point, stability))
    likely = [each for each in readings if each.has_datum]
    # Without data on one side, it may as well be two spillovers that are equal and opposite.
    if not likely and all(each.stability.stable for each in readings):
        return stability, ""
    fundamental, constraint, worst, _ = max(
        likely or readings, key=lambda x: x.stability.eigenvalue
    )
    agree = len({each.stability.stable for each in likely}) == 1
    return worst if agree else None, (
        f"'{constraint}' seems to back {fundamental} out of data, which must be held for stability "
        f"to be judged. If so, {_how(fundamental, constraint)}"
    )


def _how(fundamental: str, constraint: str) -> str:
    return (
        "declare what is backed out, with "
        f"mpec.Model(..., inversions=[mpec.Inversion(m.{fundamental}, m.{constraint})])."
    )


def _has_feedback(system: System, point: Floats) -> bool:
    """False if most states' targets respond to something, and yet not to the states.

    A single such state is no sign: a city that has drawn in everyone has no feedback either.
    """
    linear, scale = linearised(system, point), system.scale(point)[system.states]
    move = np.random.default_rng(0).uniform(1, 2, len(scale)) * scale
    static = linear.static_factor.solve(linear.static_in_states @ move)
    direct = move - linear.motion_in_states @ move
    parts = abs(linear.motion_in_static) @ system.scale(point)[system.static_unknowns]
    parts = parts + np.abs(direct)
    is_lost = np.abs(direct + linear.motion_in_static @ static) < LEAST_FEEDBACK * parts
    return bool(np.mean(is_lost & (parts > LEAST_FEEDBACK**0.5 * move)) <= 0.5)


class _Reading(NamedTuple):
    """The `stability` if the `constraint` is what backs the `fundamental` out."""

    fundamental: str
    constraint: str
    stability: Stability
    has_datum: bool


def _readings(system: System, point: Floats, stated: Stability) -> Iterator[_Reading]:
    """Each family of unknowns that some equations could be backing out."""
    rows, columns = dict[str, list[int]](), dict[str, list[int]]()
    for row in system.static_rows:
        rows.setdefault(_family(system, row), []).append(row)
    for column in system.static_unknowns:
        columns.setdefault(system.leaves[column].parent_component().name, []).append(column)
    fits = list(rows.items())
    # The normalisation may be a family of its own.
    fits += [
        (name, own + more) for name, own in fits for _, more in fits if len(more) == 1 < len(own)
    ]
    for (constraint, freed), (fundamental, held) in product(fits, columns.items()):
        if len(freed) == len(held):
            condition, found = local_properties(system.held(np.array(held), np.array(freed)), point)
            is_other = found and abs(found.eigenvalue - stated.eigenvalue) > LEAST_FEEDBACK
            if found and is_other and condition > SINGULAR_CONDITION:
                has_datum = _has_datum(system.rows.sources[freed[len(freed) // 2]])
                yield _Reading(fundamental, constraint, found, has_datum)


def _family(system: System, row: int) -> str:
    return str(system.rows.sources[row].parent_component().name)


def _has_datum(constraint: Any) -> bool:
    """Whether one side of an equation is a constant other than zero."""
    sides = () if is_pair(constraint) else constraint.expr.args
    return any(pyo.is_fixed(side) and pyo.value(side) != 0 for side in sides)
