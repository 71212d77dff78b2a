"""One Jacobian and one Hessian of the peers' constraints, by ASL and by mpec's kernels."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.contrib.pynumero.interfaces.pyomo_nlp import PyomoNLP
from scipy.sparse import csr_array

import mpec
from benchmarks.speed.peers import program
from benchmarks.speed.peers.algebra import Country
from benchmarks.speed.peers.equilibrium import Search, solve
from benchmarks.speed.peers.stock_pyomo import Stock
from benchmarks.speed.problems import Problem
from mpec.algebra import lower

Matrices = Callable[[], tuple[Any, Any]]


def by_asl(problem: Problem) -> Matrices:
    model, variables, constraints = _stated(problem, Stock())
    model.objective = pyo.Objective(expr=0)
    nlp = PyomoNLP(model)
    nlp.set_duals(np.ones(len(constraints)))
    point = nlp.get_primals()
    jacobian, hessian = nlp.evaluate_jacobian(), nlp.evaluate_hessian_lag()
    # ASL has an order of its own. Relabelling its entries once costs it no time.
    rows = np.argsort(nlp.get_constraint_indices(constraints))
    columns = np.argsort(nlp.get_primal_indices(variables))
    jacobian.coords = rows[jacobian.row], columns[jacobian.col]
    hessian.coords = columns[hessian.row], columns[hessian.col]

    def differentiate() -> tuple[Any, Any]:
        nlp.set_primals(point)
        return nlp.evaluate_jacobian(out=jacobian), nlp.evaluate_hessian_lag(out=hessian)

    return differentiate


def by_mpec(problem: Problem) -> Matrices:
    _, variables, constraints = _stated(problem, Families())
    kernel, weights = lower(variables, constraints).kernel, np.ones(len(constraints))
    point = np.array([variable.value for variable in variables])

    def differentiate() -> tuple[csr_array, csr_array]:
        at = kernel.at(point)
        return at.jacobian, at.hessian(weights)

    return differentiate


class Families(Stock):
    """The sums over pairs of places as templates."""

    def product(self, matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
        if np.count_nonzero(matrix) < matrix.size / 2:
            return super().product(matrix, vector)
        x = vector[0].parent_component()
        places = x.index_set()
        a = self.declared(mpec.Array(places, places, values=matrix))
        return self._each(places, lambda _, i: sum(a[i, j] * x[j] for j in places))

    def migration(
        self, utility: np.ndarray, friction: np.ndarray, options: np.ndarray, country: Country
    ) -> tuple[np.ndarray, np.ndarray]:
        u, f, o = (vector[0].parent_component() for vector in (utility, friction, options))
        cities = u.index_set()
        distance = self.declared(mpec.Array(cities, cities, values=country.distance))
        initial = self.declared(mpec.Array(cities, values=country.initial))

        def choice(i: Any, j: Any) -> Any:
            return pyo.exp(u[i] - distance[i, j] * f[i] - o[j])

        return (
            self._each(cities, lambda _, j: sum(choice(i, j) for i in cities)),
            self._each(cities, lambda _, i: sum(choice(i, j) * initial[j] for j in cities)),
        )

    def _each(self, places: Any, rule: Callable[..., Any]) -> np.ndarray:
        return self.join(list(self.declared(mpec.Formula(places, rule=rule)).values()))


def _stated(problem: Problem, language: Stock) -> tuple[Any, list[Any], list[Any]]:
    search, guess = Search(problem), np.zeros(len(problem.start))
    program.equilibrium(language, search, guess, solve(search.setting(guess)))
    model = language.model
    return model, list(model.component_data_objects(pyo.Var)), list(model.equations.values())
