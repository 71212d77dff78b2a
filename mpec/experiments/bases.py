"""Whether a baseline can be the base of a percentage.

One that is zero but for rounding gives none. One that is below zero, or *near zero*, gives one with
a caution. Near zero means small beside the terms that cancel in it, so that neither units nor the
size of a place count.
"""

from typing import Any

import numpy as np
from pyomo.core import expr as nodes

from mpec.algebra import Evaluation
from mpec.algebra.evaluator import Evaluator
from mpec.algebra.logarithms import has_no_negative_term
from mpec.arrays import Flags, Floats
from mpec.audit.findings import Finding, caution
from mpec.display import number
from mpec.equilibrium.residuals import PLAINLY_OFF, ROUNDING, Rows
from mpec.equilibrium.system import System
from mpec.errors import listing
from mpec.estimation.local_optimum import REMAINING_SHARE
from mpec.experiments.counterfactual import Counterfactual
from mpec.experiments.intervals import Derivatives
from mpec.experiments.outcomes import Comparison, Outcomes
from mpec.solvers.iterative import FORCING_TERM, PRECONDITIONER_ONLY
from mpec.solvers.linear import SingularMatrix

# The equations are put off in several random ways, as their effects may cancel in one.
ZERO_PROBES = 4
# A Jacobian that gives a row less than this share of its wide size may miss a constant in it.
HIDDEN_SHARE = 0.01
# Below this share of its terms, a difference has ten times the percentage of either of its sides.
NEAR_ZERO = 0.05
# The same for an unknown's share of its equations, in whose sizes elasticities count too.
NEAR_ZERO_UNKNOWN = 0.01
# Terms are slow to add up, so an outcome must first have elasticities that add up to this.
LEAST_ELASTICITY = 5
# Terms are sought no deeper in an expression than this, which keeps recursion short.
DEEPEST_TERM = 30
# A change below this share of the baseline is the solver's rounding, and misleads nobody.
UNCHANGED = 1e-9
# The name of the caution, and how many places it names for an outcome.
PERCENTAGES, PLACES_NAMED = "percentages", 3


def zero_outcomes(base: Counterfactual, at: Evaluation) -> Flags:
    """Which outcomes `at` the `base` are zero but for rounding, and not small by their units.

    An outcome's size is that of its own terms, and how far it would move were each equation off by
    its size.
    """
    system, point = base.system.piece_at(base.start), base.start
    with np.errstate(all="ignore"):
        own = _sizes(system, point, at)
        # Unknowns in logs have their own sizes, which takes no factors to show.
        in_levels = base.outcomes.rows_reading(system.unknowns[~system.in_logs[system.unknowns]])
        are_plain = ~in_levels & (np.abs(at.values) > PLAINLY_OFF * own)
    if are_plain.all() or (linear := base.origin.linear) is None:
        return at.values == 0
    rows = Rows.imposed(system, point, ROUNDING)

    def solve(residuals: Floats, tolerance: float) -> Floats:
        moves = np.zeros((len(point), residuals.shape[1]))
        moves[system.unknowns] = linear.solver_to(tolerance).solve(residuals[system.equations])
        return moves

    try:
        step = solve(-rows.at.values[:, None], FORCING_TERM)
    except SingularMatrix:
        return at.values == 0
    probes = np.random.default_rng(0).standard_normal((len(rows.sizes), ZERO_PROBES))
    with np.errstate(all="ignore"):
        # What one more Newton step would leave is free of the solver's error.
        left = np.abs(at.values + at.times(step)[:, 0])

        def is_zero(sizes: Floats) -> Flags:
            whole = own + np.abs(at.times(solve(sizes[:, None] * probes, PRECONDITIONER_ONLY))).max(
                axis=1
            )
            rounding = ROUNDING * np.nan_to_num(whole, posinf=0)
            return (at.values == 0) | (left <= REMAINING_SHARE * np.abs(at.values) + rounding)

        zeros = is_zero(sizes := rows.sizes.copy())
        if (is_zero(rows.wide_sizes) & ~zeros).any():  # Only then are the slow terms needed.
            for row in np.flatnonzero(sizes < HIDDEN_SHARE * rows.wide_sizes).tolist():
                sizes[row] = max(sizes[row], min(rows.terms(row), rows.wide_sizes[row]))
            zeros |= is_zero(sizes)
    return zeros


