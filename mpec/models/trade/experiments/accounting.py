"""Structural accounting (Pei's section 6).

A force's effect is the later year's equilibrium less the one in which that force alone stayed as it
was in the earlier year. The effects do not add up, since the model is not linear.
"""

from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

import mpec
from mpec.experiments.outcomes import joined
from mpec.models.trade.calibration import Calibration
from mpec.models.trade.experiments import forces, within_between
from mpec.models.trade.experiments.forces import Force
from mpec.models.trade.experiments.scenario import entries
from mpec.models.trade.layout import where
from mpec.models.trade.model import TradeModel

MEASURES = ["trade_share_points", "internal_trade_share_points", "real_income_pct"]


def accounting(calibration: Calibration, model: TradeModel, lab: mpec.Lab) -> mpec.Bundle:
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
        named = forces.main_forces(economy) | forces.joint_forces(economy)
        parts["forces"][label] = period.table(named, "force")
        parts["forces_by_sector"][label] = period.table(
            forces.sector_forces(economy), "force", "sector"
        )
        parts["forces_by_region"][label] = period.table(
            forces.region_forces(economy), "force", "region"
        )
        accounts = data.years[earlier].accounts, data.years[later].accounts
        parts["within_between"][label] = within_between.decomposition(*accounts, home)
    for year, each in models.items():
        shares = within_between.trade_shares(data.years[year].accounts, home)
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
    notes = [f"The data show no change in these forces, so they have no figures: {names}."]
    return mpec.Bundle(
        replace(whole, max_residual=max(whole.max_residual, period.max_residual)),
        tables={name: (TITLES[name], table) for name, table in tables.items()},
        notes=tuple(notes * bool(names)),
    )


TITLES = {
    "forces": "The effect of each force",
    "forces_by_sector": "The effect of each force, in one sector",
    "forces_by_region": "The effect of each force, in one region",
    "within_between": "In the data: the change in points of GDP, within and between sectors",
    "fit": "Trade in percent of GDP, in the data and in the model",
}


class _Period:
    def __init__(self, earlier: TradeModel, later: TradeModel) -> None:
        self._earlier, self._later, economy = earlier, later, later.economy
        for name in ("sells", "buys"):
            differs = getattr(earlier.economy, name) != getattr(economy, name)
            for region, sector in where(differs, *economy.names("rs"))[:1]:
                raise mpec.InputError(
                    f"{region} {name} {sector} in only one of two years, which no finite force "
                    "explains. Merge that sector or region with another."
                )
        self._all = forces.main_forces(economy)["all"]
        self._old, self._new = ({x: each.values(x) for x in self._all} for each in (earlier, later))
        self._baseline = mpec.Baseline(later, later.totals())
        # With every force prepared for at once, the model is lowered only once.
        self._baseline.prepare(self._change(self._all, self._old, earlier))
        self.max_residual = 0.0

    def table(self, named: Mapping[Any, Force], *levels: str) -> pd.DataFrame:
        rows = {name: self._effects(force) for name, force in named.items()}
        return pd.DataFrame(list(rows.values()), pd.Index(list(rows)).set_names(levels), MEASURES)

    def forwards(self) -> mpec.Experiment:
        outcomes = joined(self._earlier.places(), self._earlier.totals())
        baseline = mpec.Baseline(self._earlier, outcomes)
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

    def _change(self, force: Force, values: Mapping[str, Any], year: TradeModel) -> mpec.Change:
        """To the `values` of that `year`, wherever the force is at work and the years differ."""
        moved: dict[str, float] = {}
        for name, cells in force.items():
            differs = ~np.isclose(self._old[name], self._new[name], rtol=1e-10, atol=0)
            moved |= entries(year.economy, name, values[name], cells & differs)
        # A deficit is an amount of money, which means what it did only beside that year's GDP.
        if any(name.startswith("deficit.") for name in moved):
            moved["world_gdp"] = year.pyomo.world_gdp.value
        return mpec.Change(set=moved)


def _solved(calibration: Calibration, year: str | None, lab: mpec.Lab) -> TradeModel:
    """Calibrated as the baseline was: jointly if that is an estimate, or else step by step."""
    model, targets = calibration.model(year)
    try:
        mpec.estimate(model, targets) if lab.result.estimate else mpec.solve(model)
    except mpec.SolveError as error:
        raise mpec.InputError(f"The year {year} cannot be calibrated. {error}") from None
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
        raise mpec.InputError(f"Accounting needs a baseline that has {' and '.join(unmet)}.")
