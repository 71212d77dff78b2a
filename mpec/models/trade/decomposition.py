"""Structural accounting: the change between two years, by force (Pei's section 6).

A force is a set of an economy's givens, such as the costs of internal trade (Tables 10 and 11). Its
effect is the later year's equilibrium less the one in which that force alone stayed as it was in
the earlier year. The effects do not add up, since the model is not linear. The change in the trade
share of GDP is also split within sectors and between them, in the data (equation 1).
"""

from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from mpec.arrays import Flags, Floats
from mpec.equilibrium.solve import solve
from mpec.errors import InputError, SolveError
from mpec.estimation.estimator import estimate
from mpec.experiments.baseline import Baseline
from mpec.experiments.change import Change
from mpec.experiments.outcomes import joined
from mpec.experiments.results import Bundle, Experiment
from mpec.models.trade.accounts import Accounts
from mpec.models.trade.calibration import Calibration
from mpec.models.trade.economy import Economy, entries, ratio, where
from mpec.models.trade.equations import TradeModel
from mpec.study.lab import Lab

MEASURES = ["trade_share_points", "internal_trade_share_points", "real_income_pct"]
TITLES = {
    "forces": "The effect of each force",
    "forces_by_sector": "The effect of each force, in one sector",
    "forces_by_region": "The effect of each force, in one region",
    "within_between": "In the data: the change in points of GDP, within and between sectors",
    "fit": "Trade in percent of GDP, in the data and in the model",
}
# Flags on the cells of each given, by its name.
Force: TypeAlias = dict[str, Flags]
EVERYWHERE = np.array(True)
DEFICIT_GIVENS = ("deficit", "deficit_ratio", "workers_saving", "owners_saving")


def accounting(calibration: Calibration, model: TradeModel, lab: Lab) -> Bundle:
    """The effect of each force on the trade share and on real income, between the years."""
    _require_suitable(calibration)
    data, home = calibration.data, model.economy.at_home
    models = {
        year: model if year == calibration.year else _solved(calibration, year, lab)
        for year in calibration.years
    }
    parts: dict[str, dict[str, pd.DataFrame]] = {name: {} for name in TITLES}
    for earlier, later in pairwise(models):
        period, label = _Period(models[earlier], models[later]), f"{earlier}-{later}"
        economy = models[later].economy
        named = _main_forces(economy) | _joint_forces(economy)
        parts["forces"][label] = period.table(named, "force")
        for axis, forces in (("sector", _sector_forces), ("region", _region_forces)):
            parts[f"forces_by_{axis}"][label] = period.table(forces(economy), "force", axis)
        accounts = data.years[earlier].accounts, data.years[later].accounts
        parts["within_between"][label] = _within_between_table(*accounts, home)
    for year, each in models.items():
        shares = _trade_shares(data.years[year].accounts, home)
        fit = pd.DataFrame({"data": shares, "model": each.evaluated_totals()}).dropna()
        parts["fit"][str(year)] = fit.rename_axis("name")
    tables = {name: pd.concat(found, names=["years"]) for name, found in parts.items()}
    if lab.inputs.has("published"):
        printed = lab.inputs.table("published", keys=["years", "force"], numbers=MEASURES)
        printed = printed.set_index(["years", "force"]).add_suffix("_published")
        tables["forces"] = tables["forces"].join(printed)

    # Forwards, from the earlier year of the last period, so that its totals read as growth.
    whole = period.forwards()
    still = tables["forces"].index[tables["forces"][MEASURES].isna().all(axis=1)]
    names = ", ".join(still.unique("force"))
    note = f"The data show no change in these forces, so they have no figures: {names}."
    return Bundle(
        replace(whole, max_residual=max(whole.max_residual, period.max_residual)),
        tables={name: (TITLES[name], table) for name, table in tables.items()},
        notes=(note,) if names else (),
    )


class _Period:
    def __init__(self, earlier: TradeModel, later: TradeModel) -> None:
        self._earlier, self._later, economy = earlier, later, later.economy
        for name in ("sells", "buys"):
            differs = getattr(earlier.economy, name) != getattr(economy, name)
            if cells := where(differs, *economy.names("rs")):
                region, sector = cells[0]
                raise InputError(
                    f"{region} {name} {sector} in only one of two years, which no finite force "
                    "explains. Merge that sector or region with another."
                )
        self._all = _main_forces(economy)["all"]
        self._old, self._new = ({x: each.values(x) for x in self._all} for each in (earlier, later))
        self._baseline = Baseline(later, later.totals())
        # With every force prepared for at once, the model is lowered only once.
        self._baseline.prepare(self._change(self._all, self._old, earlier))
        self.max_residual = 0.0

    def table(self, named: Mapping[Any, Force], *levels: str) -> pd.DataFrame:
        rows = {name: self._effects(force) for name, force in named.items()}
        return pd.DataFrame(list(rows.values()), pd.Index(list(rows)).set_names(levels), MEASURES)

    def forwards(self) -> Experiment:
        outcomes = joined(self._earlier.places(), self._earlier.totals())
        baseline = Baseline(self._earlier, outcomes)
        return baseline.run(self._change(self._all, self._new, self._later))

    def _effects(self, force: Force) -> list[float]:
        change = self._change(force, self._old, self._earlier)
        if not change.set:
            return [np.nan] * len(MEASURES)
        result = self._baseline.run(change)
        self.max_residual = max(self.max_residual, result.max_residual)
        actual, held = result.totals["baseline"], result.totals["value"]
        points = (actual - held).reindex(["trade_share", "internal_trade_share"])
        return [*points, 100 * (actual / held - 1)["real_income"]]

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


