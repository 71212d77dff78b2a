"""The result of a solve, and the verdict on whether it can be trusted."""

from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any

import pandas as pd
import pyomo.environ as pyo

from mpec.arrays import Floats
from mpec.display import Displayed
from mpec.equilibrium import residuals
from mpec.equilibrium.dimensions import Dimensions, indexed, names_of, shared_dimensions
from mpec.equilibrium.linearisation import SINGULAR_CONDITION, Stability, local_properties
from mpec.equilibrium.model import Model, value_of
from mpec.equilibrium.names import family_names
from mpec.equilibrium.system import System
from mpec.equilibrium.undeclared import with_undeclared_inversion
from mpec.equilibrium.units import pair_table
from mpec.errors import InputError, listing, suggestion
from mpec.solvers.ipopt import Optimality
from mpec.solvers.linear import Solver


class Status(StrEnum):
    """How a solve, an estimation or an experiment ended. Only `CONVERGED` is to be trusted."""

    CONVERGED = "converged"
    FAILED = "failed"
    INTERRUPTED = "interrupted"
    UNSTABLE = "unstable"
    INVALID = "invalid"
    NOT_IDENTIFIED = "not_identified"
    FOLD = "fold"


@dataclass(frozen=True, kw_only=True)
class Solution(Displayed):
    """An equilibrium, or the last iterate of a search for one.

    `solution["wage"]` is a variable's value: a number, or a Series by index.

    Attributes:
        status: How the search ended.
        message: The same, in words.
        max_residual: The largest violation of any constraint.
        variables: The name, index and value of every variable.
        parameter_values: The value of each parameter, by name.
        stability: Of the law of motion here; None without one.
        objective: Its value, where something was optimised.
        optimality: Ipopt's verdict on that optimum.
        shadow_prices: By constraint, the rise in the objective for each unit added to its bound or
            right side. With unknowns on both sides of an inequality, for each unit of relaxation.
        other_families: The families that `variables` does not list under their name.
        pairs: For each complementarity pair by name, the side that `binds` and whether it is
            `degenerate`.
        dimensions: The names of each indexed variable's indices, which are those of its sets.
    """

    status: Status
    message: str
    max_residual: float
    variables: pd.DataFrame = field(repr=False)
    parameter_values: dict[str, float] = field(repr=False)
    stability: Stability | None = None
    objective: float | None = None
    optimality: Optimality | None = None
    shadow_prices: dict[str, float] = field(default_factory=dict, repr=False)
    other_families: dict[str, pd.Series] = field(default_factory=dict, repr=False)
    pairs: pd.DataFrame = field(default_factory=pd.DataFrame, repr=False)
    dimensions: dict[str, tuple[str, ...]] = field(default_factory=dict, repr=False)

    @property
    def stable(self) -> bool | None:
        """None if the model has no law of motion, or no equilibrium was found."""
        return None if self.stability is None else self.stability.stable

    def __getitem__(self, name: str) -> Any:
        if name in self.parameter_values:
            return self.parameter_values[name]
        if name in self.other_families:
            family = self.other_families[name]
            return float(family.iloc[0]) if list(family.index) == [None] else family.copy()
        rows = self.variables[self.variables["name"] == name]
        if rows.empty:
            known = [*self.variables["name"].unique(), *self.other_families]
            raise KeyError(f"There is no variable '{name}'. {suggestion(name, known)}")
        if rows["index"].iloc[0] is None:
            return float(rows["value"].iloc[0])
        return pd.Series(rows["value"].to_numpy(), pd.Index(list(rows["index"])), name=name)

    def tidy(self, name: str, *others: str) -> pd.DataFrame:
        """The variable `name` and any `others` with its sets, after a column for each index."""
        for each in (names := [name, *others]):
            if each not in self.dimensions:
                hint = suggestion(each, self.dimensions)
                raise InputError(f"There is no indexed variable '{each}'. {hint}")
        dimensions = shared_dimensions({each: self.dimensions[each] for each in names})
        values = pd.concat({each: self[each] for each in names}, axis=1, sort=False)
        keys = pd.DataFrame(Dimensions.of(values.index).keys, columns=list(dimensions))
        return indexed(values, keys).reset_index()


