"""Regressions with fixed effects, instruments and clusters."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from mpec.arrays import Floats
from mpec.errors import InputError, listing
from mpec.estimation.regression import linear_models
from mpec.estimation.regression.formula import (
    INTERCEPT,
    UNINFORMATIVE,
    CannotFit,
    Clusters,
    RegressionData,
    RegressionFormula,
)
from mpec.estimation.regression.linear_models import (
    LEAST_OWN_VARIATION,
    Dependence,
    FixedEffects,
    LinearFit,
    dependence,
    fewest_clusters,
    in_empty_groups,
    least_squares,
    separated,
)

SEPARATED = "the regressors or fixed effects predict its zero exactly (separation)"


class _OnFirstUse:
    """A field that may be given as a `partial`, which is called when the field is first read."""

    def __get__(self, owner: Any, kind: type | None = None) -> Any:
        if owner is None:
            return self
        if isinstance(vars(owner)["fit"], partial):
            vars(owner)["fit"] = vars(owner)["fit"]()
        return vars(owner)["fit"]

    def __set__(self, owner: Any, value: Any) -> None:
        vars(owner)["fit"] = value


@dataclass(frozen=True)
class Regression:
    """A fitted regression.

    Attributes:
        table: By term: `estimate`, `std_error`, `p_value`, and the 95% interval `low`, `high`.
        covariance: Of the estimates, by term.
        residuals: Of the rows that were used, under their own index.
        r_squared: With the fixed effects. It is NaN with instruments, and for PPML.
        dropped: How many rows were left out, by reason.
        notes: Sentences on those rows, on the terms that were left out, and on absent errors.
        first_stage_f: With instruments, their F statistic under the regression's own errors.
        fit: pyfixest's own result for the same rows, computed when it is first read. That raises
            `InputError` if pyfixest does not find the same estimates.
    """

    table: pd.DataFrame
    covariance: pd.DataFrame = field(repr=False)
    residuals: pd.Series = field(repr=False)
    r_squared: float
    dropped: dict[str, int]
    notes: tuple[str, ...]
    first_stage_f: float | None
    fit: Any = field(default=_OnFirstUse(), repr=False, compare=False)

    @property
    def observations(self) -> int:
        """The number of rows that were used."""
        return len(self.residuals)

    def __getitem__(self, term: str) -> float:
        """The estimate of a `term`."""
        return float(self.table["estimate"][term])


def regress(
    formula: str,
    table: pd.DataFrame,
    *,
    cluster: Clusters = None,
    weights: str | None = None,
    poisson: bool = False,
) -> Regression:
    """Least squares, two-stage least squares or PPML, with robust or clustered errors.

    Args:
        formula: As `y ~ x | effects`, or `y ~ x | effects | endogenous ~ instrument`. It is run as
            code, so build it from your own names and never from the text of a file. A name with
            spaces or signs in it goes in backticks.
        table: The data, with a column for each name in the formula.
        cluster: A column, or two as `"a + b"` or in a list.
        weights: A column of analytic weights. A row whose weight is zero is left out.
        poisson: Fit by PPML, which takes no instruments.

    Returns:
        The estimates with their errors, and what was left out.
    """
    read = RegressionFormula(formula, table, cluster, weights)
    if poisson and read.endogenous:
        raise InputError(
            f"The regression {formula} has instruments, which PPML cannot use. Leave them out, or "
            "fit the outcome's logarithm by least squares."
        )
    with _root_logger_kept():
        data = read.evaluate()
        try:
            return _regression(read, data, table.index, poisson)
        except CannotFit as error:
            cause, remedy = error.args
            raise InputError(
                f"The regression {formula} cannot be fitted to these {len(data.rows):,} rows: "
                f"{cause}. {remedy}."
            ) from None


def _regression(
    formula: RegressionFormula, data: RegressionData, labels: pd.Index, ppml: bool
) -> Regression:
    notes: list[str] = []
    if ppml and ((data.outcome < 0).any() or not data.outcome.any()):
        raise CannotFit("the outcome is negative in some, or zero in all", "Use least squares")
    defined, data = data.rows, _informative(data, ppml)
    names = _independent(data, notes)
    if ppml:
        data, names = _unseparated(data, names, notes)
    effects = FixedEffects(data.effects)
    _require_room(data, effects, len(names))

    # Measured from their means, columns with a large offset keep their digits.
    uncentre, regressors = np.eye(len(names)), data.regressors[names].to_numpy()
    if INTERCEPT in names:
        means = np.where(np.equal(names, INTERCEPT), 0, data.weights @ regressors)
        regressors = regressors - means / data.weights.sum()
        uncentre[names.index(INTERCEPT)] -= means / data.weights.sum()
    regressors = effects.demeaned(regressors, data.weights)
    strength, r_squared = None, np.nan
    if ppml:
        fit = linear_models.poisson(data.outcome, regressors, effects, data.weights)
    else:
        predicted = None
        if data.endogenous:
            predicted, strength = _first_stage(data, effects, names, regressors, notes)
        outcome = effects.demeaned(data.outcome[:, None], data.weights)[:, 0]
        fit = least_squares(outcome, regressors, data.weights, predicted)
        explained = _r_squared(data, fit, notes)
        r_squared = np.nan if data.endogenous else explained
    parameters = len(names) + effects.count(data.clusters)
    covariance = linear_models.covariance(fit.influence @ uncentre.T, data.clusters, parameters)
    if data.clusters.size:
        freedom = fewest_clusters(data.clusters) - 1
    else:
        freedom = len(data.rows) - parameters
    terms = pd.Index(names, name="term")
    table = _table(terms, uncentre @ fit.coefficients, covariance, None if ppml else freedom, notes)
    left_out = [f"Left out {count:,} of the rows: {why}." for why, count in data.dropped.items()]
    rows = formula.rows.drop(np.setdiff1d(defined, data.rows)) if ppml else formula.rows
    return Regression(
        table,
        pd.DataFrame(covariance, terms, terms),
        pd.Series(fit.residuals, labels[data.rows]),
        r_squared,
        data.dropped,
        (*left_out, *notes),
        strength,
        partial(_by_pyfixest, formula, rows, ppml, table.copy()),
    )


def _informative(data: RegressionData, ppml: bool) -> RegressionData:
    """Without the rows that a fixed effect fits exactly. They would only inflate the count."""
    while True:
        effects = FixedEffects(data.effects)
        exact = effects.singletons()
        if ppml:
            exact |= in_empty_groups(data.outcome, effects)
        if not exact.any():
            return data
        data = data.without(exact, UNINFORMATIVE)


def _dependence(data: RegressionData, columns: pd.DataFrame) -> Dependence:
    return dependence(columns.to_numpy(), FixedEffects(data.effects), data.weights)


def _independent(data: RegressionData, notes: list[str]) -> list[str]:
    """The regressors that have an estimate. Of those that are collinear, the first are kept."""
    if data.regressors.empty:
        raise CannotFit("it has no regressor", "Add one, or take means by group with pandas")
    names = pd.Index(sorted(data.regressors, key=lambda name: name == data.endogenous))
    found = _dependence(data, data.regressors[names])
    if data.endogenous and not found.kept[-1]:
        raise CannotFit(
            f"{data.endogenous} follows from the fixed effects or the other regressors",
            "Leave out those that determine it",
        )
    if not found.kept.any():
        raise CannotFit(
            f"{listing(names)} is zero throughout, or absorbed by the fixed effects",
            "Give a regressor that varies within them",
        )
    notes += _left_out(names, found, "")
    return [name for name in data.regressors if name in names[found.kept]]


def _left_out(names: pd.Index, found: Dependence, kind: str) -> list[str]:
    causes = {
        "collinear with the fixed effects, which absorb it": names[found.absorbed],
        "collinear with the other terms": names[~found.kept & ~found.absorbed],
    }
    return [
        f"Left out {kind}{listing(terms)}, as {cause}."
        for cause, terms in causes.items()
        if len(terms)
    ]


def _unseparated(
    data: RegressionData, names: list[str], notes: list[str]
) -> tuple[RegressionData, list[str]]:
    """Without the separated rows, and the regressors that only those rows told apart."""
    before = len(data.rows)
    while True:
        regressors = data.regressors[names].to_numpy()
        if not (rows := separated(data.outcome, regressors, FixedEffects(data.effects))).any():
            break
        data = _informative(data.without(rows, SEPARATED), True)
    if len(data.rows) == before:
        return data, names
    terms, found = pd.Index(names), _dependence(data, data.regressors[names])
    if not found.kept.any():
        raise CannotFit(
            f"{listing(terms)} predicts zeros exactly (separation), so it has no finite estimate",
            "Give it other regressors",
        )
    if not found.kept.all():
        notes.append(
            f"Left out {listing(terms[~found.kept])}, as separated: alone or with other terms it "
            "predicts zeros exactly, so it has no finite estimate."
        )
        sizes = np.linalg.norm(np.sqrt(data.weights)[:, None] * found.residuals, axis=0)
        parts = np.abs(found.combinations) * sizes[:, None] > 100 * found.noise
        if len(partners := terms[found.kept & parts.any(axis=1)]):
            notes.append(
                f"In the rows that remain it follows from {listing(partners)}, whose estimates "
                "therefore include its effect. Do not read them as their own."
            )
    return data, list(terms[found.kept])


def _require_room(data: RegressionData, effects: FixedEffects, terms: int) -> None:
    parameters = terms + effects.count(data.clusters)
    if len(data.rows) <= parameters:
        raise CannotFit(
            f"{len(data.rows):,} rows leave no residual after {parameters:,} parameters",
            "Give it more rows, or fewer terms",
        )
    if data.clusters.size and fewest_clusters(data.clusters) < 2:
        raise CannotFit("they are all in one cluster", "Cluster by a column that varies")


def _first_stage(
    data: RegressionData,
    effects: FixedEffects,
    names: list[str],
    regressors: Floats,
    notes: list[str],
) -> tuple[Floats, float]:
    """The regressors as the instruments predict them, and the instruments' F statistic."""
    is_endogenous = np.equal(names, str(data.endogenous))
    exogenous = data.regressors[names].loc[:, ~is_endogenous]
    candidates = pd.concat([exogenous, data.instruments], axis=1)
    found = _dependence(data, candidates)
    if not (count := int(found.kept[exogenous.shape[1] :].sum())):
        raise CannotFit(
            f"no instrument for {data.endogenous} is left, as each is a regressor or follows from "
            "the regressors and fixed effects",
            "Give one that varies apart from them",
        )
    notes += _left_out(candidates.columns, found, "the instrument ")
    excluded = found.residuals[:, found.kept][:, -count:]
    instruments = np.column_stack([regressors[:, ~is_endogenous], excluded])
    _require_room(data, effects, instruments.shape[1])
    # With these at right angles, the last coefficients are what the excluded instruments explain.
    roots = np.sqrt(data.weights)
    instruments = np.linalg.qr(roots[:, None] * instruments)[0] / roots[:, None]
    endogenous = regressors[:, is_endogenous][:, 0]
    fit = least_squares(endogenous, instruments, data.weights)
    coefficients = fit.coefficients[-count:]
    if np.linalg.norm(coefficients) <= LEAST_OWN_VARIATION * np.linalg.norm(roots * fit.residuals):
        raise CannotFit(f"the instruments explain none of {data.endogenous}", "Give it others")

    parameters = instruments.shape[1] + effects.count(data.clusters)
    covariance = linear_models.covariance(fit.influence[:, -count:], data.clusters, parameters)
    values, vectors = np.linalg.eigh(covariance)
    strength = np.nan
    if values[0] > 1e-12 * values[-1]:
        strength = float(np.sum((coefficients @ vectors) ** 2 / values) / count)
    else:
        notes.append(
            "There is no first-stage F, as the instruments' covariance is not positive definite. "
            "There may be too few clusters."
        )
    return np.where(is_endogenous, (endogenous - fit.residuals)[:, None], regressors), strength


