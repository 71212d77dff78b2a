"""Which equation holds which variable, and what follows from that alone."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.visitor import identify_variables
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra, maximum_bipartite_matching

from mpec.arrays import Flags, Indices
from mpec.equilibrium.model import Model
from mpec.equilibrium.system import System


@dataclass(frozen=True)
class Incidence:
    """`pattern` has a row for each of `equations` and a column for each of `variables`.

    A variable is `constrained` if any constraint holds it, and `optimised` if an objective does.
    """

    pattern: csr_array
    equations: list[Any]
    variables: list[Any]
    constrained: Flags
    optimised: Flags

    @property
    def used(self) -> Flags:
        return self.constrained | self.optimised


@dataclass(frozen=True)
class Part:
    rows: Indices
    columns: Indices


def objectives_of(model: Model) -> list[Any]:
    return list(model.pyomo.component_data_objects(pyo.Objective, active=True))


def lowered_incidence(system: System) -> Incidence:
    """From the kernel's pattern, so that no templated sum is expanded."""
    columns = np.arange(len(system.leaves) - len(system.free))
    goals = system.lower_expressions({goal.name: goal.expr for goal in objectives_of(system.model)})
    return Incidence(
        system.rows.kernel.jacobian_pattern[system.equations][:, columns],
        [system.rows.sources[row] for row in system.equations],
        system.leaves[: len(columns)],
        np.isin(columns, system.unknowns),
        np.isin(columns, goals.kernel.jacobian_pattern.indices),
    )


def walked_incidence(model: Model) -> Incidence:
    """From Pyomo's expressions, for a model that cannot be lowered."""
    marked = set(map(id, model.parameters.values()))
    variables = [v for v in model.variables() if not v.fixed and id(v) not in marked]
    column = {id(variable): number for number, variable in enumerate(variables)}

    def held_by(item: Any) -> list[int]:
        return [column[id(v)] for v in identify_variables(item.expr) if id(v) in column]

    constrained, optimised = np.zeros((2, len(variables)), bool)
    equations: list[Any] = []
    entries: list[tuple[int, int]] = []
    for constraint in model.pyomo.component_data_objects(pyo.Constraint, active=True):
        held = held_by(constraint)
        constrained[held] = True
        if held and constraint.equality:
            entries += [(len(equations), number) for number in held]
            equations.append(constraint)
    for objective in objectives_of(model):
        optimised[held_by(objective)] = True
    places = tuple(np.array(entries, dtype=np.int32).reshape(-1, 2).T)
    pattern = csr_array((np.ones(len(entries)), places), shape=(len(equations), len(variables)))
    return Incidence(pattern, equations, variables, constrained, optimised)


def dulmage_mendelsohn(pattern: csr_array) -> tuple[Part, Part]:
    """The over-determined part of a pattern, and the under-determined. The rest is square."""
    under = _surplus(csr_array(pattern.T))
    return _surplus(pattern), Part(under.columns, under.rows)


def _surplus(pattern: csr_array) -> Part:
    """The rows that some largest matching leaves out, and the columns that they hold."""
    count = pattern.shape[0]
    indices, pointers = pattern.indices.astype(np.int32), pattern.indptr.astype(np.int32)
    ones = np.ones(len(indices))
    owner = maximum_bipartite_matching(csr_array((ones, indices, pointers), pattern.shape), "row")
    rows = np.setdiff1d(np.arange(count), owner)
    if len(rows):
        # A row leads to the rows that own its columns. None reached holds a column with no owner.
        paths = csr_array((ones, owner[indices].clip(min=0), pointers), (count, count))
        rows = np.flatnonzero(np.isfinite(dijkstra(paths, indices=rows, min_only=True)))
    return Part(rows, np.unique(pattern[rows].indices).astype(np.intp))
