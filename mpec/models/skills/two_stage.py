"""The paper's estimator for one industry (section 4), with delta-method and bootstrap errors.

The first stage regresses log hires on regional frequencies and wages, within firms. The technology
behind it gives each firm's unit labour cost, on which the second stage regresses log revenue.

A cluster's influence on the second stage includes what it does through the first. With regressors
Z, residuals e, the coefficient b of the log cost c, and the first stage's coefficients π,

    ψ2 = (ZᵀZ)⁻¹ (Zᵀe of the cluster + d(Zᵀe)/dπ ψ1),      d(Zᵀe)/dπ = (unit(c) eᵀ − b Zᵀ) dc/dπ.
"""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mpec.algebra import lower
from mpec.algebra.lowering import rule_kernel
from mpec.arrays import Floats
from mpec.errors import listing
from mpec.estimation.likelihoods import indicator
from mpec.models.skills import coefficients as reduced
from mpec.models.skills.coefficients import COST, FREQUENCY, WAGE, NoTechnology
from mpec.models.skills.firms import Firms
from mpec.models.skills.least_squares import LeastSquares
from mpec.models.skills.options import Options
from mpec.models.skills.parameters import Term, name_of, parameter
from mpec.models.skills.predictions import log_firm_cost


class UnhiredType(NoTechnology):
    """The industry's human capital in some type would be zero."""


class _Fit(NamedTuple):
    first: LeastSquares
    second: LeastSquares
    parameters: dict[Term, float]

    @property
    def numbers(self) -> Floats:
        """The parameters, then the coefficients but for the constant."""
        slopes = self.first.coefficients, self.second.coefficients[:-1]
        return np.concatenate([list(self.parameters.values()), *slopes])


