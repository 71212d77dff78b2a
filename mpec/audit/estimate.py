"""Audit an estimate as an optimum, from its values alone."""

from typing import Any

import numpy as np

from mpec.audit.cautions import costly_restrictions, estimate_cautions
from mpec.audit.findings import Audit, Finding, unevaluated
from mpec.audit.solution import audit_system
from mpec.equilibrium.solution import Status
from mpec.errors import listing
from mpec.estimation.gauss_newton import negative_curvature, newton_step, step_across_kink
from mpec.estimation.iterate import Iterate
from mpec.estimation.result import Estimate
from mpec.solvers.linear import sharing_cores

UNFINISHED_STEP = 1e-4  # A Newton step this long, relative to the parameters, is no optimum.
MOST_LINES = 20  # Of the combinations of parameters that are listed.


def audit_estimate(estimate: Estimate) -> Audit:
    """The deep audit of an estimate's equilibrium, and of the estimate as an optimum.

    It looks at `estimate`, whatever values the Pyomo model has now, and leaves those as they are.
    """
    if estimate.status != Status.CONVERGED:
        detail = f"The estimate is {estimate.status}. {estimate.message}"
        return unevaluated(Finding("status", False, detail))
    local = estimate.local
    system = local.system
    readers: list[Any] = [*local.problem.objective.likelihoods, *local.targets.instruments]
    with sharing_cores(), system.loaded(local.point):
        audit = audit_system(system, deep=True, likelihoods=readers)
    if local.problem.eigenvalue_bound is None:
        audit = audit.excusing("stability", "reach", with_caution=True)
    reach_binds = any(line.startswith("Reach") for line in estimate.binding)
    optimum = optimum_findings(estimate, reach_binds=reach_binds)
    return audit.adding(*optimum, *estimate_cautions(estimate))


def optimum_findings(estimate: Estimate, *, reach_binds: bool = False) -> tuple[Finding, ...]:
    """The first- and second-order conditions, the multipliers, and identification.

    Values alone do not show that the limit on reach held a search back: say so in `reach_binds`.
    """
    if estimate.status != Status.CONVERGED:
        return (Finding("optimum", None, "Not checked: there is no equilibrium to trust."),)
    iterate, found = estimate.local, estimate.identification()
    if found.identified:
        weak = f", though {len(found.weak)} only weakly" if found.weak else ""
        detail = f"The data determine every combination of the parameters{weak}."
    else:
        detail = f"The data do not identify {listing(found.parameters)}."
    lines = tuple(f"{line[0].upper()}{line[1:]}." for line in found.combinations + found.weak)
    identification = Finding("identification", found.identified, detail, lines[:MOST_LINES])
    with iterate.working():
        first = _first_order(edge := iterate.confined(), reach_binds)
        if first.passed and iterate.system.pairs and step_across_kink(edge, iterate.problem):
            first = Finding(
                "optimum", False, "The fit improves beyond a kink, so this is no optimum."
            )
        if not (first.passed and found.identified):
            return first, identification
        return first, _second_order(edge), _multipliers(edge), identification


def _first_order(iterate: Iterate, reach_binds: bool) -> Finding:
    step, length = newton_step(iterate)
    system = iterate.system
    worst = system.free[np.abs(step / iterate.scale[system.parameters]).argmax()]
    if length < UNFINISHED_STEP:
        return Finding("optimum", True, f"A Newton step would move the estimate by {length:.1g}.")
    detail = f"A step of {length:.2g}, mostly in {worst}, would improve the fit"
    if reach_binds:
        return Finding("optimum", None, f"{detail}, but the limit on reach held the search back.")
    return Finding("optimum", False, f"{detail}, so this is no optimum.")


def _second_order(iterate: Iterate) -> Finding:
    name = "curvature"
    if iterate.multipliers[1].any():
        return Finding(name, None, "Not checked: the limit on stability binds.")
    if not np.isfinite(iterate.hessian).all():
        return Finding(name, None, "Not checked: a second derivative is not finite.")
    if (way := negative_curvature(iterate)) is None:
        return Finding(name, True, "The objective curves up along every direction that is allowed.")
    system = iterate.system
    sizes = np.abs(way / iterate.scale[system.parameters])
    moved = listing(system.free[k] for k in np.argsort(-sizes) if sizes[k] > 0.1 * sizes.max())
    return Finding(name, False, f"The objective curves down along {moved}: this is no minimum.")


def _multipliers(iterate: Iterate) -> Finding:
    system, (rows, dynamic, bounds) = iterate.system, iterate.multipliers
    units = np.where(system.in_logs, system.levels(iterate.point), 1)
    prices = {
        f"the bound of {system.leaves[k].name}": bounds[k] / units[k]
        for k in np.flatnonzero(bounds)
    }
    sources = system.rows.sources
    prices |= {f"'{sources[k].name}'": rows[k] for k in costly_restrictions(iterate)}
    if dynamic.any():
        prices["the limit on stability"] = dynamic.sum()
    if not prices:
        return Finding("limits", True, "None holds the fit back.")
    lines = tuple(
        f"Relaxing {name} lowers the objective by {abs(price):.3g} a unit."
        for name, price in prices.items()
    )
    return Finding("limits", None, f"The fit is held back by {listing(prices, 3)}.", lines)
