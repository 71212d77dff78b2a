"""What the equations' slopes show: scaling, rank, conditioning and near-parallel rows."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from mpec.arrays import Floats, Indices
from mpec.audit.findings import Finding, counted, not_checked
from mpec.audit.spaces import PROBES, Spaces, equilibrated, involved, largest
from mpec.equilibrium.system import System
from mpec.errors import listing
from mpec.solvers.scaling import unit_for

EXTREME = 1e6
ILL_CONDITIONED = 1e8
NEARLY_PARALLEL = 1e-4  # In radians.
NEIGHBOURS = 4
NAMES = ("scaling", "rank", "conditioning", "near-parallel equations")


@dataclass(frozen=True)
class _Names:
    system: System

    def rows(self, rows: Indices) -> list[str]:
        return [self.system.rows.sources[row].name for row in self.system.equations[rows]]

    def columns(self, columns: Indices) -> list[str]:
        return [self.system.leaves[column].name for column in self.system.unknowns[columns]]


def jacobian_findings(
    system: System, point: Floats, scale: Floats, *, optimised: bool, must_pin: bool
) -> list[Finding]:
    """Free unknowns are expected if the model is `optimised`, and fail if it `must_pin` them."""
    if len(system.equations) == 0:
        return [Finding(name, True, "The model has no equations.") for name in NAMES]
    names = _Names(system)
    slopes = system.at(point).jacobian[system.equations][:, system.unknowns]
    if not np.isfinite(slopes.data).all():
        rows = np.unique(slopes.tocoo().row[~np.isfinite(slopes.data)])
        return not_checked(f"the slopes of {listing(names.rows(rows))} are not finite", *NAMES)
    spaces = Spaces(equilibrated(csr_array(slopes * unit_for(scale[system.unknowns]))))
    return [
        _scaling(slopes, np.where(system.in_logs, 0, point)[system.unknowns], names),
        _rank(spaces, names, optimised, must_pin),
        _conditioning(spaces, names),
        _parallel(spaces.matrix, names),
    ]


def _scaling(slopes: csr_array, values: Floats, names: _Names) -> Finding:
    odd: list[tuple[float, str]] = []
    for sizes, named, words in (
        (largest(slopes, 1), names.rows, "the largest slope of {} is {:.1e}"),
        (largest(slopes, 0), names.columns, "the largest slope in {} is {:.1e}"),
        (np.maximum(np.abs(values), 1), names.columns, "{} has the size {:.1e}"),
    ):
        decades = np.abs(np.log10(np.where(sizes > 0, sizes, 1)))
        places = np.flatnonzero(decades > np.log10(EXTREME))
        odd += zip(decades[places], map(words.format, named(places), sizes[places]), strict=True)
    if not odd:
        return Finding("scaling", True, f"No equation or unknown is off by more than {EXTREME:g}.")
    lines = [line for _, line in sorted(odd, key=lambda entry: -entry[0])]
    detail = (
        f"Poor: {listing(lines, 3)}. The verdicts allow for that, but other solvers may not. "
        "Change the units, or declare positive variables within PositiveReals."
    )
    return Finding("scaling", None, detail, tuple(lines))


def _rank(spaces: Spaces, names: _Names, optimised: bool, must_pin: bool) -> Finding:
    rows, columns = spaces.matrix.shape
    lost = spaces.left.shape[1]
    bound = "at most " * (not spaces.dense and lost == PROBES)
    detail = (
        f"It is {bound}{rows - lost:,}, for {counted(rows, 'equation')} in "
        f"{counted(columns, 'unknown')}."
    )
    dependent = names.rows(involved(spaces.left))
    free = [] if optimised else names.columns(involved(spaces.right))
    if dependent:
        detail += f" Dependent equations: {listing(dependent)}."
    if free:
        detail += f" Free to move, to first order: {listing(free)}."
    more = [*(f"dependent {name}" for name in dependent), *(f"free {name}" for name in free)]
    passed = False if free and must_pin else None if more else True
    return Finding("rank", passed, detail, tuple(more))


def _conditioning(spaces: Spaces, names: _Names) -> Finding:
    if spaces.left.shape[1] > max(spaces.matrix.shape[0] - spaces.matrix.shape[1], 0):
        return Finding("conditioning", None, "The Jacobian is singular; see its rank.")
    condition = spaces.condition()
    detail = f"The scaled Jacobian's condition number is {condition:.2g}"
    detail += "." if spaces.dense else ", estimated from sparse factors, as it is too large."
    if condition < ILL_CONDITIONED:
        return Finding("conditioning", True, detail)
    weak = Spaces(spaces.matrix, 2 / ILL_CONDITIONED)
    rows, columns = (np.linalg.norm(basis, axis=1) for basis in (weak.left, weak.right))
    equations, unknowns = names.rows(_leading(rows)), names.columns(_leading(columns))
    detail += (
        f" That can cost {np.log10(condition):.0f} of 16 digits. Nearly dependent: "
        f"{listing(equations)}. Weakly determined: {listing(unknowns)}."
    )
    more = [*(f"equation {name}" for name in equations), *(f"unknown {name}" for name in unknowns)]
    return Finding("conditioning", None, detail, tuple(more))


def _leading(sizes: Floats) -> Indices:
    order = np.argsort(-sizes.round(6), kind="stable")
    return order[sizes[order] > sizes.max() / 100]


def _parallel(unit: csr_array, names: _Names) -> Finding:
    """Rows that are close stay close in a random projection, so only neighbours are compared."""
    rows = np.flatnonzero(largest(unit, 1))
    images = unit[rows] @ np.random.default_rng(0).standard_normal((unit.shape[1], 6))
    tree = KDTree(np.vstack([images, -images]))
    distances, near = tree.query(images, NEIGHBOURS + 1, distance_upper_bound=8 * NEARLY_PARALLEL)
    found = np.isfinite(distances)
    pairs = np.unique(np.sort(rows[np.c_[np.nonzero(found)[0], near[found] % len(rows)]]), axis=0)
    first, second = pairs[pairs[:, 0] < pairs[:, 1]].T
    gaps = (unit[first] + sign * unit[second] for sign in (1, -1))
    angles = np.sqrt(np.minimum(*(np.asarray(gap.power(2).sum(axis=1)).ravel() for gap in gaps)))
    close = np.argsort(angles, kind="stable")[: (angles < NEARLY_PARALLEL).sum()]
    if len(close) == 0:
        return Finding(NAMES[3], True, f"No two are within {NEARLY_PARALLEL:g} radians.")
    lines = [
        f"{one} and {other} ({angle:.1g} radians)"
        for one, other, angle in zip(
            names.rows(first[close]), names.rows(second[close]), angles[close], strict=True
        )
    ]
    return Finding(NAMES[3], None, f"These say nearly the same: {listing(lines, 3)}.", tuple(lines))