def doubtful_bases(base: Counterfactual, at: Evaluation, expressions: list[Any]) -> Flags:
    """Which `expressions` are below zero or near it `at` the `base`, which the model holds."""
    system, point = base.system, base.start
    values, doubtful = at.values, at.values < 0
    terms = _Terms(dict(zip(map(id, expressions), values.tolist(), strict=True)))
    with np.errstate(all="ignore"):
        may_cancel = (_sizes(system, point, at) > LEAST_ELASTICITY * values) & (values > 0)
    if may_cancel.any():  # A logit share is elastic too, and Pyomo is slow to build its terms.
        may_cancel &= ~has_no_negative_term(base.outcomes, np.append(point, system.ranks(point)))
    for row in np.flatnonzero(may_cancel).tolist():
        doubtful[row] = values[row] < NEAR_ZERO * terms.of(expressions[row])
    # An unknown that may take either sign has its terms in the equations.
    columns = {id(system.leaves[n]): n for n in system.unknowns if system.lower[n] < 0}
    rows = Rows.imposed(system, point, ROUNDING)
    shares = rows.shares_in(rows.sizes > 0)
    for row, each in enumerate(expressions):
        if (column := columns.get(id(each))) is not None and not system.in_logs[column]:
            doubtful[row] |= shares[column] < NEAR_ZERO_UNKNOWN
    return doubtful


def base_cautions(
    outcomes: Outcomes, doubtful: Flags, before: Floats, after: Floats
) -> list[Finding]:
    """A caution if an outcome that changes has a `doubtful` base, with its worst places."""
    percent, bases = outcomes.percent(before, after), before[outcomes.bases]
    rows = np.flatnonzero(doubtful[outcomes.bases] & (np.abs(percent) > 100 * UNCHANGED))
    found: dict[str, list[str]] = {}
    for row in rows[np.argsort(-np.abs(percent[rows]), kind="stable")]:
        name, place = outcomes.keys[row]
        figures = f"{number(percent[row], 3)}% of {number(bases[row], 3)}"
        found.setdefault(name, []).append(figures if place is None else f"{place}: {figures}")
    if not found:
        return []
    named = [f"{name} ({listing(places, PLACES_NAMED)})" for name, places in found.items()]
    detail = (
        "Some percentages have a base near zero or below it, and so say little: "
        f"{listing(named)}. Compare the levels, or read an outcome that is "
        "relative to income."
    )
    return [caution(PERCENTAGES, detail)]


def interval_cautions(comparison: Comparison) -> list[Finding]:
    """A caution if the interval of an outcome that stays positive allows it to lose over 100%."""
    if not isinstance(comparison.sampling, Derivatives):
        return []
    table, keys = comparison.table(), comparison.outcomes.keys
    lower = table["pct_lower"].to_numpy()
    is_wide = (lower < -100) & (table["baseline"] > 0) & (table["value"] > 0)
    rows = sorted(np.flatnonzero(is_wide), key=lambda row: lower[row])
    named = [f"{'.'.join(filter(None, keys[row]))} ({number(lower[row], 3)}%)" for row in rows]
    detail = (
        f"Some intervals reach below −100%: {listing(named, PLACES_NAMED)}. The estimates are too "
        "imprecise for these outcomes, and the delta method gives only a rough idea of their range."
    )
    return [caution("intervals", detail)] if rows else []


def _sizes(system: System, point: Floats, at: Evaluation) -> Floats:
    """How far each outcome would be off, if each variable were off by 100%."""
    sizes: Floats = abs(at.blocked_jacobian) @ np.where(system.in_logs, 1, np.abs(point))
    return sizes


class _Terms:
    """The absolute values of an expression's terms added up, with its products multiplied out.

    It is given the `values` of some expressions by id, as Pyomo would build every term of a sum.
    """

    def __init__(self, values: dict[int, float]) -> None:
        self._values, self._known = values, dict[int, float]()
        self._evaluator = Evaluator(lambda node: values.get(id(node)))

    def _value(self, node: Any) -> float:
        return self._values[id(node)] if id(node) in self._values else self._evaluator.value(node)

    def of(self, node: Any, depth: int = 0) -> float:
        if id(node) not in self._known:
            self._known[id(node)] = self._of(node, depth + 1)
        return self._known[id(node)]

    def _of(self, node: Any, depth: int) -> float:
        is_composite = hasattr(node, "is_expression_type") and node.is_expression_type()
        if is_composite and depth < DEEPEST_TERM:
            parts = node.args
            # 1 − x is the rest of a share, which is small without being near zero.
            is_rest = len(parts) == 2 and type(parts[0]) in (int, float) and parts[0] == 1
            if isinstance(node, nodes.SumExpression) and not is_rest:
                return sum(self.of(part, depth) for part in parts)
            if isinstance(node, nodes.ProductExpression):
                return self.of(parts[0], depth) * self.of(parts[1], depth)
            if isinstance(node, nodes.DivisionExpression) and self._value(parts[1]):
                return self.of(parts[0], depth) / abs(self._value(parts[1]))
            if isinstance(node, nodes.PowExpression) and (power := self._value(parts[1])) > 0:
                with np.errstate(over="ignore"):
                    return float(np.float64(self.of(parts[0], depth)) ** power)
            if isinstance(node, nodes.UnaryFunctionExpression) and node.getname() == "log":
                return max(abs(self._value(node)), 1.0)  # It is near zero by its argument's unit.
            if isinstance(node, nodes.NegationExpression) or node.is_named_expression_type():
                return self.of(parts[0], depth)
        return abs(self._value(node))
