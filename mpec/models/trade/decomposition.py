"""Structural accounting: the change between two years, by force (Pei's section 6).

A force's effect is the later year's equilibrium less the one in which that force alone stayed as it
was in the earlier year. The effects do not add up, since the model is not linear. The change in the
trade share of GDP is also split within sectors and between them, in the data (equation 1).
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache, cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from mpec.arrays import Flags, Floats
from mpec.audit.findings import CAUTION
from mpec.equilibrium.solve import solve
from mpec.errors import InputError, SolveError, listing
from mpec.estimation.estimator import estimate
from mpec.experiments.baseline import Baseline
from mpec.experiments.change import Change
from mpec.experiments.outcomes import joined
from mpec.experiments.results import Bundle, Experiment
from mpec.models.trade.accounts import Accounts
from mpec.models.trade.calibration import Calibration
from mpec.models.trade.economy import entries, ratio, where
from mpec.models.trade.equations import TradeModel
from mpec.models.trade.forces import (
    ALL,
    SHOCK,
    Force,
    in_sector,
    main_forces,
    region_forces,
    shock,
    summarised_forces,
)
from mpec.models.trade.input_output import read_form
from mpec.study.inputs import Inputs
from mpec.study.lab import Lab
from mpec.study.parts.options import some_of

SHARES = ("trade_share", "internal_trade_share", "export_share", "import_share")
MEASURES = [
    *("trade_share_points", "internal_trade_share_points", "real_income_pct"),
    *("export_share_points", "import_share_points"),
]
TITLES = {
    "forces": "The effect of each force",
    "forces_by_sector": "The effect of each force, in one sector",
    "forces_by_region": "The effect of each force, in one region",
    "shocks": "The mean change in each force",
    "within_between": "In the data: the change in points of GDP, within and between sectors",
    "trade_shares": "In the data: the part of the trade share that each region or partner has",
    "fit": "Trade in percent of GDP, in the data and in the model",
}
PUBLISHED = {name: f"published_{name}" for name in TITLES} | {"forces": "published"}
BY_SECTOR = ("productivity", "international trade costs", "internal trade costs")
# By how much a joint calibration may miss the GDP of `home`, as a share of it, with no caution.
MOST_GDP_ERROR = 0.1


def accounting(calibration: Calibration, model: TradeModel, lab: Lab) -> Bundle:
    """The effect of each force on the trade share and on real income, between the years."""
    history = History(calibration, model, lab, lab.inputs.option("baseline", {}))
    periods, tables = [history.period(year) for year in history.years[:-1]], {}
    for name in filter(lab.inputs.has, PUBLISHED.values()):
        lab.inputs.columns(name)  # It is not refused if `options.tables` leaves its table out.
    for name in some_of(lab.inputs, "tables", TITLES):
        if name == "fit":
            parts = {str(year): history.fit(year) for year in history.years}
        else:
            parts = {each.label: getattr(each, name)() for each in periods}
        tables[name] = _with_published(
            pd.concat(parts, names=["years"]), PUBLISHED[name], lab.inputs
        )
    lab.inputs.note_once(*history.cautions(), *history.notes)
    if "forces" in tables:
        still = tables["forces"].index[tables["forces"][MEASURES].isna().all(axis=1)]
        if names := ", ".join(still.unique("force")):
            note = f"The data show no change in these forces, so they have no figures: {names}."
            lab.inputs.notes.append(note)
    # Forwards, from the earlier year of the last period, so that its totals read as growth.
    whole = periods[-1].forwards()
    residual = max(whole.max_residual, *(each.max_residual for each in periods))
    return Bundle(
        replace(whole, max_residual=residual),
        tables={name: (TITLES[name], table) for name, table in tables.items()},
    )


class History:
    """The baseline's years and the periods between them, calibrated again under any `options`."""

    def __init__(
        self, calibration: Calibration, model: TradeModel, lab: Lab, options: Mapping[str, Any]
    ) -> None:
        self._models = {} if options else {calibration.year: model}
        if options:
            inputs, known = calibration.data.inputs.with_options(options), calibration.data.forms
            forms = cache(lambda x: read_form(lab.inputs, x) if lab.inputs.has(x) else known(x))
            calibration = Calibration(inputs, forms)
            inputs.require_all_read()
        _require_suitable(calibration)
        self._calibration, self._is_joint = calibration, lab.result.estimate is not None
        self.data, self.years = calibration.data, list(calibration.years)
        self.notes = calibration.notes
        self.period = cache(lambda start: Period(self, start, dict(pairwise(self.years))[start]))

    def model(self, year: str | None) -> TradeModel:
        """Calibrated as the baseline was: jointly if that is an estimate, or else step by step."""
        if year not in self._models:
            model, targets = self._calibration.model(year)
            try:
                estimate(model, targets) if self._is_joint else solve(model)
            except SolveError as error:
                raise InputError(f"The year {year} cannot be calibrated. {error}") from None
            self._models[year] = model
        return self._models[year]

    def cautions(self) -> list[str]:
        """A caution if a joint calibration, which fits only shares, has lost the home's size."""
        misses = []
        for year in self.years if self._is_joint else ():
            model, observed = self.model(year), self._calibration.years[year].observed
            home = model.economy.at_home
            error = model.values("gdp")[home].sum() / observed["gdp"][home].sum() - 1
            if abs(error) > MOST_GDP_ERROR:
                misses.append(f"{abs(error):.0%} too {'high' if error > 0 else 'low'} in {year}")
        caution = (
            f"{CAUTION}To fit the shares of trade, the joint calibration makes the GDP of the home "
            f"regions {listing(misses)}, which distorts every effect. Start from `mpec solve`, or "
            'keep the deficits with options.deficits = "ratio".'
        )
        return [caution] if misses else []

    def fit(self, year: str | None) -> pd.DataFrame:
        """Trade in percent of GDP, under the names of the model's totals."""
        flows, home = _percent_of_gdp(self.data.years[year].accounts, self.data.home)
        imports, exports = flows[np.outer(home, ~home)].sum(), flows[np.outer(~home, home)].sum()
        internal = flows[np.outer(home, home)].sum() - np.diag(flows)[home].sum()
        shares = dict(
            zip(SHARES, [(imports + exports) / 2, internal, exports, imports], strict=True)
        )
        fit = pd.DataFrame({"data": shares, "model": self.model(year).evaluated_totals()})
        return fit.dropna().rename_axis("name")


