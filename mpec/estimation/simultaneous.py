"""Su and Judd's (2012) estimator: Ipopt moves the parameters and the unknowns together.

It needs no equilibrium at the start. Ipopt gets exact sparse derivatives, positive variables as
logarithms, the log form of the equations that have one, and the size of every variable and row.

Moments mean little far from an equilibrium. So the first run, the *feasibility phase*, minimises
the parameters' distance from their start. The later runs minimise the objective, each within a box
around its own start, since a parameter that runs off to where it has no effect never returns.
Pairs are relaxed, and then held on the piece that results.
"""

import logging
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np
from scipy.sparse import csr_array, diags_array, vstack

from mpec.arrays import Floats, Indices
from mpec.equilibrium.programs import EquilibriumProgram, Minimand, bounds_for
from mpec.equilibrium.relaxation import RelaxedProgram, relaxed_optimum
from mpec.equilibrium.roots import nearby_root
from mpec.equilibrium.system import System, filled
from mpec.errors import listing
from mpec.estimation.ipopt import KKT_TOLERANCE, HeldRanks
from mpec.estimation.objective import Objective
from mpec.solvers.continuation import perturbed
from mpec.solvers.ipopt import SCALED_ONLY, Optimum, minimise
from mpec.solvers.linear import largest_entries, or_one, unit_for
from mpec.solvers.smoothing import unknown_sizes

log = logging.getLogger(__name__)

# A weak parameter has few digits at the usual tolerance, so this one is tried first.
OPTIONS = SCALED_ONLY | {"tol": KKT_TOLERANCE / 100, "max_iter": 100}
# Parameters move in the feasibility phase only if they must, and its end need not be exact.
FEASIBILITY = {"tol": 1e-4, "max_iter": 300, "obj_scaling_factor": 10.0}
# All the unknowns together weigh this much beside one parameter. Without it Ipopt cycles at a fold.
UNKNOWNS_WEIGHT = 1e-2
FIRST_RELAXATION = 1e-2  # Of the pairs, in that phase.
NEAR = {"mu_init": 1e-6, "bound_push": 1e-6, "bound_frac": 1e-6}  # For a run beside its optimum.
# The box reaches this share of each parameter's size. It grows by a factor for one that meets its
# edge, but in logarithms only so far.
FIRST_BOX, BOX_GROWTH, WIDEST_LOG_BOX = 0.3, 3.0, 1.0
MOST_RUNS = 25
START_PERTURBATION = 1e-2  # A start that is the same in every place may have no derivatives.


