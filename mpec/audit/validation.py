"""Compare a model with data that it was not fitted to, beside a naive forecast of the same data.

The *gap* of a forecast is the root mean square of its differences from the data, in logs or in
levels. A table of *flows* is one whose rows are keyed by `origin` and `destination`.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from mpec.algebra import evaluate
from mpec.audit.findings import Finding, caution
from mpec.display import number
from mpec.equilibrium.names import index_text
from mpec.errors import InputError, counted, listing
from mpec.estimation.likelihoods import Column, Observations, cells, numbers_by_key

ENDS = ["origin", "destination"]
# Boundaries, definitions and a decade's growth can put a city out by two, but hardly by three.
SEVERAL_TIMES = 3.0
# A place matters if it has this share of the whole, or more than the average place has.
SHARE_THAT_MATTERS = 0.01
# Two rows always correlate perfectly.
FEWEST_ROWS = 3
MOST_NAMED = 3
SUMMED = "The places of each group are added up, which suits neither a rate nor a price."
VALIDATION = "validation of "  # The name of each finding begins so.
# Numbers within this relative distance differ only by the solver's rounding.
ROUNDING = 1e-6
# The keys are written in result folders.
NAIVE_FORECASTS = {
    "given": "the one given with the data",
    "start": "the start of the law of motion",
    "population": "in proportion to population",
    "product": "in proportion to the product of the two ends' populations",
    "common": "one common value",
}


@dataclass(frozen=True)
class Comparison:
    """A model beside data, as `compare` gives it. Printing it gives its `finding`.

    Attributes:
        name: Of the data.
        table: The `data`, the `model` and the `naive` forecast by row, all in the data's units.
        naive: Which forecast that is: "given", "start", "population", "product" or "common".
        in_logs: Whether the correlations and gaps are of logarithms.
        factor: What the model was multiplied by to compare shares; None if it was not.
        population: That of each row, if it is known and the rows are not flows.
        fitted: How many rows the model was also fitted to, or backed out of.
        is_summed: Whether places were added up, though the model has not said that they add up.
    """

    name: str
    table: pd.DataFrame = field(repr=False)
    naive: str
    in_logs: bool
    factor: float | None = None
    population: pd.Series | None = field(default=None, repr=False)
    fitted: int = 0
    is_summed: bool = False

    @property
    def compared(self) -> pd.DataFrame:
        """The rows that have all three numbers, each with a logarithm if one is needed."""
        rows = self.table.dropna()
        return rows[(rows > 0).all(axis=1)] if self.in_logs else rows

    @property
    def summary(self) -> dict[str, float]:
        """The number of rows compared and not, and the correlation and gap of each forecast."""
        rows, complete = self.compared, len(self.table.dropna())
        found: dict[str, float] = {"compared": len(rows), "missing": len(self.table) - complete}
        found["zero"] = complete - len(rows)
        for column, prefix in (("model", ""), ("naive", "naive_")):
            fit = correlation_and_gap(rows["data"], rows[column], self.in_logs)
            found[f"{prefix}correlation"], found[f"{prefix}gap"] = fit
        return found | {"factor": 1.0 if self.factor is None else self.factor}

    @property
    def misses(self) -> pd.DataFrame:
        """The rows of `table` that have data, from the worst miss down."""
        return worst_first(self.table.dropna(subset=["data", "model"]), self.in_logs)

    @property
    def finding(self) -> Finding:
        """The comparison in words: a note, or a caution if the model does badly."""
        name, faults, far = f"{VALIDATION}{self.name}", list(self._faults()), self._far_off()
        worst = self.misses[:MOST_NAMED]
        worst = worst[~np.isclose(worst["model"], worst["data"], ROUNDING, 0)]
        misses = [f"The worst misses: {_named(worst, self._label)}."] if len(worst) else []
        if len(far):
            faults += [
                f"The model is out by a factor of {SEVERAL_TIMES:g} or more for {_named(far)}."
            ]
            misses = list(self._about_units())
        detail = " ".join([*self._no_test(), *faults, self._figures(), *misses, *self._left_out()])
        detail += f" {SUMMED}" if faults and self.is_summed else ""
        return caution(name, detail) if faults else Finding(name, None, detail)

    def __str__(self) -> str:
        return str(self.finding)

    def _faults(self) -> Iterator[str]:
        summary, observed = self.summary, self.table.dropna(subset="data")
        if len(undefined := observed.index[observed["model"].isna()]):
            yield f"The model has no finite value for {listing(map(self._label, undefined), 3)}."
        is_better = summary["gap"] < (1 - ROUNDING) * summary["naive_gap"]
        if not (is_better or np.allclose(observed["model"], observed["data"], ROUNDING, 0)):
            yield "The model does no better than a naive forecast."

    def _far_off(self) -> pd.DataFrame:
        """The places that matter and are missed several times over, by name and the worst first."""
        rows = self.misses[["data", "model"]]
        if (rows["data"] < 0).any():  # Ratios mean nothing.
            return rows[:0]
        if _are_flows(rows):
            rows = _by_place(rows)
            is_large = rows.groupby(level=0).transform(_matters).any(axis=1)
            rows = rows.set_axis(rows.index.map(" ".join))
        else:
            sizes = rows if self.population is None else rows.assign(people=self.population)
            is_large = sizes.apply(_matters).any(axis=1)
            rows = rows.set_axis(rows.index.map(index_text))
        high, low = rows.max(axis=1), rows.min(axis=1)
        return rows[is_large.to_numpy(bool) & (high > 0) & (high >= SEVERAL_TIMES * low)]

    def _about_units(self) -> Iterator[str]:
        ratio = (self.compared["model"] / self.compared["data"]).median()
        if self.factor is None and not 1 / SEVERAL_TIMES < ratio < SEVERAL_TIMES:
            yield "Most rows are out alike. If the data are in other units, compare them as shares."

    def _no_test(self) -> Iterator[str]:
        if self.fitted:
            rows = f"{self.fitted:,} of their rows"
            yield f"These data are no test: the model is fitted to, or backed out of, {rows}."

    def _figures(self) -> str:
        summary, how = self.summary, "logs" if self.in_logs else "levels"
        how += "" if self.factor is None else " and as shares"
        return (
            f"Over {counted(int(summary['compared']), 'row')}, in {how}, the model has "
            f"{_fit(summary['correlation'], summary['gap'])}. The naive forecast, "
            f"{NAIVE_FORECASTS[self.naive]}, has "
            f"{_fit(summary['naive_correlation'], summary['naive_gap'])}."
        )

    def _left_out(self) -> Iterator[str]:
        rest, counts = self.table[~self.table.index.isin(self.compared.index)], {}
        owners = {"data": "the data", "model": "the model", "naive": "the naive forecast"}
        for column, owner in owners.items():
            is_missing, has_no_log = rest[column].isna(), self.in_logs & (rest[column] <= 0)
            counts[f"missing in {owner}"] = is_missing.sum()
            counts[f"{'zero' if column == 'data' else 'not positive'} in {owner}"] = (
                has_no_log.sum()
            )
            rest = rest[~(is_missing | has_no_log)]
        if said := [f"{count:,} {why}" for why, count in counts.items() if count]:
            yield f"Rows left out of the correlation and the gap: {', '.join(said)}."

    def _label(self, key: Any) -> str:
        return f"{key[0]} to {key[1]}" if _are_flows(self.table) else index_text(key)


def compare(
    data: Column,
    predicted: Any,
    *,
    naive: Column | None = None,
    population: Column | None = None,
    is_total: bool | None = None,
    in_logs: bool = True,
    shares: bool = False,
    name: str = "data",
) -> Comparison:
    """Compare a model's predictions with data that it was not fitted to, beside a naive forecast.

    Args:
        data: A Series or a dict. Flows have the index levels `origin` and `destination`.
        predicted: By the same keys: a Series, a dict, or an indexed Var or Expression.
        naive: The forecast to beat, by the same keys. By default it is made from `population`, or
            is one common value, and takes its level from the data.
        population: By place.
        is_total: Whether the outcome grows with population, unlike a rate or a price. By default
            the naive forecast is whichever of the two is nearer the data.
        in_logs: Compare logarithms. Rows with a zero are then counted and left out.
        shares: Scale both forecasts to the data's total, for data in other units.
        name: Of the data, for messages.
    """
    observed = checked_data(name, data, in_logs, shares)
    model = _aligned(name, "predictions", predicted, observed.dropna().index)
    model, sizes = model.reindex(observed.index), _sizes(name, population, observed)
    factor = _factor(observed, model) if shares else None
    if naive is None:
        kind, forecast = _naive(observed, sizes, is_total, in_logs)
    else:
        kind, forecast = "given", _aligned(name, "naive forecasts", naive, observed.dropna().index)
        _require_enough(f"The naive forecast for the table '{name}'", forecast, in_logs)
        forecast = forecast.reindex(observed.index)
        forecast = forecast * _factor(observed, forecast) if shares else forecast
    model = model if factor is None else model * factor
    table = pd.DataFrame({"data": observed, "model": model, "naive": forecast})
    table = table.where(np.isfinite(table))
    return Comparison(name, table, kind, in_logs, factor, None if _are_flows(table) else sizes)


def checked_data(name: str, data: Column, in_logs: bool, shares: bool) -> pd.Series:
    """The `data` called `name` as numbers, if they can be compared `in_logs` or as `shares`."""
    observations = Observations(name, data, None)
    if in_logs or shares:
        remedy = "List any code for no data under `missing`, or set in_logs and shares to false"
        observations.require(observations.values.to_numpy() >= 0, "is negative", remedy)
    _require_enough(f"The table '{name}'", observations.values, in_logs)
    return numbers_by_key(name, data, "data")


def _require_enough(subject: str, values: pd.Series, in_logs: bool) -> None:
    if (count := int((values > 0).sum() if in_logs else values.count())) < FEWEST_ROWS:
        raise InputError(
            f"{subject} has {counted(count, 'positive value' if in_logs else 'value')}. "
            f"Give {FEWEST_ROWS} or more to compare with."
        )


def correlation_and_gap(data: pd.Series, forecast: pd.Series, in_logs: bool) -> tuple[float, float]:
    """Of a `forecast` with `data`, perhaps `in_logs`. What does not vary has no correlation."""
    varies = all(x.max() - x.min() > ROUNDING * x.abs().max() for x in (data, forecast))
    if in_logs:
        data, forecast = np.log(data), np.log(forecast)
    gap = float(np.sqrt(((data - forecast) ** 2).mean()))
    return float(data.corr(forecast)) if varies else np.nan, gap


def _aligned(name: str, what: str, given: Any, keys: pd.Index) -> pd.Series:
    if hasattr(given, "is_indexed") and given.is_indexed():
        known = [key for key in keys if key in given]
        given = dict(zip(known, evaluate([given[key] for key in known]), strict=True))
    given = numbers_by_key(name, given, what)
    if set(given.index.names) == set(keys.names) == set(ENDS):
        given = given.reorder_levels(keys.names)
    if len(absent := keys[~keys.isin(list(given.index))]):
        raise InputError(
            f"The table '{name}' has {cells(absent)}, which is not in the {what}. Key both alike, "
            "or drop the row."
        )
    return given.reindex(keys)


def _sizes(name: str, population: Column | None, data: pd.Series) -> pd.Series | None:
    """Each row's population; for a move, the product of its two ends'."""
    if population is None:
        return None
    people = numbers_by_key(name, population, "populations")
    if len(bad := people.index[~((people > 0) & np.isfinite(people))]):
        raise InputError(f"The population of {listing(bad)} must be positive and finite.")
    if not _are_flows(data):
        return _aligned(name, "populations", people, data.index)
    origin, destination = (
        _aligned(name, "populations", people, data.index.get_level_values(end)).to_numpy()
        for end in ENDS
    )
    return pd.Series(np.where(_stays(data), origin, origin * destination), data.index)


def _naive(
    data: pd.Series, sizes: pd.Series | None, is_total: bool | None, in_logs: bool
) -> tuple[str, pd.Series]:
    # Stayers so outnumber movers that any model would beat a forecast with one level for both.
    parts = data.groupby(_stays(data) if _are_flows(data) else np.zeros(len(data)))
    common = parts.transform(lambda x: np.exp(np.log(x[x > 0]).mean()) if in_logs else x.mean())
    if sizes is None or is_total is False:
        return "common", common
    scaled = sizes * parts.transform(lambda x: _factor(x, sizes[x.index]))
    if _are_flows(data):
        return "product", scaled
    rows = data > 0 if in_logs else data.notna()
    gaps = [correlation_and_gap(data[rows], x[rows], in_logs)[1] for x in (scaled, common)]
    return ("population", scaled) if is_total or gaps[0] < gaps[1] else ("common", common)


def _factor(data: pd.Series, forecast: pd.Series) -> float:
    """What gives a forecast the data's total, over the rows that have both."""
    both = np.isfinite(data) & np.isfinite(forecast)
    total = forecast[both].sum()
    return float(data[both].sum() / total) if total > 0 else np.nan