class TwoStage:
    """Raises `NoTechnology` if there is no estimate. The model must hold the observed wages."""

    def __init__(self, m: Any, firms: Firms, industry: str, options: Options) -> None:
        table = firms.table[firms.table.index.get_level_values("industry") == industry]
        hired = firms.log_hired[firms.log_hired.index.get_level_values("industry") == industry]
        if unseen := [i for i in firms.regions.types if i not in hired.index.unique("type")]:
            raise UnhiredType(f"no firm hires the type {listing(unseen)} beside another")
        self._shares = options.shares
        self._hiring = reduced.hiring_terms(firms.regions.types, options)
        self._revenue = reduced.revenue_terms(options)
        terms = [reduced.paired(each) for each in (*self._hiring, *self._revenue)]
        members = [parameter(m, industry, each) for each in terms]
        expressions = reduced.coefficients(m, industry, options)
        self._coefficient_names = list(expressions)
        self.names = [*(name_of(m, industry, each) for each in terms), *expressions]
        self._coefficients = lower(members, (), expressions).kernel
        self._costs = rule_kernel(m, log_firm_cost, list(table.index), members[: len(self._hiring)])

        self._cluster, labels = table.index.get_level_values(options.clusters).factorize()
        self._cluster_of_hire = labels.get_indexer(hired.index.get_level_values(options.clusters))
        self.clusters = len(labels)
        raw = _hiring_regressors(firms, hired.index, options)
        self._sizes = np.linalg.norm(raw, axis=0)
        self._x, self._y = (within_firms(each).to_numpy() for each in (raw, hired))
        self._log_revenue = np.log(table["revenue"].to_numpy())
        self._log_inputs = np.log(table[["materials", "capital"]].to_numpy())
        self._controls = table[options.revenue_controls].assign(_constant=1.0).to_numpy()
        self._fit = self._fitted(np.ones(self.clusters))
        self.parameters = self._fit.parameters

    def table(self) -> pd.DataFrame:
        """The parameters and coefficients, with errors by the delta method."""
        influence, count = self._influence(), self.clusters
        errors = np.full(len(self.names), np.nan)
        # With fewer, the clusters' influences cannot span the coefficients.
        if count > len(self.parameters):
            errors = np.linalg.norm(influence, axis=0) * np.sqrt(count / (count - 1))
        columns = {"estimate": self._fit.numbers, "std_error": errors}
        return pd.DataFrame(columns, pd.Index(self.names, name="name"))

    def bootstrap(self, draws: int, random: np.random.Generator) -> pd.DataFrame:
        """Both stages again, on redrawn clusters. A draw with no estimate has an empty row."""
        rows = np.full((draws, len(self.names)), np.nan)
        for row in rows:
            counts = random.multinomial(self.clusters, np.full(self.clusters, 1 / self.clusters))
            with suppress(NoTechnology):
                row[:] = self._fitted(counts.astype(float)).numbers
        return pd.DataFrame(rows, pd.RangeIndex(1, draws + 1, name="draw"), self.names)

    def _fitted(self, counts: Floats) -> _Fit:
        """With each cluster counted so many times."""
        names, split = self._coefficient_names, len(self._hiring)
        weights = counts[self._cluster_of_hire]
        first = LeastSquares(self._x, self._y, weights, names[:split], self._sizes)
        found = dict(zip(self._hiring, first.coefficients, strict=True))
        technology = reduced.behind_hiring(found, self._shares)
        cost = self._costs.at(np.array(list(technology.values()))).values
        if not np.isfinite(cost).all():
            raise NoTechnology("the first stage gives unit costs too large to compute")
        z = np.column_stack([self._log_inputs, cost, self._controls])
        names, sizes = [*names[split:], "the constant"], np.linalg.norm(z, axis=0)
        second = LeastSquares(z, self._log_revenue, counts[self._cluster], names, sizes)
        found = dict(zip(self._revenue, second.coefficients[:-1], strict=True))
        return _Fit(first, second, technology | reduced.behind_revenue(found))

    def _influence(self) -> Floats:
        """Of each cluster on the parameters, and then on the coefficients."""
        first, second, parameters = self._fit
        point, split = np.array(list(parameters.values())), len(self._hiring)
        to_parameters = np.linalg.inv(self._coefficients.at(point).jacobian.toarray())
        cost_slopes = self._costs.at(point[:split]).jacobian @ to_parameters[:split, :split]
        cost = self._revenue.index(COST)
        moves = -second.coefficients[cost] * second.regressors.T @ cost_slopes
        moves[cost] += second.residuals @ cost_slopes

        on_first = np.zeros((self.clusters, split))
        np.add.at(on_first, self._cluster_of_hire, first.influence)
        on_second = indicator(self._cluster) @ second.influence + on_first @ moves.T @ second.bread
        on_coefficients = np.hstack([on_first, on_second[:, :-1]])
        return np.hstack([on_coefficients @ to_parameters.T, on_coefficients])


def within_firms(values: Any) -> Any:
    """A Series or a table by firm and type, less each firm's means."""
    return values - values.groupby("firm").transform("mean")


def _hiring_regressors(firms: Firms, cells: pd.MultiIndex, options: Options) -> pd.DataFrame:
    regions, markets = firms.regions, cells.droplevel(["firm", "industry"])

    def column(term: Term) -> Floats:
        if term == FREQUENCY:
            return np.log(regions.frequency.stack().reindex(markets).to_numpy())
        if term == WAGE:
            return np.log(regions.markets("wage").reindex(markets).to_numpy())
        is_type = np.asarray(cells.get_level_values("type") == term[-1], float)
        if term[0] == "type_coefficient":
            return is_type
        if term[1] in options.firm_controls:
            return is_type * firms.table[term[1]].reindex(cells.droplevel("type")).to_numpy()
        return is_type * regions.markets(term[1]).reindex(markets).to_numpy()

    terms = reduced.hiring_terms(regions.types, options)
    return pd.DataFrame(np.column_stack([column(each) for each in terms]), cells)
