"""The complementarity pairs among some lowered rows, and the choice of the side of each that binds.

Each *side* of a pair is a row, as `algebra/complementarity.py` describes. The *active set* names
one side of each pair. With those as equations, a model is smooth again: that is one *piece* of it.
Two pieces meet at a *kink*, where some pair is *degenerate*: two of its sides are zero at once.

A side is *bare* if it only compares an unknown with a constant, as x ≥ 0 does. When it is active,
the unknown is *pinned* exactly to that limit.
"""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import combinations, islice
from typing import Any, Self

import numpy as np
from pyomo.core.base.var import VarData

from mpec.algebra.complementarity import FIRST, NO_SIDE, SECOND, THIRD, conditions_of, is_pair
from mpec.algebra.evaluator import Evaluator, Given
from mpec.algebra.kernel import Evaluation
from mpec.algebra.lowering import Lowered
from mpec.algebra.templates import members_read
from mpec.arrays import Flags, Floats, Indices
from mpec.solvers.newton import scale_of

ZERO_SIDE = 1e-8  # A side this small beside its terms is zero, as for any residual.
MOST_NEIGHBOURS = 15  # All the pieces around four degenerate pairs.
# Of a pair with two sides, and of one with three.
SIDE_NAMES = {False: ("first", "second"), True: ("lower", "equation", "upper")}