class Period:
    """Two years, with a method for each table of the accounting."""

    def __init__(self, history: History, earlier: str | None, later: str | None) -> None:
        self.label, self.max_residual = f"{earlier}-{later}", 0.0
        self._data, self._earlier, self._later = history.data, *map(history.model, (earlier, later))
        self._accounts = [self._data.years[year].accounts for year in (earlier, later)]
        self.economy = economy = self._later.economy
        for name in ("sells", "buys"):
            differs = getattr(self._earlier.economy, name) != getattr(economy, name)
            if cells := where(differs, *economy.names("rs")):
                region, sector = cells[0]
                raise InputError(
                    f"{region} {name} {sector} in only one of two years, which no finite force "
                    "explains. Merge that sector or region with another."
                )
        self._all = main_forces(economy)["all"]
        self._old, self._new = (
            {name: each.values(name) for name in self._all} for each in (self._earlier, self._later)
        )

    def forces(self) -> pd.DataFrame:
        return self._table(main_forces(self.economy), "force")

    def forces_by_sector(self) -> pd.DataFrame:
        economy, main = self.economy, main_forces(self.economy)
        named = {(x, j): in_sector(economy, main[x], j) for x in BY_SECTOR for j in economy.sectors}
        return self._table(named, "force", "sector")

    def forces_by_region(self) -> pd.DataFrame:
        return self._table(region_forces(self.economy), "force", "region")

    def shocks(self) -> pd.DataFrame:
        found = pd.Series({k: self.shock(x) for k, x in summarised_forces(self.economy).items()})
        return found.dropna().rename_axis(["force", "region", "sector", "origin"]).to_frame(SHOCK)

    def within_between(self) -> pd.DataFrame:
        """The parts of the changes in exports and imports, in points of GDP."""
        home, tables = self.economy.at_home, {}
        gdp = np.array([each.value_added[home].sum(axis=0) for each in self._accounts])
        for flow, routes in (
            ("exports", np.outer(~home, home)),
            ("imports", np.outer(home, ~home)),
        ):
            trade = np.array([each.flows[routes].sum(axis=0) for each in self._accounts])
            within, between = within_and_between(100 * trade, gdp)
            parts = {"change": within + between, "within": within, "between": between}
            table = pd.DataFrame(parts, list(self.economy.sectors))
            tables[flow] = pd.concat([table.sum().to_frame(ALL).T, table])
        return pd.concat(tables, names=["flow", "sector"])

    def trade_shares(self) -> pd.DataFrame:
        """The mean of exports and imports across the border, by the region at either end."""
        columns = {}
        for name, accounts in zip(("before", "after"), self._accounts, strict=True):
            flows, home = _percent_of_gdp(accounts, self.economy.home)
            parts = ((flows + flows.T) / 2 * (home[:, None] != home)).sum(axis=1)
            columns[name] = [parts[home].sum(), *parts]
        return pd.DataFrame(columns, pd.Index([ALL, *self.economy.regions], name="region"))

    def forwards(self) -> Experiment:
        outcomes = joined(self._earlier.places(), self._earlier.totals())
        baseline = Baseline(self._earlier, outcomes)
        return baseline.run(self._change(self._all, self._new, self._later))

    def shock(self, force: Force) -> float:
        return shock(force, self._old, self._new, list(self._data.years.values()))

    def effects(self, force: Force) -> dict[str, float]:
        """The `MEASURES`, which are NaN if the force did not change."""
        change = self._change(force, self._old, self._earlier)
        if not change.set:
            return dict.fromkeys(MEASURES, np.nan)
        result = self._baseline.run(change)
        self.max_residual = max(self.max_residual, result.max_residual)
        actual, held = result.totals["baseline"], result.totals["value"]
        found = (actual - held).add_suffix("_points").to_dict()
        found["real_income_pct"] = 100 * (actual / held - 1)["real_income"]
        return {name: found.get(name, np.nan) for name in MEASURES}

    @cached_property
    def _baseline(self) -> Baseline:
        baseline = Baseline(self._later, self._later.totals())
        # With every force prepared for at once, the model is lowered only once.
        baseline.prepare(self._change(self._all, self._old, self._earlier))
        return baseline

    def _table(self, named: Mapping[Any, Force], *levels: str) -> pd.DataFrame:
        rows = list(map(self.effects, named.values()))
        return pd.DataFrame(rows, pd.Index(list(named)).set_names(levels))

    def _change(self, force: Force, values: Mapping[str, Any], year: TradeModel) -> Change:
        """The change to the `values` of a `year`, where the force acts and the years differ."""
        moved: dict[str, float] = {}
        for name, cells in force.items():
            differs = ~np.isclose(self._old[name], self._new[name], rtol=1e-10, atol=0)
            moved |= entries(year.economy, name, values[name], cells & differs)
        # A deficit is an amount of money, which means what it did only beside that year's GDP.
        if any(name.startswith("deficit.") for name in moved):
            moved["world_gdp"] = year.pyomo.world_gdp.value
        return Change(set=moved)


