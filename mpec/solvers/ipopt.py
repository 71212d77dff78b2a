"""Ipopt through cyipopt, with the values and exact derivatives supplied by the caller."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import cyipopt
import numpy as np
from scipy.sparse import csr_array, tril

from mpec.algebra.blocked import values_at
from mpec.arrays import Floats, Indices
from mpec.solvers.progress import Ticker

SUCCESS = 0  # Ipopt's status.
# The barrier parameter, and the push from each bound, that leave a warm start where it is.
WARM_START_PUSH = 1e-9

OPTIONS: dict[str, Any] = {
    "sb": "yes",
    "print_level": 0,
    "option_file_name": "",  # A stray ipopt.opt in the working folder must not change a result.
    "tol": 1e-9,
    "constr_viol_tol": 1e-9,
    "acceptable_iter": 0,  # Only the full tolerance counts as solved.
    "bound_relax_factor": 0.0,  # A model may be undefined just beyond a bound.
    "constr_mult_init_max": 0.0,
}
# Ipopt's `tol` is on the scaled problem. These are on the unscaled one, and so depend on its units.
SCALED_ONLY = {"dual_inf_tol": 1e300, "compl_inf_tol": 1e300, "constr_viol_tol": 1e300}


class Program(Protocol):
    """A nonlinear program: minimise `objective`, with `constraints` from `lower` to `upper`."""

    lower: Floats
    upper: Floats
    jacobian_pattern: csr_array

    @property
    def hessian_pattern(self) -> csr_array: ...

    def objective(self, point: Floats) -> float: ...
    def gradient(self, point: Floats) -> Floats: ...
    def constraints(self, point: Floats) -> Floats: ...
    def jacobian(self, point: Floats) -> csr_array: ...
    def hessian(self, point: Floats, weight: float, multipliers: Floats) -> csr_array: ...


@dataclass(frozen=True)
class Optimality:
    """Ipopt's verdict, and the residuals of the Karush-Kuhn-Tucker conditions at its last point.

    Attributes:
        solved: Whether Ipopt met its tolerance; `message` has its words.
        iterations: How many it took: for an estimate in all its runs, and else in the last.
        primal_infeasibility: The largest violation of a constraint or a bound.
        dual_infeasibility: The largest derivative of the Lagrangian.
        complementarity: The largest product of a multiplier and its slack.
    """

    solved: bool
    message: str
    iterations: int
    primal_infeasibility: float
    dual_infeasibility: float
    complementarity: float


@dataclass(frozen=True)
class Optimum:
    """Where Ipopt stopped. The Lagrangian is f + λ·g, so a binding upper limit has λ > 0."""

    point: Floats
    multipliers: Floats
    optimality: Optimality


def minimise(
    program: Program,
    start: Floats,
    bounds: tuple[Floats, Floats],
    options: Mapping[str, Any] | None = None,
    *,
    multipliers: tuple[Floats, Floats] | None = None,
    scales: tuple[Floats, Floats] | None = None,
) -> Optimum:
    """Run Ipopt from `start`.

    `multipliers`, of the constraints and of the bounds, make it a warm start. `scales` are the
    typical sizes of the variables and of the constraints.
    """
    settings, warm = dict(OPTIONS), {}
    if multipliers is not None:
        rows, limits = multipliers
        warm = {"lagrange": rows, "zl": np.maximum(-limits, 0), "zu": np.maximum(limits, 0)}
        settings |= {"warm_start_init_point": "yes", "mu_init": WARM_START_PUSH}
        for push in ("bound_push", "slack_bound_push", "mult_bound_push"):
            settings[f"warm_start_{push}"] = WARM_START_PUSH
    if scales is not None:
        settings["nlp_scaling_method"] = "user-scaling"
    settings |= options or {}

    def run(callbacks: _FirstOrder, **overrides: Any) -> Optimum:
        problem = cyipopt.Problem(
            len(start), len(program.lower), callbacks, *bounds, program.lower, program.upper
        )
        if scales is not None:
            problem.set_problem_scaling(1.0, 1 / scales[0], 1 / scales[1])
        for name, value in (settings | overrides).items():
            problem.add_option(name, value)
        point, report = problem.solve(start, **warm)
        problem.close()
        if callbacks.error:
            raise callbacks.error
        optimality = _optimality(program, bounds, report, callbacks.iterations)
        return Optimum(point, report["mult_g"], optimality)

    if warm:
        # A start that is already optimal needs no Hessian, whose pattern alone is costly.
        optimum = run(_FirstOrder(program), max_iter=0, hessian_approximation="limited-memory")
        if optimum.optimality.solved:
            return optimum
    return run(_SecondOrder(program))


def _optimality(
    program: Program, bounds: tuple[Floats, Floats], report: dict[str, Any], iterations: int
) -> Optimality:
    point, rows = report["x"], report["mult_g"]
    limits = report["mult_x_U"] - report["mult_x_L"]
    values = np.concatenate([program.constraints(point), point])
    lower = np.concatenate([program.lower, bounds[0]])
    upper = np.concatenate([program.upper, bounds[1]])
    prices = np.concatenate([rows, limits])
    with np.errstate(all="ignore"):
        stationarity = program.gradient(point) + rows @ program.jacobian(point) + limits
        slack = np.where(prices > 0, upper - values, values - lower)
        priced = (lower < upper) & np.isfinite(slack)
        outside = np.maximum(lower - values, values - upper)
    return Optimality(
        solved=report["status"] == SUCCESS,
        message=report["status_msg"].decode(),
        iterations=iterations,
        primal_infeasibility=float(outside.max(initial=0)),
        dual_infeasibility=float(np.abs(stationarity[bounds[0] < bounds[1]]).max(initial=0)),
        complementarity=float(np.abs(prices[priced] * slack[priced]).max(initial=0)),
    )


class _FirstOrder:
    """A `Program` in the form that cyipopt calls."""

    def __init__(self, program: Program) -> None:
        self.program = program
        self._jacobian_entries = program.jacobian_pattern.nonzero()
        self.iterations, self._ticker = 0, Ticker()
        self.error: BaseException | None = None

    def objective(self, point: Floats) -> float:
        return _finite(self.program.objective(point))

    def gradient(self, point: Floats) -> Floats:
        return _finite(self.program.gradient(point))

    def constraints(self, point: Floats) -> Floats:
        return _finite(self.program.constraints(point))

    def jacobianstructure(self) -> tuple[Indices, Indices]:
        return self._jacobian_entries

    def jacobian(self, point: Floats) -> Floats:
        return _finite(values_at(self.program.jacobian(point), *self._jacobian_entries))

    def intermediate(
        self, mode: int, iteration: int, value: float, error: float, *_: float
    ) -> bool:
        self.iterations = iteration
        line = "Ipopt's iteration %d: the objective is %.6g, and the constraints are off by %.2g"
        self._ticker.report(line, iteration, value, error)
        return self.error is None


class _SecondOrder(_FirstOrder):
    def __init__(self, program: Program) -> None:
        super().__init__(program)
        self._hessian_entries = tril(program.hessian_pattern, format="csr").nonzero()

    def hessianstructure(self) -> tuple[Indices, Indices]:
        return self._hessian_entries

    def hessian(self, point: Floats, multipliers: Floats, weight: float) -> Floats:
        try:
            hessian = self.program.hessian(point, weight, multipliers)
        except BaseException as error:  # cyipopt would drop it, even Ctrl-C, and carry on.
            self.error = error
            raise cyipopt.CyIpoptEvaluationError from None
        return _finite(values_at(hessian, *self._hessian_entries))


def _finite(values: Any) -> Any:
    if not np.isfinite(values).all():
        raise cyipopt.CyIpoptEvaluationError  # Ipopt answers by shortening its step.
    return values
