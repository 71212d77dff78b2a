"""The distance between a model's moments and their targets, as a function of the point."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from mpec.algebra import Evaluation
from mpec.algebra.diagnosis import undefined_part
from mpec.arrays import Floats, Indices
from mpec.equilibrium.names import flatten
from mpec.equilibrium.program import remembering
from mpec.equilibrium.system import System
from mpec.errors import InputError, ModelError, listing, suggestion
from mpec.estimation.weights import Weights, weight_root


class Fit:
    """The objective is the squared length of `gaps`: the weighted model − data."""

    def __init__(
        self, system: System, targets: Mapping[str, Any] | pd.Series, weights: Weights
    ) -> None:
        self.system = system
        self.data = _targets(targets, system.model.moments)
        self.root = weight_root(weights, self.data)
        # The objective, were one typical moment off by its whole size.
        self.size = float(np.sum((self.root * self.data.to_numpy()) ** 2)) / len(self.data)
        self.size = self.size or float(np.mean(np.sum(self.root**2, axis=0))) or 1.0
        expressions = {name: system.model.moments[name] for name in self.data.index}
        self.kernel = system.lower_expressions(expressions).kernel
        self.columns: Indices = np.unique(self.kernel.jacobian_pattern.indices).astype(np.intp)
        known = np.union1d(system.unknowns, system.parameters)
        if loose := [system.leaves[column].name for column in np.setdiff1d(self.columns, known)]:
            raise ModelError(
                f"A moment uses {listing(loose)}, which no equation determines. Add its equation, "
                "fix it, or mark it as a parameter."
            )

    def at(self, point: Floats) -> Evaluation:
        return self.kernel.at(point, self.system.ranks(point))

    def gaps(self, at: Evaluation) -> Floats:
        with np.errstate(all="ignore"):
            return self.root @ (at.values - self.data.to_numpy())

    def objective(self, at: Evaluation) -> float:
        with np.errstate(all="ignore"):
            return float(np.sum(self.gaps(at) ** 2))

    def table(self, point: Floats) -> pd.DataFrame:
        table = pd.DataFrame({"data": self.data, "model": self.at(point).values})
        return table.rename_axis("name")

    def explain_undefined(self, point: Floats) -> str:
        """Name the first moment whose value or slope is not finite; empty if there is none."""
        for name in self.data.index[~np.isfinite(self.at(point).values)]:
            self.system.load(point)
            part = undefined_part(self.system.model.moments[name]) or "its value"
            return f"the moment '{name}' is not defined at {part}"
        slopes = abs(self.at(point).jacobian).sum(axis=1)
        for name in self.data.index[~np.isfinite(slopes)]:
            return f"the moment '{name}' has no finite slope there"
        return ""


class FitObjective:
    """The objective for Ipopt, with the ranks held as they are at `point`."""

    def __init__(self, fit: Fit, point: Floats) -> None:
        self._fit = fit
        ranks = fit.system.ranks(point)
        self._at = remembering(lambda point: fit.kernel.at(point, ranks))
        self._weights = csr_array(_without_rounding(fit.root.T @ fit.root))
        slopes = fit.kernel.jacobian_pattern
        self.hessian_pattern = fit.kernel.hessian_pattern + slopes.T @ abs(self._weights) @ slopes

    def value(self, point: Floats) -> float:
        return self._fit.objective(self._at(point))

    def gradient(self, point: Floats) -> Floats:
        return self._prices(point) @ self._at(point).jacobian

    def hessian(self, point: Floats) -> csr_array:
        at = self._at(point)
        return at.hessian(self._prices(point)) + 2 * at.jacobian.T @ (self._weights @ at.jacobian)

    def _prices(self, point: Floats) -> Floats:
        return 2 * self._fit.gaps(self._at(point)) @ self._fit.root


def _without_rounding(matrix: Floats) -> Floats:
    sizes = np.sqrt(np.diag(matrix))
    return np.where(np.abs(matrix) > 1e-14 * np.outer(sizes, sizes), matrix, 0)


def _targets(given: Mapping[str, Any] | pd.Series, moments: Mapping[str, Any]) -> pd.Series:
    if isinstance(given, pd.Series) and given.index.has_duplicates:
        twice = listing(given.index[given.index.duplicated()])
        raise InputError(f"The moment {twice} has two targets. Keep one.")
    targets = flatten(given, "targets")
    if not targets:
        raise InputError("There are no targets. Give the data's value of each moment to match.")
    for name, value in targets.items():
        if name not in moments:
            raise InputError(f"The model has no moment '{name}'. {suggestion(name, moments)}")
        if not (isinstance(value, int | float | np.number) and np.isfinite(value)):
            raise InputError(
                f"The target of '{name}' is {value!r}. Give a number, or leave it out."
            )
    return pd.Series(targets, dtype=float)