@dataclass(frozen=True)
class Pairs:
    """The pairs of a system.

    Attributes:
        sources: The Pyomo member of each.
        rows: The row of each one's three sides; −1 for one that is absent or infinite.
        is_box: Whether it was stated with three sides.
        columns: For each row of the system that is a bare side, its unknown. Otherwise −1.
        limits: For such a row, the limit of that unknown, even if its bounds rule that out.
        is_upper: Whether that is an upper limit.
    """

    sources: list[Any]
    rows: Indices
    is_box: Flags
    columns: Indices
    limits: Floats
    is_upper: Flags

    @classmethod
    def among(cls, lowered: Lowered) -> Self:
        """Those of some rows, with no side taken for bare."""
        sides, count = lowered.sides, len(lowered.sources)
        stated = np.flatnonzero(sides != NO_SIDE)
        sources = list({id(x): x for x in map(lowered.sources.__getitem__, stated)}.values())
        number = {id(source): n for n, source in enumerate(sources)}
        rows = np.full((len(sources), 3), -1)
        rows[[number[id(lowered.sources[row])] for row in stated], sides[stated]] = stated
        # Only the second of three sides is lowered with no limit.
        is_box = (rows[:, SECOND] >= 0) & np.isinf(lowered.lower[rows[:, SECOND]])
        bare = np.full(count, -1), np.full(count, np.nan), np.zeros(count, bool)
        return cls(sources, rows, is_box, *bare)

    def with_bare_sides(
        self, unknowns: Mapping[int, int], moving: Mapping[int, int], given: Given
    ) -> Self:
        """`unknowns` and `moving` have columns by identity. A constant reads nothing that moves."""
        columns, limits, is_upper = self.columns.copy(), self.limits.copy(), self.is_upper.copy()
        for source, rows in zip(self.sources, self.rows.tolist(), strict=True):
            for side, _, ends in conditions_of(source):
                for place, (end, other) in enumerate((ends, ends[::-1]) if ends else ()):
                    is_unknown = rows[side] >= 0 and id(end) in unknowns
                    if is_unknown and moving.keys().isdisjoint(members_read([other])):
                        columns[rows[side]], is_upper[rows[side]] = unknowns[id(end)], place == 0
                        limits[rows[side]] = Evaluator(given).value(other)
        return replace(self, columns=columns, limits=limits, is_upper=is_upper)

    def within(self, lower: Floats, upper: Floats) -> Self:
        """No side stays bare whose limit these bounds rule out, as pinning would break them."""
        at, limits = self.columns, self.limits
        low, high = np.append(lower, -np.inf)[at], np.append(upper, np.inf)[at]
        return replace(self, columns=np.where((limits < low) | (limits > high), -1, at))

    def __len__(self) -> int:
        return len(self.sources)

    @property
    def side_rows(self) -> Indices:
        return self.rows[self.rows >= 0]

    @property
    def is_bare(self) -> Flags:
        """By row of the system."""
        return self.columns >= 0

    def active_rows(self, active: Indices) -> Indices:
        return self.rows[np.arange(len(self)), active]

    def limited(self, lowered: Lowered, active: Indices | None) -> Lowered:
        """The rows with the limits that they have on a piece, or else on every piece."""
        if not len(self):
            return lowered
        lower, upper = lowered.lower.copy(), lowered.upper.copy()
        upper[self.side_rows] = np.inf
        has_first, has_second, has_third = (self.rows >= 0).T
        may_rise, may_fall = has_first, has_third
        if active is None:
            upper[self.rows[has_first & ~has_second, FIRST]] = 0
        else:
            may_rise, may_fall = active == FIRST, active == THIRD
            upper[self.active_rows(active)] = 0
        second = self.rows[has_second, SECOND]
        lower[second] = np.where(may_fall[has_second], -np.inf, 0)
        upper[second] = np.where(may_rise[has_second], np.inf, 0)
        return replace(lowered, lower=lower, upper=upper)

    def bounds(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        """These bounds on the levels, narrowed to the limits of the bare sides."""
        lower, upper = lower.copy(), upper.copy()
        below, above = self.is_bare & ~self.is_upper, self.is_bare & self.is_upper
        np.maximum.at(lower, self.columns[below], self.limits[below])
        np.minimum.at(upper, self.columns[above], self.limits[above])
        return lower, upper

    def active_at(self, at: Evaluation, point: Floats, in_logs: Flags) -> Indices:
        """The active set that suits a point best. A tie goes to the side that is bare."""
        slopes = abs(at.blocked_jacobian)
        with np.errstate(all="ignore"):
            own, wide = (
                np.nan_to_num(slopes @ np.nan_to_num(sizes), nan=0, posinf=0)
                for sizes in (np.where(in_logs, 1, np.abs(point)), scale_of(point, in_logs))
            )
            is_zero = np.abs(at.values) <= ZERO_SIDE * own
            shares = np.where(is_zero, 0, at.values / (wide + np.abs(at.values)))
        return self.least(np.nan_to_num(shares, nan=1))

    def least(self, values: Floats) -> Indices:
        """The active set that has the least of each pair's sides, by these `values` of the rows."""
        first, second, third = np.append(values, np.inf)[self.rows].T
        is_bare = np.append(self.is_bare, False)[self.rows]
        yields = is_bare[:, SECOND] & ~is_bare[:, FIRST] & (first == second)
        is_first = (first <= second) & ~yields
        return np.where(is_first, FIRST, np.where(third <= -second, THIRD, SECOND))

    def alternatives(self, active: Indices) -> Indices:
        """The rows that become active at the kinks of a piece."""
        is_inside = active == SECOND
        rows = np.append(self.rows[is_inside][:, [FIRST, THIRD]], self.rows[~is_inside, SECOND])
        return rows[rows >= 0]

    def switched(self, active: Indices, rows: Flags) -> Indices:
        """The active set in which those of the `rows` that were slack are active instead."""
        first, second, third = np.append(rows, False)[self.rows].T
        inside = np.where(first, FIRST, np.where(third, THIRD, SECOND))
        return np.where(active == SECOND, inside, np.where(second, SECOND, active))

    def neighbours(self, active: Indices, degenerate: Flags) -> Iterator[Indices]:
        """Some active sets that differ in the `degenerate` rows: in all, then in the fewest."""
        rows = np.flatnonzero(degenerate).tolist()
        fewer = (some for count in range(1, len(rows)) for some in combinations(rows, count))
        for chosen in [rows, *islice(fewer, MOST_NEIGHBOURS - 1)] if rows else ():
            yield self.switched(active, np.isin(np.arange(len(degenerate)), chosen))

    def side_names(self, active: Indices) -> list[str]:
        """What binds in each pair, in a word."""
        return [
            SIDE_NAMES[box][side] for box, side in zip(self.is_box.tolist(), active, strict=True)
        ]


def describe_switch(pair: Any, before: str, after: str, parameters: Collection[Any]) -> str:
    """A change in the side that binds, by what it does to the pair's unknown if it has one."""
    conditions = conditions_of(pair)
    by_name = dict(zip(SIDE_NAMES[len(conditions) > 2], conditions, strict=True))
    for side, verb in ((after, "reaches"), (before, "leaves")):
        for place, end in enumerate(by_name[side].ends or ()):
            if isinstance(end, VarData) and not end.fixed and end not in parameters:
                return f"{pair.name} ({end.name} {verb} its {('upper', 'lower')[place]} limit)"
    return f"{pair.name} (from its {before} side to its {after})"


def variables_in_pairs(constraints: list[Any]) -> list[Any]:
    """The variables that stand alone at one end of a side."""
    stated = (each for pair in constraints if is_pair(pair) for each in conditions_of(pair))
    return [end for each in stated for end in each.ends or () if isinstance(end, VarData)]
