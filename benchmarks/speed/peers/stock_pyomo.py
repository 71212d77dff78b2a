"""Stock Pyomo: scalar expressions, an NL file, ASL's derivatives, and Ipopt through cyipopt."""

from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.contrib.pynumero.algorithms.solvers.cyipopt_solver import PyomoCyIpoptSolver
from pyomo.contrib.pynumero.asl import AmplInterface

from benchmarks.speed.peers import asl_library, program
from benchmarks.speed.peers.algebra import Country
from benchmarks.speed.problems import Problem, Values

AmplInterface.libname = str(asl_library.built())


def estimate(problem: Problem) -> Values:
    return program.estimate(problem, Stock)


class Stock:
    """Vectors are NumPy arrays of expressions."""

    exp, log, total = np.frompyfunc(pyo.exp, 1, 1), np.frompyfunc(pyo.log, 1, 1), sum

    def __init__(self) -> None:
        self.model = m = pyo.ConcreteModel()
        m.equations = pyo.ConstraintList()

    def variable(self, start: np.ndarray) -> np.ndarray:
        family = pyo.Var(range(len(start)), initialize=dict(enumerate(start.tolist())))
        return self.join(list(self.declared(family).values()))

    def declared(self, component: Any) -> Any:
        self.model.add_component(f"part_{len(self.model.component_map())}", component)
        return component

    def present(self, values: np.ndarray) -> np.ndarray:
        return np.array([pyo.value(each) for each in values])

    def require(self, zeros: np.ndarray) -> None:
        for zero in zeros:
            self.model.equations.add(zero == 0)

    def join(self, parts: list[Any]) -> np.ndarray:
        entries = (x for part in parts for x in (part if isinstance(part, np.ndarray) else [part]))
        return np.fromiter(entries, object)

    def product(self, matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
        terms = vector.tolist()
        rows = (zip(row, terms, strict=True) for row in matrix.tolist())
        return self.join([pyo.quicksum(a * x for a, x in row if a) for row in rows])

    def migration(
        self, utility: np.ndarray, friction: np.ndarray, options: np.ndarray, country: Country
    ) -> tuple[np.ndarray, np.ndarray]:
        # ASL is quickest on plain sums of exp(linear). Named or factored terms are slower.
        choices = self.exp(utility[:, None] - country.distance * friction[:, None] - options)
        shares = [pyo.quicksum(column) for column in choices.T]
        arrivals = [pyo.quicksum(row) for row in choices * country.initial]
        return self.join(shares), self.join(arrivals)

    def minimise(self, gaps: np.ndarray, options: dict[str, Any]) -> None:
        self.model.objective = pyo.Objective(expr=sum(gaps**2))
        PyomoCyIpoptSolver().solve(self.model, options=options)
