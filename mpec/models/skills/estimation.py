"""The paper's two-stage estimator (section 4), with delta-method and bootstrap errors.

The first stage regresses log hires on regional frequencies and wages, within firms. The technology
behind it gives each firm's unit labour cost, on which the second stage regresses log revenue.

A cluster's influence on the second stage includes what it does through the first. With regressors
Z, residuals e, the coefficient b of the log cost c, and the first stage's coefficients π,

    ψ2 = (ZᵀZ)⁻¹ (Zᵀe of the cluster + d(Zᵀe)/dπ ψ1),      d(Zᵀe)/dπ = (unit(c) eᵀ − b Zᵀ) dc/dπ.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mpec.algebra import lower
from mpec.algebra.lowering import rule_kernel
from mpec.arrays import Floats
from mpec.errors import InputError, listing
from mpec.estimation.correlation import FEW_CLUSTERS
from mpec.estimation.likelihoods import indicator
from mpec.models.skills.data import Firms, Options
from mpec.models.skills.equations import Term, name_of, own, parameter, set_values
from mpec.models.skills.moments import (
    COST,
    FREQUENCY,
    WAGE,
    WAGE_POWER,
    coefficients,
    hiring_terms,
    log_firm_cost,
    revenue_terms,
    within_firms,
)
from mpec.study.inputs import Inputs

# The parameters that a result's note quotes.
HEADLINE = ["technology", "match_tail", "labour_elasticity"]
# The family of parameters that each family of coefficients is paired with.
PARAMETER_OF = {
    "frequency_coefficient": "technology",
    "wage_coefficient": "match_tail",
    "type_coefficient": "human_capital",
    "skill_coefficient": "skill_effect",
    "materials_coefficient": "materials_elasticity",
    "capital_coefficient": "capital_elasticity",
    "cost_coefficient": "labour_elasticity",
    "control_coefficient": "output_effect",
}
# Regressors count as collinear if their scaled cross products have a smaller eigenvalue.
LEAST_EIGENVALUE = 1e-13


class NoTechnology(InputError):
    """The data give no coefficients, or ones that no technology of the model has."""


class UnhiredType(NoTechnology):
    """The industry's human capital in some type would be zero."""


class LeastSquares:
    """Weighted least squares by the normal equations, which is quick enough to bootstrap.

    `sizes` are the regressors' norms before any fixed effect was taken out of them. Against those,
    one that the effects absorb is seen to be nothing but rounding.
    """

    def __init__(
        self, x: Floats, y: Floats, weights: Floats, names: Sequence[str], sizes: Floats
    ) -> None:
        weighted, sizes = x * weights[:, None], np.where(sizes > 0, sizes, 1)
        units = np.outer(sizes, sizes)
        values, vectors = np.linalg.eigh(weighted.T @ x / units)
        if not values[0] > LEAST_EIGENVALUE:
            alike = [n for n, load in zip(names, vectors[:, 0], strict=True) if abs(load) > 0.01]
            raise NoTechnology(f"the data do not vary enough to determine {listing(alike)}")
        self.bread: Floats = vectors / values @ vectors.T / units
        self.coefficients: Floats = self.bread @ (weighted.T @ y)
        self.residuals: Floats = y - x @ self.coefficients
        self.regressors = x

    @property
    def influence(self) -> Floats:
        """Each row's influence on the coefficients, if the weights are 1."""
        return self.regressors * self.residuals[:, None] @ self.bread


class _Fit(NamedTuple):
    first: LeastSquares
    second: LeastSquares
    parameters: dict[Term, float]

    @property
    def numbers(self) -> Floats:
        """The parameters, then the coefficients but for the constant."""
        first, second = self.first.coefficients, self.second.coefficients[:-1]
        return np.concatenate([list(self.parameters.values()), first, second])


class TwoStage:
    """An industry's estimate, from a model that holds the observed wages; or `NoTechnology`."""

    def __init__(self, m: Any, firms: Firms, industry: str, options: Options) -> None:
        table = firms.table[firms.table.index.get_level_values("industry") == industry]
        hired = firms.log_hired[firms.log_hired.index.get_level_values("industry") == industry]
        if unseen := [i for i in firms.regions.types if i not in hired.index.unique("type")]:
            raise UnhiredType(f"no firm hires the type {listing(unseen)} beside another")
        self._shares = options.shares
        self._hiring = hiring_terms(firms.regions.types, options)
        self._revenue = revenue_terms(options)
        terms = [_paired(each) for each in (*self._hiring, *self._revenue)]
        members = [parameter(m, industry, each) for each in terms]
        expressions = coefficients(m, industry, options)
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
        """Both stages, with each cluster counted so many times."""
        names, split = self._coefficient_names, len(self._hiring)
        weights = counts[self._cluster_of_hire]
        first = LeastSquares(self._x, self._y, weights, names[:split], self._sizes)
        found = dict(zip(self._hiring, first.coefficients, strict=True))
        technology = behind_hiring(found, self._shares)
        cost = self._costs.at(np.array(list(technology.values()))).values
        if not np.isfinite(cost).all():
            raise NoTechnology("the first stage gives unit costs too large to compute")
        z = np.column_stack([self._log_inputs, cost, self._controls])
        names, sizes = [*names[split:], "the constant"], np.linalg.norm(z, axis=0)
        second = LeastSquares(z, self._log_revenue, counts[self._cluster], names, sizes)
        found = dict(zip(self._revenue, second.coefficients[:-1], strict=True))
        return _Fit(first, second, technology | behind_revenue(found))

    def _influence(self) -> Floats:
        """Each cluster's influence on the parameters, and then on the coefficients."""
        first, second, parameters = self._fit
        point, split = np.array(list(parameters.values())), len(self._hiring)
        to_parameters = np.linalg.inv(self._coefficients.at(point).jacobian.toarray())
        cost_jacobian = self._costs.at(point[:split]).jacobian @ to_parameters[:split, :split]
        cost = self._revenue.index(COST)
        moves = -second.coefficients[cost] * second.regressors.T @ cost_jacobian
        moves[cost] += second.residuals @ cost_jacobian

        on_first = np.zeros((self.clusters, split))
        np.add.at(on_first, self._cluster_of_hire, first.influence)
        on_second = indicator(self._cluster) @ second.influence + on_first @ moves.T @ second.bread
        on_coefficients = np.hstack([on_first, on_second[:, :-1]])
        return np.hstack([on_coefficients @ to_parameters.T, on_coefficients])


