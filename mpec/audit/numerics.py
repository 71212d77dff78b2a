"""Audit a model's numbers at a point, once they are all defined, in three ways.

- The Jacobian shows poor scaling, lost rank, ill conditioning and near-parallel equations.
- Central finite differences, in random directions, test mpec's derivatives.
- Pyomo's own arithmetic, which shares no code with mpec's, tests its values.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from itertools import zip_longest
from typing import Any

import numpy as np
import pyomo.environ as pyo
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from mpec.algebra import Kernel, Lowered
from mpec.algebra.complementarity import is_pair, stated_by
from mpec.algebra.evaluator import Evaluator, TermSizes
from mpec.arrays import Flags, Floats, Indices
from mpec.audit.findings import Finding, not_checked
from mpec.audit.structure import named_lines
from mpec.equilibrium.model import Model, value_of
from mpec.equilibrium.optimisation import objectives_of
from mpec.equilibrium.system import System
from mpec.errors import counted, listing
from mpec.solvers.linear import equilibrated, largest_entries, or_one, row_norms, unit_for
from mpec.solvers.spectral import PROBES, NullSpaces, involved, leading

JACOBIAN_CHECKS = ("scaling", "rank", "conditioning", "near-parallel equations")
EVALUATION = "evaluation"

POOR_SCALE = 1e6  # A derivative or value this many times from 1 troubles solvers that do not scale.
ILL_CONDITIONED = 1e8  # A condition number that can cost half the digits.
PARALLEL_ANGLE = 1e-4  # In radians: equations closer than this say nearly the same.
NEIGHBOURS = 4  # Each equation is compared with so many, the nearest in a random projection.
# No power of ten, so that rounding cannot give the same wrong difference at several steps.
DIFFERENCE_STEPS = 1e-2 / 7.3 ** np.arange(9)
DERIVATIVE_TOLERANCE = 1e-5  # Relative: what a central difference can resolve.
VALUE_TOLERANCE = 1e-10  # Relative: two orders of summation differ by less.
ROUNDING_ERROR = 1e-15  # Of a value, as a share of its terms.
# Pyomo's arithmetic is slow, so it stops after so many constraints or nodes of expressions.
MOST_COMPARED_ROWS, MOST_COMPARED_NODES = 200, 100_000


def values_finding(system: System, point: Floats, used: Flags, goals: Lowered) -> Finding:
    """Whether the `used` variables have values, at which the rows and `goals` are defined."""
    leaves = [system.leaves[column] for column in np.flatnonzero(used)]
    if names := [leaf.name for leaf in leaves if not math.isfinite(value_of(leaf))]:
        detail = f"There is none for {listing(names)}. Solve the model first."
        return Finding("values", False, detail, tuple(names))
    names = [
        str(part.sources[row])
        for part in (system.rows, goals)
        for row in np.flatnonzero(~np.isfinite(part.kernel.at(point).values))
    ]
    if names:
        return Finding("values", False, f"Not defined here: {listing(names)}.", tuple(names))
    return Finding("values", True, "Every unknown has one, and every expression is defined.")


def jacobian_findings(
    system: System, point: Floats, scale: Floats, *, optimised: bool, must_pin: bool
) -> list[Finding]:
    """The findings on the Jacobian of the equations, with the unknowns in units of `scale`.

    Free unknowns are expected if the model is `optimised`, and fail if it `must_pin` them down.
    """
    if len(system.equations) == 0:
        return [Finding(name, True, "The model has no equations.") for name in JACOBIAN_CHECKS]
    jacobian = system.at(point).jacobian[system.equations][:, system.unknowns]
    if not np.isfinite(jacobian.data).all():
        rows = np.unique(jacobian.tocoo().row[~np.isfinite(jacobian.data)])
        names = listing(_equation_names(system, rows))
        return not_checked(f"the derivatives of {names} are not finite", *JACOBIAN_CHECKS)
    spaces = NullSpaces(equilibrated(csr_array(jacobian * unit_for(scale[system.unknowns]))))
    return [
        _scaling(jacobian, np.where(system.in_logs, 0, point)[system.unknowns], system),
        _rank(spaces, system, optimised, must_pin),
        _conditioning(spaces, system),
        _parallel(spaces.matrix, system),
    ]


def _equation_names(system: System, rows: Indices) -> list[str]:
    return [system.rows.sources[row].name for row in system.equations[rows]]


def _unknown_names(system: System, columns: Indices) -> list[str]:
    return [system.leaves[column].name for column in system.unknowns[columns]]


def _scaling(jacobian: csr_array, values: Floats, system: System) -> Finding:
    odd: list[tuple[float, str]] = []
    for sizes, named, words in (
        (largest_entries(jacobian, 1), _equation_names, "the largest derivative of {} is {:.1e}"),
        (largest_entries(jacobian, 0), _unknown_names, "the largest derivative in {} is {:.1e}"),
        (np.maximum(np.abs(values), 1), _unknown_names, "{} has the size {:.1e}"),
    ):
        decades = np.abs(np.log10(or_one(sizes)))
        places = np.flatnonzero(decades > np.log10(POOR_SCALE))
        described = map(words.format, named(system, places), sizes[places])
        odd += zip(decades[places], described, strict=True)
    if not odd:
        return Finding("scaling", True, f"Every size is within a factor of {POOR_SCALE:g} of 1.")
    lines = [line for _, line in sorted(odd, key=lambda entry: -entry[0])]
    detail = (
        f"Poor: {listing(lines, 3)}. The verdicts allow for that, but other solvers may not. "
        "Change the units, or declare positive variables within PositiveReals."
    )
    return Finding("scaling", None, detail, tuple(lines))


def _rank(spaces: NullSpaces, system: System, optimised: bool, must_pin: bool) -> Finding:
    rows, columns = spaces.matrix.shape
    lost = spaces.left.shape[1]
    bound = "at most " if not spaces.dense and lost == PROBES else ""
    detail = (
        f"It is {bound}{rows - lost:,}, for {counted(rows, 'equation')} in "
        f"{counted(columns, 'unknown')}."
    )
    dependent = _equation_names(system, involved(spaces.left))
    free = [] if optimised else _unknown_names(system, involved(spaces.right))
    if dependent:
        detail += f" Dependent equations: {listing(dependent)}."
    if free:
        detail += f" Free to move, to first order: {listing(free)}."
    more = [*(f"dependent {name}" for name in dependent), *(f"free {name}" for name in free)]
    passed = False if free and must_pin else None if more else True
    return Finding("rank", passed, detail, tuple(more))


def _conditioning(spaces: NullSpaces, system: System) -> Finding:
    if spaces.left.shape[1] > max(spaces.matrix.shape[0] - spaces.matrix.shape[1], 0):
        return Finding("conditioning", None, "Some equations depend on each other; see the rank.")
    condition = spaces.condition()
    detail = f"The scaled Jacobian's condition number is {condition:.2g}"
    detail += "." if spaces.dense else ", estimated from sparse factors, as it is too large."
    if condition < ILL_CONDITIONED:
        return Finding("conditioning", True, detail)
    weak = NullSpaces(spaces.matrix, 2 / ILL_CONDITIONED)
    rows, columns = (np.linalg.norm(basis, axis=1) for basis in (weak.left, weak.right))
    equations = _equation_names(system, leading(rows, 100))
    unknowns = _unknown_names(system, leading(columns, 100))
    detail += (
        f" That can cost {np.log10(condition):.0f} of 16 digits. Nearly dependent: "
        f"{listing(equations)}. Weakly determined: {listing(unknowns)}."
    )
    return Finding("conditioning", None, detail, named_lines(equations, unknowns))


def _parallel(unit: csr_array, system: System) -> Finding:
    """Rows that are close stay close in a random projection, so only neighbours are compared."""
    rows = np.flatnonzero(largest_entries(unit, 1))
    images = unit[rows] @ np.random.default_rng(0).standard_normal((unit.shape[1], 6))
    tree = KDTree(np.vstack([images, -images]))
    distances, near = tree.query(images, NEIGHBOURS + 1, distance_upper_bound=8 * PARALLEL_ANGLE)
    found = np.isfinite(distances)
    pairs = np.unique(np.sort(rows[np.c_[np.nonzero(found)[0], near[found] % len(rows)]]), axis=0)
    first, second = pairs[pairs[:, 0] < pairs[:, 1]].T
    angles = np.minimum(*(row_norms(unit[first] + sign * unit[second]) for sign in (1, -1)))
    close = np.argsort(angles, kind="stable")[: (angles < PARALLEL_ANGLE).sum()]
    name = "near-parallel equations"
    if len(close) == 0:
        return Finding(name, True, f"No two are within {PARALLEL_ANGLE:g} radians.")
    ones, others = (_equation_names(system, side[close]) for side in (first, second))
    lines = tuple(map("{} and {} ({:.1g} radians)".format, ones, others, angles[close]))
    return Finding(name, None, f"These say nearly the same: {listing(lines, 3)}.", lines)


def derivative_finding(system: System, point: Floats, scale: Floats, goals: Lowered) -> Finding:
    """Whether finite differences confirm the derivatives of the rows and of the `goals`."""
    wrong: list[str] = []
    unsettled: list[str] = []
    random = np.random.default_rng(0)
    own = np.where(system.in_logs | (point == 0), scale, np.abs(point))
    # Each variable moves by its own size, and then by its `scale` if that is another size.
    scales = np.unique([own, scale], axis=0)
    moves = scales * random.uniform(0.5, 1, scales.shape) * random.choice([-1, 1], scales.shape)
    for rows in [part for part in (system.rows, goals) if part.sources]:
        for check, items, words in (
            (_test_jacobian, rows.sources, "the derivatives of"),
            (partial(_test_hessian, scale=scale), system.leaves, "the second derivatives in"),
        ):
            with np.errstate(all="ignore"):
                refuted, confirmed = np.any([check(rows.kernel, point, m) for m in moves], axis=0)
                if refuted.any():
                    # Derivatives miss the rounding in a constant, as in log(1 + x) near zero.
                    whole = _term_sizes(system, point, rows)
                    again = [check(rows.kernel, point, m, whole)[0] for m in moves]
                    refuted &= np.any(again, axis=0)
            for names, flags in ((wrong, refuted), (unsettled, ~confirmed)):
                names += [f"{words} {items[place]}" for place in np.flatnonzero(flags)]
    wrong, unsettled = list(dict.fromkeys(wrong)), list(dict.fromkeys(unsettled))
    if wrong:
        detail = f"Finite differences contradict {listing(wrong, 4)}. Report this fault in mpec."
        return Finding("derivatives", False, detail, tuple(wrong))
    if unsettled:
        detail = (
            f"Finite differences cannot confirm {listing(unsettled, 4)}. The values may be at a "
            "kink or the edge of a domain, or lost in rounding."
        )
        return Finding("derivatives", None, detail, tuple(unsettled))
    return Finding("derivatives", True, "The Jacobian and the Hessian match finite differences.")


def _term_sizes(system: System, point: Floats, rows: Lowered) -> Floats:
    terms = TermSizes(system.leaves, system.levels(point))
    if rows is system.rows:
        return np.array(list(map(terms.of_constraint, rows.sources, rows.sides)))
    goals = {goal.name: goal.expr for goal in objectives_of(system.model)}
    return np.array([terms.of(goals[name]) for name in rows.sources])


def _test_jacobian(
    kernel: Kernel, point: Floats, move: Floats, whole: Floats | float = 0
) -> tuple[Flags, Flags]:
    at = kernel.at(point)
    return _compare(
        lambda step: kernel.at(point + step * move).values,
        at.jacobian @ move,
        abs(at.jacobian) @ np.abs(move),
        np.abs(at.values) + abs(at.jacobian) @ (np.abs(move) + np.abs(point)) + whole,
    )


def _test_hessian(
    kernel: Kernel, point: Floats, move: Floats, whole: Floats | float = 0, *, scale: Floats
) -> tuple[Flags, Flags]:
    """Test the Hessian of one random sum of the rows, in which each counts about the same."""
    at, random = kernel.at(point), np.random.default_rng(0)
    steepest = largest_entries(csr_array(at.jacobian * np.abs(move)), 1)
    weights = random.uniform(0.5, 1, len(steepest)) / or_one(steepest)
    # The terms of one product may cancel, so a few others give its scale.
    others = move[:, None] * random.standard_normal((len(point), 4))
    products, terms = at.hessian_times(weights, np.c_[move, others]), weights @ abs(at.jacobian)
    pattern = csr_array(at.jacobian, copy=True)
    pattern.data[:] = 1
    return _compare(
        lambda step: weights @ kernel.at(point + step * move).jacobian,
        products[:, 0],
        np.abs(products).max(axis=1) + 1e-3 * terms,
        terms + (weights * whole) @ pattern / scale,
    )


def _compare(
    function: Callable[[float], Floats], exact: Floats, sizes: Floats, terms: Floats
) -> tuple[Flags, Flags]:
    """The entries that differences refute, and those that they confirm.

    One step that agrees confirms. To refute, three in a row must settle on another value.
    """
    centre = function(0)
    confirmed, refuted = np.zeros((2, len(exact)), bool)
    estimates: list[Floats] = []
    for step in DIFFERENCE_STEPS:
        ahead, behind = function(step), function(-step)
        estimates.append((ahead - behind) / (2 * step))
        error = np.abs(estimates[-1] - exact)
        # Where the derivative is zero, as at an optimum, the curvature gives the scale.
        curvature = np.abs(ahead + behind - 2 * centre) / step
        floor = np.minimum(ROUNDING_ERROR * terms / step, sizes + curvature) / 100
        allowed = DERIVATIVE_TOLERANCE * (sizes + curvature) + floor + 1e-12 * (sizes == 0)
        confirmed |= (error <= allowed) & np.isfinite(allowed)
        if confirmed.all():
            break
        if len(estimates) >= 3:
            spread = np.ptp(estimates[-3:], axis=0)
            settled = spread < np.minimum(error, np.abs(estimates[-1])) / 100
            refuted |= settled & (error > 100 * ROUNDING_ERROR * terms / step)
    return refuted & ~confirmed, confirmed


def lowering_finding(rows: Lowered) -> Finding:
    """The finding on the comparison with Pyomo that lowering has made, at a generic point."""
    done = rows.verified
    detail = (
        f"At a trial point, Pyomo's own arithmetic agrees with the rules of "
        f"{counted(done.families, 'group')} of constraints and expressions, on "
        f"{done.compared:,} of their {counted(done.members, 'member')}."
    )
    if done.shortened:
        detail += f" The sums of {done.shortened:,} of the groups were shortened to compare them."
    return Finding(EVALUATION, True, detail)


def evaluation_finding(system: System, point: Floats, goals: Lowered) -> Finding:
    """Whether Pyomo agrees on a sample of the rows, and on the objectives in `goals`.

    `point` must hold the values that are in the Pyomo model.
    """
    evaluator, wrong, tried = Evaluator(), [], 0
    objectives = {goal.name: goal.expr for goal in objectives_of(system.model)}
    ours = zip(goals.sources, goals.kernel.at(point).values, _terms(goals, point), strict=True)
    for name, value, size in ours:
        theirs = evaluator.value(objectives[name])
        if abs(theirs - value) > VALUE_TOLERANCE * (size + abs(value)):
            wrong.append(f"{name} ({value:.9g} against {theirs:.9g})")

    rows, values, sizes = system.rows, system.at(point).values, _terms(system.rows, point)
    slack = np.minimum(values - rows.lower, rows.upper - values)
    places = defaultdict(list)
    for row, source in enumerate(rows.sources):
        if not is_pair(source):
            places[id(source)].append(row)
    for row in system.pairs.side_rows[:MOST_COMPARED_ROWS].tolist():
        (stated,) = stated_by(pair := rows.sources[row], rows.sides[row])
        (theirs,), size = evaluator.slacks(stated)
        if abs(theirs - values[row]) > VALUE_TOLERANCE * (size + sizes[row]) + 1e-14:
            wrong.append(f"{pair.name} (side {values[row]:.9g} against {theirs:.9g})")
    for constraint in _sample([rows.sources[first] for first, *_ in places.values()]):
        if tried == MOST_COMPARED_ROWS or evaluator.nodes > MOST_COMPARED_NODES:
            break
        theirs, size = _slack(constraint, evaluator)
        if math.isnan(theirs):  # Pyomo's arithmetic has no term that drops out.
            continue
        tried += 1
        value, terms = slack[places[id(constraint)]].min(), sizes[places[id(constraint)]].max()
        if not abs(theirs - value) <= VALUE_TOLERANCE * (size + terms) + 1e-14:
            wrong.append(f"{constraint.name} (slack {value:.9g} against {theirs:.9g})")

    if wrong:
        detail = f"mpec and Pyomo disagree on {listing(wrong, 3)}. Report this fault in mpec."
        return Finding(EVALUATION, False, detail, tuple(wrong))
    scope = f"{tried:,} of {counted(len(places), 'constraint')}"
    if goals.sources:
        scope += " and the objective"
    detail = f"{lowering_finding(rows).detail} At these values, it agrees on {scope}."
    return Finding(EVALUATION, True, detail)


def broken_constraints(model: Model, tolerance: float) -> Finding:
    """The finding on the equations of a model that mpec cannot lower."""
    evaluator, sizes, broken = Evaluator(), TermSizes([], np.empty(0)), []
    constraints = [each for each in model.constraints() if each.ctype is pyo.Constraint]
    for constraint in constraints:
        slack = _slack(constraint, evaluator)[0]
        if not (slack >= 0 or slack >= -tolerance * sizes.of_constraint(constraint)):
            amount = "is undefined" if math.isnan(slack) else f"is off by {-slack:.3g}"
            broken.append(f"'{constraint.name}' {amount}")
    if broken:
        detail = f"By Pyomo's arithmetic, {listing(broken, 3)}."
        return Finding("equations", False, detail, tuple(broken))
    detail = f"By Pyomo's arithmetic, all {len(constraints):,} hold to {tolerance:g} of their size."
    return Finding("equations", True, detail)


def _terms(rows: Lowered, point: Floats) -> Floats:
    with np.errstate(all="ignore"):
        sizes = abs(rows.kernel.at(point).blocked_jacobian) @ np.maximum(np.abs(point), 1)
    return np.nan_to_num(sizes, nan=0, posinf=0)


def _sample(constraints: list[Any]) -> Iterator[Any]:
    """One of each family, then a second of each, and so on."""
    families = defaultdict(list)
    for number in np.random.default_rng(0).permutation(len(constraints)):
        families[id(constraints[number].parent_component())].append(constraints[number])
    for turn in zip_longest(*families.values()):
        yield from (constraint for constraint in turn if constraint is not None)


def _slack(constraint: Any, evaluator: Evaluator) -> tuple[float, float]:
    """The least slack, negative if the constraint is broken, and the size of its sides."""
    try:
        slacks, size = evaluator.slacks(constraint.expr)
    except (ArithmeticError, ValueError):  # A template builds its members late.
        return math.nan, 0.0
    return float(np.min(slacks, initial=math.inf)), size