def conclude(
    system: System,
    point: Floats,
    failure: str = "",
    *,
    must_be_stable: bool = True,
    near: Solver | None = None,
) -> Solution:
    """Load `point` into the Pyomo model and judge it, whatever the solver claimed.

    `near` is a solver for the Jacobian at a point nearby, which may save a factorisation.
    """
    system.load(point)
    # While it is held, every check at this point shares its Jacobian.
    at = (system := system.piece_at(point)).at(point)
    status, message, stability = Status.FAILED, failure, None
    if not (holds := residuals.rows_passed(system, point).all()):
        worst = f"The constraint {residuals.describe(residuals.imposed(system, point).iloc[0])}."
        # A failure that names a constraint has named the one that matters.
        message = failure if "constraint '" in failure else f"{failure} {worst}".strip()
    else:
        status, verdict, stability = _judge(system, point, must_be_stable, near)
        status, message = (Status.FAILED, failure) if failure else (status, verdict)

    return Solution(
        status=status,
        message=message,
        max_residual=float(system.rows.violations(at.values).max(initial=0)),
        variables=variables_of(system.model),
        parameter_values=system.model.parameter_values(),
        stability=stability,
        other_families=_other_families(system.model),
        dimensions=_dimensions(system.model),
        pairs=pair_table(system, point) if holds else pd.DataFrame(),
    )


def _other_families(model: Model) -> dict[str, pd.Series]:
    """References to Vars, and indexed Params that hold a parameter."""
    marked = {id(family := p.parent_component()): family for p in model.parameters.values()}
    families = [each for each in marked.values() if each.ctype is pyo.Param and each.is_indexed()]
    families += [each for each in model.pyomo.component_objects(pyo.Var) if each.is_reference()]
    return {
        each.name: pd.Series(map(value_of, each.values()), pd.Index(list(each)), float, each.name)
        for each in families
    }


def _dimensions(model: Model) -> dict[str, tuple[str, ...]]:
    leaves = [*model.variables(), *model.parameters.values()]
    families = {id(family := leaf.parent_component()): family for leaf in leaves}
    families |= {id(family): family for family in model.pyomo.component_objects(pyo.Var)}
    return {each.name: names_of(each) for each in families.values() if each.is_indexed()}


def variables_of(model: Model) -> pd.DataFrame:
    """A table of the name, index and present value of every variable."""
    leaves = model.variables()
    columns = {
        "name": family_names([leaf.parent_component() for leaf in leaves]),
        "index": pd.Series([leaf._index for leaf in leaves], dtype=object),
        "value": [value_of(leaf) for leaf in leaves],
    }
    return pd.DataFrame(columns)


def _judge(
    system: System, point: Floats, must_be_stable: bool, near: Solver | None
) -> tuple[Status, str, Stability | None]:
    stability, advice = None, ""
    if system.is_square:
        if len(system.fundamentals) and not local_properties(system, point)[0] > SINGULAR_CONDITION:
            return Status.INVALID, f"The equations hold. {not_invertible(system.model)}", None
        near = None if system.model.motion or len(system.fundamentals) else near
        condition, stability = local_properties(system.held(), point, near)
        if not condition > SINGULAR_CONDITION:
            message = (
                "The equations hold, but their Jacobian is singular, so they may not pin this "
                "solution down. Look for a redundant equation or a missing normalisation."
            )
            if system.pairs:
                message += (
                    " With pairs, look for a tie too, as between two routes of equal cost. A cost "
                    "that rises slightly with its quantity breaks one."
                )
            return Status.INVALID, message, stability
        stability, advice = with_undeclared_inversion(system, point, stability)

    checks = residuals.checked(system, point=point)
    if not checks["passed"].all():
        worst = checks.iloc[0]
        message = f"The equations hold, but the check {residuals.describe(worst)}. {worst.meaning}"
        return Status.INVALID, message.strip(), stability
    if must_be_stable and stability is not None and not stability.stable:
        message = (
            f"The equilibrium is unstable: the law of motion has an eigenvalue of "
            f"{stability.eigenvalue:.4g}, centred on {stability.centre}. The smallest disturbance "
            f"would lead away from it. {advice}"
        )
        return Status.UNSTABLE, message.strip(), stability
    return Status.CONVERGED, f"The equations hold. {advice}".strip(), stability


def not_invertible(model: Model) -> str:
    """The cause and the remedy, where the inversion's Jacobian is singular."""
    return (
        f"The observations do not pin {listing(each.name for each in model.inversions)} down, as "
        "other values nearby fit them too. If only ratios matter, give the inversion a "
        "normalisation, with a member for each year or market that has a level of its own. "
        "Otherwise observe an outcome that depends on it."
    )
