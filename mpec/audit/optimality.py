"""Whether the values in a model with an objective are a local optimum."""

from typing import Any

import numpy as np

from mpec.arrays import Indices
from mpec.audit.curvature import second_order
from mpec.audit.findings import Finding, not_checked
from mpec.audit.multipliers import ROUGH, STATIONARY, Balance, Program, balance, is_irregular
from mpec.audit.spaces import involved
from mpec.equilibrium.solve import _shadow_prices
from mpec.equilibrium.system import System
from mpec.errors import listing

NAMES = ("first order", "multipliers", "second order")
# A multiplier this many times the objective's slopes holds limits that nearly cancel.
LARGE = 1e6


def optimality_findings(
    system: System, objective: Any, columns: Indices
) -> tuple[list[Finding], dict[str, float]]:
    """The findings, and the shadow prices if there are any. `columns` are free to move."""
    program = Program(system, objective, columns)
    if not (np.isfinite(program.gradient).all() and np.isfinite(program.slopes.data).all()):
        return not_checked("a slope is not finite here", *NAMES), {}
    found = balance(program)
    first = _first_order(program, found)
    if not found.holds_roughly:
        return [first, *not_checked("the first-order conditions do not hold", *NAMES[1:])], {}
    slopes = -program.sign * program.turned * found.multipliers[: len(program.rows)]
    prices = _shadow_prices(system, program.rows, slopes)
    return [first, _multipliers(program, found, prices), second_order(program, found)], prices


def _first_order(program: Program, found: Balance) -> Finding:
    error = found.errors.max()
    if found.holds:
        return Finding(NAMES[0], True, f"The slopes balance to {error:.1g} of their size.")
    order = np.argsort(-found.errors, kind="stable")
    slopes = program.sign * found.residual / program.scale
    lines = [
        f"{slopes[column]:+.3g} in {program.variables[column].name}"
        for column in order[found.errors[order] > min(ROUGH, error / 2)]
    ]
    detail = f"Along the limits that bind, the objective still has a slope of {listing(lines, 3)}."
    pulling = [program.name(limit) for limit in found.pulling]
    if pulling and not found.holds_roughly:
        detail += f" The multiplier has the wrong sign for {listing(pulling, 3)}."
    if found.holds_roughly:
        excuse = "That is small, but a tighter tolerance would settle it."
    elif not found.settled:
        excuse = "The limits are dependent, and too many to search for other multipliers."
    elif is_irregular(program, found.spaces, found.active):
        excuse = "But limits touch here, so even an optimum may have no multipliers."
    else:
        return Finding(NAMES[0], False, f"This is no optimum. {detail}", tuple(lines))
    return Finding(NAMES[0], None, f"{detail} {excuse}", tuple(lines))


def _multipliers(program: Program, found: Balance, prices: dict[str, float]) -> Finding:
    active = np.flatnonzero(found.active)
    forces = np.abs(found.multipliers * program.lengths)[active]
    steepest = np.abs(program.gradient).max()
    noise = STATIONARY * steepest + 10 * np.abs(found.residual).max()
    remarks = [
        words.format(listing((program.name(limit) for limit in limits), 5))
        for limits, words in (
            (active[involved(found.spaces.left)], "Not unique, as these are dependent: {}."),
            (active[forces > LARGE * steepest], "Very large for {}."),
            (
                active[(forces <= noise) & ~program.is_equality[active]],
                "Zero for {}, which binds all the same.",
            ),
        )
        if len(limits)
    ]
    more = [f"{name} has the shadow price {price:+z.6g}" for name, price in prices.items() if price]
    more += [
        f"relaxing {program.name(limit)} gains {found.multipliers[limit]:.6g} a unit"
        for limit in active[active >= len(program.rows)]
    ]
    detail = " ".join(remarks) or "They are unique, of moderate size and of the right sign."
    return Finding(NAMES[1], None if remarks else True, detail, tuple(more))
