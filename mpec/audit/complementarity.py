"""Audit complementarity pairs: whether each holds, which are degenerate, and optima at kinks."""

from dataclasses import replace
from typing import Any

import numpy as np

from mpec.arrays import Floats, Indices
from mpec.audit.findings import Finding
from mpec.audit.optimality import optimality_findings
from mpec.equilibrium.pairs import MOST_NEIGHBOURS
from mpec.equilibrium.residuals import rows_passed
from mpec.equilibrium.system import System
from mpec.equilibrium.units import degenerate_rows, pair_table
from mpec.errors import counted, listing

PAIRS, DEGENERATE, OTHER_PIECES = "complementarity", "degenerate pairs", "other pieces"


def pair_findings(piece: System, point: Floats, tolerance: float) -> list[Finding]:
    """The findings on the pairs of a `piece`; none if it has no pairs."""
    if not (pairs := piece.pairs):
        return []
    passed, values = np.append(rows_passed(piece, point, tolerance), True), piece.at(point).values
    broken = tuple(
        f"'{source.name}' has the sides {listing(f'{x:.3g}' for x in values[rows[rows >= 0]])}"
        for source, rows in zip(pairs.sources, pairs.rows, strict=True)
        if not passed[rows].all()
    )
    if broken:
        detail = (
            f"{len(broken):,} of {counted(len(pairs), 'pair')} fail: {'; '.join(broken[:3])}. One "
            "side of each must be zero, with the others within their limits."
        )
        return [Finding(PAIRS, False, detail, broken)]
    table = pair_table(piece, point)
    lines = tuple(f"{name} binds on its {side} side" for name, side in table["binds"].items())
    holds = Finding(PAIRS, True, f"Each of {counted(len(pairs), 'pair')} holds.", lines)
    if not (names := tuple(table.index[table["degenerate"]])):
        return [holds, Finding(DEGENERATE, True, "There are none.")]
    detail = (
        f"Two sides are zero at once in {listing(names)}. The solution is at a kink, so its "
        "response to a change depends on the direction, and it may not be unique."
    )
    return [holds, Finding(DEGENERATE, None, detail, names)]


def piecewise_optimality(
    piece: System, point: Floats, objective: Any, columns: Indices
) -> tuple[list[Finding], dict[str, float]]:
    """The `optimality_findings` on a piece. At a kink, the pieces that meet it must pass too."""

    def on(each: System) -> tuple[list[Finding], dict[str, float]]:
        moving = np.setdiff1d(columns, each.pinned[0])
        return optimality_findings(each.confined(), objective, moving) if len(moving) else ([], {})

    findings, prices = on(piece)
    if piece.active is None or not (degenerate := degenerate_rows(piece, point)).any():
        return findings, prices
    for active in piece.pairs.neighbours(piece.active, degenerate):
        if failed := [each for each in on(piece.on(active))[0] if each.passed is False]:
            names = listing(
                piece.pairs.sources[n].name for n in np.flatnonzero(active != piece.active)
            )
            detail = f"With {names} switched: {failed[0].detail}"
            return [*findings, replace(failed[0], name=OTHER_PIECES, detail=detail)], {}
    if 2 ** int(degenerate.sum()) - 1 > MOST_NEIGHBOURS:
        detail = f"None of the {MOST_NEIGHBOURS} that were tried does better, but there are more."
        return [*findings, Finding(OTHER_PIECES, None, detail)], prices
    return [*findings, Finding(OTHER_PIECES, True, "No switch of a pair does better.")], prices
