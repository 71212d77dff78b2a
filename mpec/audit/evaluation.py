"""Check the kernel's values against Pyomo's own evaluation, which shares no code with it."""

import math
from collections import defaultdict
from collections.abc import Iterator
from itertools import zip_longest
from typing import Any

import numpy as np
import pyomo.environ as pyo

from mpec.algebra import Lowered
from mpec.algebra.evaluator import Evaluator, TermSizes
from mpec.arrays import Floats
from mpec.audit.findings import Finding, counted
from mpec.equilibrium.model import Model
from mpec.equilibrium.system import System
from mpec.errors import listing

EVALUATION = "evaluation"
MOST_ROWS = 200
MOST_NODES = 100_000
AGREEMENT = 1e-10


def lowering_finding(rows: Lowered) -> Finding:
    """Of the comparison that lowering has made, at a generic point."""
    done = rows.verified
    detail = (
        f"At a trial point, Pyomo's own arithmetic agrees with the rules of "
        f"{counted(done.families, 'group')} of constraints and expressions, on "
        f"{done.compared:,} of their {counted(done.members, 'member')}."
    )
    if done.shortened:
        detail += f" The sums of {done.shortened:,} of the groups were shortened to compare them."
    return Finding(EVALUATION, True, detail)


def evaluation_finding(
    system: System, point: Floats, goals: Lowered, objectives: list[Any]
) -> Finding:
    """`goals` are the lowered `objectives`, and `point` holds the model's present values."""
    evaluator, wrong, tried = Evaluator(), [], 0
    ours = [*zip(objectives, goals.kernel.at(point).values, _terms(goals, point), strict=True)]
    for objective, value, size in ours:
        theirs = evaluator.value(objective.expr)
        if abs(theirs - value) > AGREEMENT * (size + abs(value)):
            wrong.append(f"{objective.name} ({value:.9g} against {theirs:.9g})")

    rows, values, sizes = system.rows, system.at(point).values, _terms(system.rows, point)
    room = np.minimum(values - rows.lower, rows.upper - values)
    places = defaultdict(list)
    for row, source in enumerate(rows.sources):
        places[id(source)].append(row)
    for constraint in _sample([rows.sources[first] for first, *_ in places.values()]):
        if tried == MOST_ROWS or evaluator.nodes > MOST_NODES:
            break
        theirs, size = _room(constraint, evaluator)
        if math.isnan(theirs):  # Pyomo's arithmetic has no term that drops out.
            continue
        tried += 1
        value, terms = room[places[id(constraint)]].min(), sizes[places[id(constraint)]].max()
        if not abs(theirs - value) <= AGREEMENT * (size + terms) + 1e-14:
            wrong.append(f"{constraint.name} (slack {value:.9g} against {theirs:.9g})")

    if wrong:
        detail = f"mpec and Pyomo disagree on {listing(wrong, 3)}. Report this fault in mpec."
        return Finding(EVALUATION, False, detail, tuple(wrong))
    scope = f"{tried:,} of {counted(len(places), 'constraint')}{' and the objective' * bool(ours)}"
    detail = f"{lowering_finding(rows).detail} At these values, it agrees on {scope}."
    return Finding(EVALUATION, True, detail)


def broken_constraints(model: Model, tolerance: float) -> Finding:
    """The finding on the equations of a model that mpec cannot lower."""
    evaluator, sizes, broken = Evaluator(), TermSizes([], np.empty(0)), []
    constraints = list(model.pyomo.component_data_objects(pyo.Constraint, active=True))
    for constraint in constraints:
        room = _room(constraint, evaluator)[0]
        if not (room >= 0 or room >= -tolerance * sizes.of_constraint(constraint)):
            amount = "is undefined" if math.isnan(room) else f"is off by {-room:.3g}"
            broken.append(f"'{constraint.name}' {amount}")
    if broken:
        detail = f"By Pyomo's arithmetic, {listing(broken, 3)}."
        return Finding("equations", False, detail, tuple(broken))
    detail = f"By Pyomo's arithmetic, all {len(constraints):,} hold to {tolerance:g} of their size."
    return Finding("equations", True, detail)


def _terms(rows: Lowered, point: Floats) -> Floats:
    with np.errstate(all="ignore"):
        sizes = abs(rows.kernel.at(point).slopes) @ np.maximum(np.abs(point), 1)
    return np.nan_to_num(sizes, nan=0, posinf=0)


def _sample(constraints: list[Any]) -> Iterator[Any]:
    """One of each family, then a second of each, and so on."""
    families = defaultdict(list)
    for number in np.random.default_rng(0).permutation(len(constraints)):
        families[id(constraints[number].parent_component())].append(constraints[number])
    for turn in zip_longest(*families.values()):
        yield from (constraint for constraint in turn if constraint is not None)


def _room(constraint: Any, evaluator: Evaluator) -> tuple[float, float]:
    """The least slack, negative if the constraint is broken, and the size of its sides."""
    try:
        slacks, size = evaluator.slacks(constraint.expr)
    except (ArithmeticError, ValueError):  # A template builds its members late.
        return math.nan, 0.0
    return float(np.min(slacks, initial=math.inf)), size
