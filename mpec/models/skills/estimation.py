"""The paper's two-stage estimator (section 4), with delta-method and bootstrap errors.

The first stage regresses log hires on regional frequencies and wages, within firms. The technology
behind it gives each firm's unit labour cost, on which the second stage regresses log revenue.

A row's influence on the second stage includes what it does through the first. With regressors
Z, residuals e, the coefficient b of the log cost c, and the first stage's coefficients π,

    ψ2 = (ZᵀZ)⁻¹ (Zᵀe of the row + d(Zᵀe)/dπ ψ1),      d(Zᵀe)/dπ = (unit(c) eᵀ − b Zᵀ) dc/dπ.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from mpec.algebra import lower
from mpec.algebra.lowering import rule_kernel
from mpec.arrays import Floats
from mpec.errors import InputError, listing
from mpec.estimation.correlation import FEW_CLUSTERS
from mpec.estimation.regression.linear_models import (
    FixedEffects,
    LinearFit,
    covariance,
    dependence,
    least_squares,
)
from mpec.models.skills import moments
from mpec.models.skills.data import Firms, Options
from mpec.models.skills.equations import Term, name_of, own, parameter, set_values
from mpec.models.skills.moments import COST, FREQUENCY, PARAMETER_OF, WAGE, WAGE_POWER
from mpec.study.inputs import Inputs

# The parameters that a result's note quotes.
HEADLINE = ["technology", "match_tail", "labour_elasticity"]
# What is left of a regressor that the firms' effects absorb is rounding, and is below this.
ROUNDING = 1e-13


class NoTechnology(InputError):
    """The data give no coefficients, or ones that no technology of the model has."""


class UnhiredType(NoTechnology):
    """The industry's human capital in some type would be zero."""


class TwoStage:
    """An industry's estimate, from a model that holds the observed wages; or `NoTechnology`."""

    def __init__(self, m: Any, firms: Firms, industry: str, options: Options) -> None:
        table = firms.table.xs(industry, level="industry", drop_level=False)
        hired = firms.log_hired[firms.log_hired.index.get_level_values("industry") == industry]
        if unseen := [i for i in firms.regions.types if i not in hired.index.unique("type")]:
            raise UnhiredType(f"no firm hires the type {listing(unseen)} beside another")
        self._hiring, self._revenue = moments.terms(list(m.types), options)
        terms = [_paired(each) for each in (*self._hiring, *self._revenue)]
        members, split = [parameter(m, industry, each) for each in terms], len(self._hiring)
        expressions = moments.coefficients(m, industry, options)
        self.names = [*(name_of(m, industry, each) for each in terms), *expressions]
        self._labels, self._shares = [*expressions, "the constant"], options.shares
        self._coefficients = lower(members, (), expressions).kernel
        self._costs = rule_kernel(m, moments.log_firm_cost, list(table.index), members[:split])

        # Log hires are linear in the coefficients, so their derivatives are the regressors.
        start = np.array([each.value for each in members])
        hiring = rule_kernel(m, moments.relative_hiring, list(hired.index), members[:split])
        x = hiring.at(start[:split]).jacobian @ self._to_parameters(start)[:split, :split]
        self._x, self._y = x * (np.abs(x) > ROUNDING), moments.within_firms(hired).to_numpy()
        self._logs = np.log(table[["revenue", "materials", "capital"]].to_numpy())
        self._controls = table[options.revenue_controls].assign(_constant=1.0).to_numpy()
        self._cluster, labels = table.index.get_level_values(options.clusters).factorize()
        self._cluster_of_hire = labels.get_indexer(hired.index.get_level_values(options.clusters))
        self.clusters = len(labels)
        self.parameters, self._stages = self._fitted(np.ones(self.clusters))

    def table(self) -> pd.DataFrame:
        """The parameters and coefficients, with errors by the delta method."""
        errors = np.full(len(self.names), np.nan)
        # With fewer, the clusters' influences cannot span the coefficients.
        if self.clusters > len(self.parameters):
            clusters = np.append(self._cluster_of_hire, self._cluster)[:, None]
            errors = np.sqrt(np.diag(covariance(self._influence(), clusters, 1)))
        columns = {"estimate": _numbers(self.parameters, self._stages), "std_error": errors}
        return pd.DataFrame(columns, pd.Index(self.names, name="name"))

    def bootstrap(self, draws: int, random: np.random.Generator) -> pd.DataFrame:
        """Both stages again, on redrawn clusters. A draw with no estimate has an empty row."""
        rows = np.full((draws, len(self.names)), np.nan)
        for row in rows:
            counts = random.multinomial(self.clusters, np.full(self.clusters, 1 / self.clusters))
            with suppress(NoTechnology):
                row[:] = _numbers(*self._fitted(counts.astype(float)))
        return pd.DataFrame(rows, pd.RangeIndex(1, draws + 1, name="draw"), self.names)

    def _fitted(self, counts: Floats) -> tuple[dict[Term, float], list[LinearFit]]:
        """The parameters and both stages, with each cluster counted so many times."""
        first = _regression(self._y, self._x, counts[self._cluster_of_hire], self._labels)
        found = dict(zip(self._hiring, first.coefficients, strict=True))
        technology = behind_hiring(found, self._shares)
        z = self._regressors(self._costs.at(np.array(list(technology.values()))).values)
        second = _regression(self._logs[:, 0], z, counts[self._cluster], self._labels[len(found) :])
        found = dict(zip(self._revenue, second.coefficients[:-1], strict=True))
        return technology | behind_revenue(found), [first, second]

    def _regressors(self, cost: Floats) -> Floats:
        if not np.isfinite(cost).all():
            raise NoTechnology("the first stage gives unit costs too large to compute")
        return np.column_stack([self._logs[:, 1:], cost, self._controls])

    def _to_parameters(self, point: Floats) -> Floats:
        return np.linalg.inv(self._coefficients.at(point).jacobian.toarray())

    def _influence(self) -> Floats:
        """That of each hire and then of each revenue, on the parameters and the coefficients."""
        (first, second), split = self._stages, len(self._hiring)
        point, cost = np.array(list(self.parameters.values())), self._revenue.index(COST)
        to_parameters, costs = self._to_parameters(point), self._costs.at(point[:split])
        z, slopes = self._regressors(costs.values), costs.jacobian @ to_parameters[:split, :split]
        moves = -second.coefficients[cost] * z.T @ slopes
        moves[cost] += second.residuals @ slopes
        through_costs = first.influence @ np.linalg.solve(z.T @ z, moves).T
        rows = [[first.influence, through_costs], [np.zeros((len(z), split)), second.influence]]
        on_coefficients = np.block(rows)[:, :-1]
        return np.hstack([on_coefficients @ to_parameters.T, on_coefficients])


def _regression(y: Floats, x: Floats, weights: Floats, names: Sequence[str]) -> LinearFit:
    found = dependence(x, FixedEffects(np.empty((len(x), 0), int)), weights)
    if not found.kept.all():
        alike = compress(names, np.abs(found.combinations[:, 0]) > 1e-6)
        raise NoTechnology(f"the data do not vary enough to determine {listing(alike)}")
    return least_squares(y, x, weights)


def _numbers(parameters: dict[Term, float], stages: list[LinearFit]) -> Floats:
    """The parameters, then the coefficients but for the constant."""
    return np.hstack([*parameters.values(), *(each.coefficients for each in stages)])[:-1]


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