def _solved(calibration: Calibration, year: str | None, lab: Lab) -> TradeModel:
    """Calibrated as the baseline was: jointly if that is an estimate, or else step by step."""
    model, targets = calibration.model(year)
    try:
        estimate(model, targets) if lab.result.estimate else solve(model)
    except SolveError as error:
        raise InputError(f"The year {year} cannot be calibrated. {error}") from None
    return model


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


def _union(*forces: Force) -> Force:
    whole: Force = {}
    for force in forces:
        whole |= {name: whole.get(name, False) | cells for name, cells in force.items()}
    return whole


def _main_forces(economy: Economy) -> dict[str, Force]:
    """Table 10's rows, then the forces that its model lacks."""
    home, workers = economy.at_home, economy.at_home[economy.markets.region]
    moving, supply = _moves(EVERYWHERE), {"registered": workers}
    internal, external = _routes(np.outer(home, home)), _routes(home[:, None] != home)
    abroad = {
        "foreign productivity": {"productivity": ~home[:, None]},
        "foreign trade costs": _routes(np.outer(~home, ~home)),
        "foreign labour": {"registered": ~workers},
    }
    forces = {
        "productivity": {"productivity": home[:, None]},
        "labour": _union(moving, supply),
        "mobility costs": moving,
        "labour supply": supply,
        "trade costs": _union(internal, external),
        "internal trade costs": internal,
        "international trade costs": external,
        "foreign forces": _union(*abroad.values()),
        **abroad,
        "tariffs": {"tariff": EVERYWHERE},
        "capital and land": dict.fromkeys(("capital", "land"), EVERYWHERE),
        "deficits": dict.fromkeys(DEFICIT_GIVENS, EVERYWHERE),
    }
    return {"all": _union(*forces.values()), **forces}


def _joint_forces(economy: Economy) -> dict[str, Force]:
    """The last panel of Table 11."""
    main = _main_forces(economy)
    productivity, costs = {"productivity": EVERYWHERE}, _routes(EVERYWHERE)
    return {
        "productivity and trade costs": _union(main["productivity"], main["trade costs"]),
        "world productivity and trade costs": _union(productivity, costs),
        "world productivity": productivity,
        "world trade costs": costs,
    }


def _sector_forces(economy: Economy) -> dict[tuple[str, str], Force]:
    main, sectors = _main_forces(economy), np.array(economy.sectors)
    return {
        (name, sector): {given: cells & (sectors == sector) for given, cells in main[name].items()}
        for name in ("productivity", "international trade costs", "internal trade costs")
        for sector in economy.sectors
    }


def _region_forces(economy: Economy) -> dict[tuple[str, str], Force]:
    """A region's productivity, its trade with abroad, and the costs of moving to it."""
    regions, abroad = np.array(economy.regions), ~economy.at_home
    forces = {}
    for region in economy.home:
        own = regions == region
        forces["productivity", region] = {"productivity": own[:, None]}
        forces["international trade costs", region] = _routes(
            np.outer(own, abroad) | np.outer(abroad, own)
        )
        forces["mobility costs", region] = _moves(own[economy.markets.region][:, None])
    return dict(sorted(forces.items(), key=lambda pair: pair[0][0], reverse=True))


def _routes(pairs: Flags) -> Force:
    return dict.fromkeys(("trade_cost", "trade_weight"), pairs[..., None])


def _moves(pairs: Flags) -> Force:
    return dict.fromkeys(("mobility_cost", "migration_weight"), pairs)


def within_and_between(trade: Floats, gdp: Floats) -> tuple[Floats, Floats]:
    """The parts of a change within and between sectors, from two years' rows by sector.

    Trade in a sector that has no GDP in one of the years has no share of it, and is all within.
    """
    weight, share = gdp / gdp.sum(axis=1, keepdims=True), ratio(trade, gdp)
    change = np.diff(trade / gdp.sum(axis=1, keepdims=True), axis=0)[0]
    between = np.where(gdp.all(axis=0), (weight[1] - weight[0]) * share.mean(axis=0), 0)
    return change - between, between


def _within_between_table(before: Accounts, after: Accounts, home: Flags) -> pd.DataFrame:
    """The parts of the changes in exports and imports, in points of GDP."""
    years, tables = (before, after), {}
    gdp = np.array([each.value_added[home].sum(axis=0) for each in years])
    for flow, routes in (("exports", np.outer(~home, home)), ("imports", np.outer(home, ~home))):
        trade = np.array([each.flows[routes].sum(axis=0) for each in years])
        within, between = within_and_between(100 * trade, gdp)
        parts = {"change": within + between, "within": within, "between": between}
        table = pd.DataFrame(parts, list(before.sectors))
        tables[flow] = pd.concat([table.sum().to_frame("(all)").T, table])
    return pd.concat(tables, names=["flow", "sector"])


def _trade_shares(accounts: Accounts, home: Flags) -> dict[str, float]:
    """Trade in percent of GDP, under the names of the model's totals."""
    flows = 100 * accounts.flows.sum(axis=2) / accounts.value_added[home].sum()
    imports, exports = flows[np.outer(home, ~home)].sum(), flows[np.outer(~home, home)].sum()
    return {
        "trade_share": (imports + exports) / 2,
        "import_share": imports,
        "export_share": exports,
        "internal_trade_share": flows[np.outer(home, home)].sum() - np.diag(flows)[home].sum(),
    }