def _r_squared(data: RegressionData, fit: LinearFit, notes: list[str]) -> float:
    total = data.weights @ (data.outcome - np.average(data.outcome, weights=data.weights)) ** 2
    left, rounding = data.weights @ fit.residuals**2, 1e-28 * (data.weights @ data.outcome**2)
    if left <= LEAST_OWN_VARIATION**2 * total + rounding:
        notes.append("The outcome is fitted exactly, so the errors and p-values are only rounding.")
    return float(1 - left / total) if total > rounding else np.nan


def _table(
    terms: pd.Index, estimates: Floats, covariance: Floats, freedom: int | None, notes: list[str]
) -> pd.DataFrame:
    """By Student's t, or with no degrees of freedom by the normal distribution."""
    if (negative := np.diag(covariance) < 0).any():
        notes.append(
            f"There is no standard error for {listing(terms[negative])}, as its two-way variance "
            "is negative. Cluster in one way."
        )
    errors = np.sqrt(np.where(negative, np.nan, np.diag(covariance)))
    with np.errstate(divide="ignore", invalid="ignore"):
        below = -np.abs(estimates / errors)
    tails = ndtr(below) if freedom is None else stdtr(freedom, below)
    width = errors * (ndtri(0.975) if freedom is None else stdtrit(freedom, 0.975))
    columns = {"estimate": estimates, "std_error": errors, "p_value": 2 * tails}
    return pd.DataFrame(columns | {"low": estimates - width, "high": estimates + width}, terms)