def _paired(term: Term) -> Term:
    return (PARAMETER_OF[term[0]], *term[1:])


def behind_hiring(found: Mapping[Term, float], shares: str) -> dict[Term, float]:
    """The parameters that give the first stage's coefficients."""
    supply, price = found[FREQUENCY], WAGE_POWER[shares] - found[WAGE]
    if not (supply > 0 and price > 1):
        raise NoTechnology(
            f"the coefficients of frequency and wage are {supply:.3g} and {found[WAGE]:.3g}, but "
            f"with shares of {shares.replace('_', ' ')} the model needs one above 0 and one below "
            f"{WAGE_POWER[shares] - 1}"
        )
    skill = supply + price - 1  # This is kθ/β.
    values = {term: value / skill for term, value in found.items()}
    values |= {term: np.exp(values[term]) for term in found if term[0] == "type_coefficient"}
    values |= {FREQUENCY: skill / price, WAGE: skill / supply}
    return {_paired(term): value for term, value in values.items()}


def behind_revenue(found: Mapping[Term, float]) -> dict[Term, float]:
    """The parameters that give the second stage's coefficients."""
    multiplier = 1 - found[COST]  # This is 1 / (1 − αL).
    if not multiplier > 0:
        raise NoTechnology(
            f"the coefficient of the unit cost is {found[COST]:.3g}, but the model needs one "
            "below 1"
        )
    values = {**found, COST: -found[COST]}
    return {_paired(term): value / multiplier for term, value in values.items()}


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

    terms = hiring_terms(regions.types, options)
    return pd.DataFrame(np.column_stack([column(each) for each in terms]), cells)


def estimate_in_two_stages(
    inputs: Inputs, m: Any, firms: Firms, options: Options
) -> pd.DataFrame | None:
    """Put every industry's estimates in the model, and give their table if there are any."""
    draws, seed = inputs.option("draws", 200), inputs.option("seed", 0)
    if draws < 0 or draws == 1 or seed < 0:
        raise InputError(
            f"options.draws is {draws} and options.seed is {seed}. Ask for no draws or at least "
            "2, from a seed of 0 or more."
        )
    found = {}
    for t, revenue in firms.table["revenue"].groupby("industry", sort=False):
        own(m.revenue_level, t).set_value(float(np.log(revenue).mean()))
        where = f" of {t}" if len(m.industries) > 1 else ""
        try:
            found[where] = estimate = TwoStage(m, firms, t, options)
        except NoTechnology as error:
            failure = f"There is no two-stage estimate{where}: {error}."
            # Market clearing may determine what the observed wages alone do not.
            if options.wages != "clearing":
                remedy = (
                    "Merge that type with another in both tables"
                    if isinstance(error, UnhiredType)
                    else "Check options.shares and the controls, add regions"
                )
                raise InputError(
                    f"{failure} {remedy}, or leave the industry out of options.industries."
                ) from None
            inputs.notes.append(failure)
        else:
            set_values(m, t, estimate.parameters)
            inputs.notes += _cautions(m, t, estimate, where)
    if not found:
        return None
    table = pd.concat([each.table() for each in found.values()])
    inputs.notes.append(_summary(table))
    if draws:
        drawn = inputs.kept("two_stage_draws", lambda: _draws(inputs, found, draws, seed))
        table["bootstrap_error"] = drawn.std().where(table["std_error"].notna())
    return table


def _summary(table: pd.DataFrame) -> str:
    # With several industries no row has these names, and the list would be too long.
    rows = table.filter(HEADLINE, axis="index").itertuples()
    figures = ", ".join(f"{name} {value:.4g} ({error:.2g})" for name, value, error in rows)
    return f"The paper's two-stage estimate is in two_stage.csv{': ' if figures else ''}{figures}."


def _cautions(m: Any, industry: str, estimate: TwoStage, where: str) -> list[str]:
    notes = [
        f"The two-stage {term[0]}{where} is {value:.3g}, beyond what the equilibrium allows. The "
        f"model starts from {start:.3g}."
        for term, value in estimate.parameters.items()
        if (start := parameter(m, industry, term).value) != value
    ]
    if estimate.clusters < FEW_CLUSTERS:
        notes.append(
            f"The two-stage estimate{where} has only {estimate.clusters} clusters, so its errors "
            "may be too small. It has none unless they outnumber its coefficients."
        )
    return notes


def _draws(inputs: Inputs, found: dict[str, TwoStage], draws: int, seed: int) -> pd.DataFrame:
    # A stream of its own, so that it does not repeat the noise of data simulated from this seed.
    random, tables = np.random.default_rng([seed, *b"two-stage"]), []
    for where, estimate in found.items():
        tables.append(estimate.bootstrap(draws, random))
        if failed := tables[-1].iloc[:, 0].isna().sum():
            inputs.notes.append(
                f"{failed} of the {draws} two-stage draws{where} give no technology, and are left "
                "out. They are the extreme ones, so the bootstrap errors are too small."
            )
    return pd.concat(tables, axis=1)
