"""CasADi's matrix expressions, with its own derivatives and its own Ipopt."""

from typing import Any

import casadi
import numpy as np
from casadi import DM, MX

from benchmarks.speed.peers import program
from benchmarks.speed.peers.algebra import Country
from benchmarks.speed.problems import Problem, Values

# Loading Ipopt is an import, which no side is timed on.
casadi.load_nlpsol("ipopt")
# Nothing is wanted but the optimum, so CasADi need not derive the rest.
SETTINGS = {
    "no_nlp_grad": True,
    "calc_lam_p": False,
    "print_time": False,
    "show_eval_warnings": False,
}


def estimate(problem: Problem) -> Values:
    return program.estimate(problem, Matrices)


class Matrices:
    exp, log, total = map(staticmethod, (casadi.exp, casadi.log, casadi.sum1))

    def __init__(self) -> None:
        self.variables: list[MX] = []
        self.equations: list[MX] = []
        self.point = np.empty(0)

    def variable(self, start: np.ndarray) -> MX:
        self.variables.append(MX.sym(f"x{len(self.variables)}", len(start)))
        self.point = np.append(self.point, start)
        return self.variables[-1]

    def present(self, values: MX) -> np.ndarray:
        function = casadi.Function("present", [casadi.vcat(self.variables)], [values])
        return function(self.point).full().ravel()

    def require(self, zeros: MX) -> None:
        self.equations.append(zeros)

    def join(self, parts: list[MX]) -> MX:
        return casadi.vcat(parts)

    def product(self, matrix: np.ndarray, vector: MX) -> MX:
        return casadi.sparsify(DM(matrix)) @ vector

    def migration(self, utility: MX, friction: MX, options: MX, country: Country) -> tuple[MX, MX]:
        ease = casadi.exp(DM(-country.distance) * casadi.repmat(friction, 1, country.cities))
        appeal, per_option = casadi.exp(utility), casadi.exp(-options)
        return per_option * (appeal.T @ ease).T, appeal * (ease @ (per_option * country.initial))

    def minimise(self, gaps: MX, options: dict[str, Any]) -> None:
        x, g, f = casadi.vcat(self.variables), casadi.vcat(self.equations), casadi.sumsqr(gaps)
        # Gauss and Newton's Hessian. Deriving the exact one takes longer than the whole solve.
        weight, multipliers = MX.sym("weight"), MX.sym("multipliers", g.numel())
        arguments = [x, MX(0, 1), weight, multipliers]
        hessian = casadi.Function("hessian", arguments, [weight * casadi.hessian(f, x)[0]])
        settings = SETTINGS | {"ipopt": options, "hess_lag": hessian}
        solver = casadi.nlpsol("estimate", "ipopt", {"x": x, "f": f, "g": g}, settings)
        self.point = solver(x0=self.point, lbg=0, ubg=0)["x"].full().ravel()