def _by_pyfixest(
    formula: RegressionFormula, rows: pd.DataFrame, ppml: bool, table: pd.DataFrame
) -> Any:
    import pyfixest

    # pyfixest clusters by plain columns only.
    rows, clusters = rows.reset_index(drop=True), ["_".join(each) for each in formula.clusters]
    for name, parts in zip(clusters, formula.clusters, strict=True):
        if len(parts) > 1:
            rows[name] = rows.groupby(list(parts)).ngroup()
    options: dict[str, Any] = {"iwls_tol": 1e-11} if ppml else {}
    options |= {"vcov": {"CRV1": " + ".join(clusters)} if clusters else "hetero"}
    try:
        with warnings.catch_warnings(), _root_logger_kept():
            warnings.simplefilter("ignore")  # The notes say the same.
            method = pyfixest.fepois if ppml else pyfixest.feols
            fit = method(formula.text, rows, weights=formula.weights, **options)
        found = fit.coef().rename(formula.restored)
        allowed = 1e-3 * (table["estimate"].abs() + table["std_error"].fillna(0))
        if len(found) == len(table) and (found - table["estimate"]).abs().le(allowed).all():
            return fit
        cause = "finds other estimates, as it may where units are extreme or terms near collinear"
    except Exception as error:  # Its errors have no common class.
        cause = f"fails ({' '.join(str(error).split()).rstrip('.')})"
    raise InputError(
        f"There is no result of pyfixest's own, as it {cause}. Use this regression's table."
    )


@contextmanager
def _root_logger_kept() -> Iterator[None]:
    """As it loads, pyfixest makes every library's log print, unless the root has a handler."""
    root, handler = logging.getLogger(), logging.NullHandler()
    root.addHandler(handler)
    try:
        yield
    finally:
        root.removeHandler(handler)