class Simultaneous:
    """Ipopt's runs on an `objective` and its system. `iterations` counts those of all of them."""

    def __init__(self, objective: Objective) -> None:
        self._objective, self.iterations = objective, 0
        self._minimand = HeldRanks(objective, objective.system.given_point())
        self._moving = np.append(objective.system.unknowns, objective.system.parameters)

    def feasible(self, start: Floats) -> Optimum:
        """The equilibrium whose parameters are nearest those of `start`."""
        log.info("Ipopt is seeking an equilibrium near the starting values")
        whole = self._objective.system.confined()
        start = filled(start, self._moving, start.clip(whole.lower, whole.upper)[self._moving])
        if not whole.at(start).blocked_jacobian.is_finite() or whole.pairs:
            steps = filled(0 * start, whole.unknowns, self._sizes(whole, start)[0][whole.unknowns])
            start = perturbed(start, START_PERTURBATION * steps).clip(whole.lower, whole.upper)
        return self._in_either_form(self._feasible, whole, start)

    def optimum(self, start: Floats) -> Optimum:
        """The optimum from a `start` that is nearly an equilibrium."""
        log.info("Ipopt is moving the parameters and the unknowns together")
        return self._in_either_form(self._optimum, self._objective.system, start)

    def _in_either_form(
        self, run: Callable[[System, Floats], Optimum], whole: System, start: Floats
    ) -> Optimum:
        """A log form that rests on a parameter's sign at the start may bar it from the other.

        So a run that fails is repeated with only the logarithms that hold at any parameters.
        """
        bold = whole.in_log_form(whole.equations, whole.unknowns, start)
        if (found := run(bold, start)).optimality.solved:
            return found
        safe = whole.in_log_form(whole.equations, self._moving, start)
        if safe.has_form_of(bold):
            return found
        return other if (other := run(safe, start)).optimality.solved else found

    def _feasible(self, system: System, start: Floats) -> Optimum:
        columns, rows = self._sizes(system, start)
        weights = np.full(len(start), UNKNOWNS_WEIGHT / max(len(system.unknowns), 1))
        distance = _Distance(start, filled(weights, system.parameters, np.array(1)) / columns**2)
        program, sizes = _program(system, distance, rows)
        bounds = bounds_for(system, start, self._moving)
        return self._counted(
            minimise(program, start, bounds, OPTIONS | FEASIBILITY, scales=(columns, sizes))
        )

    def _optimum(self, system: System, start: Floats) -> Optimum:
        whole, options = self._objective.system, {}
        if system.pairs:
            rows = self._sizes(relaxed := system.confined(), start)[1]
            run = partial(self._within_boxes, relaxed)
            found, active = relaxed_optimum(relaxed, self._minimand, start, rows, run)
            # The equilibrium at its parameters tells the piece more surely than its sides do.
            if not (root := nearby_root(whole, found.point)).failure:
                active = cast(Indices, whole.piece_at(root.point).active)
            system, options = system.on(active).confined(), NEAR
            start = filled(found.point if root.failure else root.point, *system.pinned)
        program = EquilibriumProgram(system, self._minimand)
        return self._within_boxes(system, program, start, options)

    def _within_boxes(
        self,
        system: System,
        program: EquilibriumProgram,
        point: Floats,
        options: dict[str, Any],
        rows: Floats | None = None,
    ) -> Optimum:
        """Run Ipopt until it ends inside its box, with ranks that it has held before.

        `rows` are the sizes of the program's rows, in place of those measured.
        """
        parameters, radii = system.parameters, np.full(len(system.parameters), FIRST_BOX)
        size = self._objective.size(self._objective.data.abs().to_numpy())
        options, has_failed = OPTIONS | options, False
        ranks = set()
        for _ in range(MOST_RUNS):
            ranks.add(self._minimand.hold(point).tobytes())
            columns, measured = self._sizes(system, point)
            reach, (lower, upper) = (
                radii * columns[parameters],
                bounds_for(system, point, self._moving),
            )
            lower[parameters] = np.maximum(lower[parameters], point[parameters] - reach)
            upper[parameters] = np.minimum(upper[parameters], point[parameters] + reach)
            scales = columns, measured[program.rows] if rows is None else rows
            run = partial(self._minimand.minimise, size=size, scales=scales)
            found = self._counted(run(program, point, (lower, upper), options))
            at_edge, point = np.abs(found.point - point)[parameters] > 0.99 * reach, found.point
            if not found.optimality.solved:
                if has_failed:
                    return found
                options, has_failed = options | {"tol": KKT_TOLERANCE}, True
            elif not at_edge.any() and system.ranks(point).tobytes() in ranks:
                return found
            radii = np.where(at_edge, BOX_GROWTH * radii, radii)
            radii[system.in_logs[parameters]] = radii[system.in_logs[parameters]].clip(
                max=WIDEST_LOG_BOX
            )
        moving = listing(system.free[k] for k in np.flatnonzero(at_edge)) or "the ranks"
        message = f"It kept moving {moving}, so the best fit may lie at no finite value."
        return replace(found, optimality=replace(found.optimality, solved=False, message=message))

    def _sizes(self, system: System, point: Floats) -> tuple[Floats, Floats]:
        """Of the columns and of the rows, from derivatives that need no equilibrium."""
        at, fit = system.at(point), self._objective.at(point)
        jacobians = [at.jacobian, fit.moments.jacobian, *(each.jacobian for each in fit.tables)]
        values = [at.values, self._objective.data.to_numpy()]
        with np.errstate(all="ignore"):
            for table in fit.tables:
                cells = np.where(
                    table.predictions == 0, table.likelihood.observed, table.predictions
                )
                values.append(cells * table.terms.link)
        own = np.where(system.in_logs, 1, np.abs(point))
        natural = unknown_sizes(vstack(jacobians, format="csr"), np.concatenate(values), own)
        is_bare = np.isin(np.arange(len(point)), system.pairs.columns)
        columns = np.where(is_bare, natural, np.maximum(own, unit_for(natural)))
        columns[system.in_logs] = 1
        rows = np.nan_to_num(largest_entries(csr_array(at.jacobian * columns), axis=1), posinf=0)
        return columns, or_one(rows)

    def _counted(self, found: Optimum) -> Optimum:
        self.iterations += found.optimality.iterations
        return found


def _program(system: System, minimand: Minimand, rows: Floats) -> tuple[EquilibriumProgram, Floats]:
    """The program of the feasibility phase, and the sizes of its rows."""
    if not system.pairs:
        return (program := EquilibriumProgram(system, minimand)), rows[program.rows]
    relaxed = RelaxedProgram(system, minimand, rows)
    relaxed.relax(FIRST_RELAXATION)
    return relaxed, relaxed.sizes


class _Distance:
    """Half the weighted sum of squared distances from an `origin`."""

    def __init__(self, origin: Floats, weights: Floats) -> None:
        self._origin, self._weights = origin, weights
        self.hessian_pattern = csr_array(diags_array(weights))

    def value(self, point: Floats) -> float:
        return float(self._weights @ (point - self._origin) ** 2 / 2)

    def gradient(self, point: Floats) -> Floats:
        return self._weights * (point - self._origin)

    def hessian(self, point: Floats) -> csr_array:
        return self.hessian_pattern