def _are_flows(rows: pd.DataFrame | pd.Series) -> bool:
    return set(rows.index.names) == set(ENDS)


def _stays(flows: pd.DataFrame | pd.Series) -> Any:
    return flows.index.get_level_values(0) == flows.index.get_level_values(1)


def _by_place(flows: pd.DataFrame) -> pd.DataFrame:
    """Each place's totals, the worst first. Single cells are too noisy to raise a caution."""
    stays = _stays(flows)
    totals = {
        "the flows out of": flows[~stays].groupby("origin").sum(),
        "the flows into": flows[~stays].groupby("destination").sum(),
        "the flow within": flows[stays].groupby("origin").sum(),
    }
    return worst_first(pd.concat({kind: x.rename(index=str) for kind, x in totals.items()}), True)


def worst_first(rows: pd.DataFrame, in_logs: bool) -> pd.DataFrame:
    """The `rows` by the difference of `model` and `data`; `in_logs`, by that of their square roots.

    Ratios would put tiny cells first, and plain differences the largest, however well matched.
    """
    values = np.sqrt(rows.clip(lower=0)) if in_logs else rows
    return rows.iloc[np.argsort(-(values["model"] - values["data"]).abs(), kind="stable")]


def _matters(sizes: pd.Series) -> pd.Series:
    return sizes >= min(SHARE_THAT_MATTERS * sizes.sum(), sizes.mean())


def _named(rows: pd.DataFrame, label: Callable[[Any], str] = str) -> str:
    named = [
        f"{label(key)} (model {number(row['model'], 3)}, data {number(row['data'], 3)})"
        for key, row in rows.iterrows()
    ]
    return listing(named, MOST_NAMED)


def _fit(correlation: float, gap: float) -> str:
    related = "no correlation" if np.isnan(correlation) else f"a correlation of {correlation:z.2f}"
    return f"{related} and a root-mean-square gap of {number(gap, 3)}"