def _require_suitable(calibration: Calibration) -> None:
    data = calibration.data
    needs = {
        "two years or more": len(calibration.years) > 1,
        'options.form = "levels"': not calibration.in_changes,
        'options.shares = "average"': calibration.averaged,
        "options.home, with some of the regions": 0 < len(data.home) < len(data.regions),
    }
    if unmet := [need for need, is_met in needs.items() if not is_met]:
        raise InputError(f"Accounting needs a baseline that has {' and '.join(unmet)}.")


def _with_published(table: pd.DataFrame, name: str, inputs: Inputs) -> pd.DataFrame:
    """With the figures of any published table `name`, by the year in which a period begins."""
    if not inputs.has(name):
        return table
    keys, numbers = table.index.names, [x for x in table if inputs.has(name, x)]
    printed = inputs.table(name, keys=keys, numbers=numbers or list(table), may_be_empty=True)
    ours = {label.partition("-")[0]: label for label in table.index.unique("years")}
    for theirs in printed["years"].unique():
        label = ours.get(theirs.partition("-")[0])
        if label and not printed["years"].eq(label).any():
            inputs.note_once(f"The published figures of {theirs} stand beside ours of {label}.")
            printed["years"] = printed["years"].replace(theirs, label)
    unmatched = ~pd.MultiIndex.from_frame(printed[keys]).isin(table.index)
    if strange := [" / ".join(row) for row in printed[keys][unmatched].to_numpy()]:
        inputs.notes.append(f"The table {name} has rows that ours lacks: {listing(strange, 3)}.")
    return table.join(printed.set_index(keys).add_suffix("_published"))


def within_and_between(trade: Floats, gdp: Floats) -> tuple[Floats, Floats]:
    """The parts of a change within and between sectors, from two years' rows by sector.

    Trade in a sector that has no GDP in one of the years has no share of it, and is all within.
    """
    weight, share = gdp / gdp.sum(axis=1, keepdims=True), ratio(trade, gdp)
    change = np.diff(trade / gdp.sum(axis=1, keepdims=True), axis=0)[0]
    between = np.where(gdp.all(axis=0), (weight[1] - weight[0]) * share.mean(axis=0), 0)
    return change - between, between


def _percent_of_gdp(accounts: Accounts, home: Sequence[str]) -> tuple[Floats, Flags]:
    """The flows by importer and exporter in percent of the GDP of `home`, and its flags."""
    at_home = np.isin(accounts.regions, home)
    return 100 * accounts.flows.sum(axis=2) / accounts.value_added[at_home].sum(), at_home
