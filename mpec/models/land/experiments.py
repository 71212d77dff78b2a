"""The experiments of section 7 of Fei (2020), and the efficient benchmark."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from mpec.audit.findings import CAUTION
from mpec.equilibrium.solve import solve
from mpec.errors import InputError, listing
from mpec.experiments.baseline import Baseline
from mpec.experiments.change import Change
from mpec.experiments.results import Bundle, Experiment, Sweep
from mpec.files.shipped import shipped_folder
from mpec.models.land.data import Sources
from mpec.models.land.economy import LAND_MARKETS, Constants
from mpec.models.land.equations import POLICIES
from mpec.models.land.outcomes import distribution, observed_cities
from mpec.study.lab import Lab
from mpec.study.parts.comparison import beside_paper
from mpec.study.parts.options import within

NO_LAND_WEDGES = {"land_wedge": 0.0}
# What the cut in costs holds, each with the equation that gives way. Only goods' prices move.
FIXED_PRICES = {
    "wage": "labour_market",
    "land_rent": "land_market",
    "capital_rent": "capital_market",
    "income_over_wage": "numeraire",
    "size": "city_size",
    "entrants": "free_entry",
    "wage_level": "goods_market",  # Nobody pays for the cut, so Walras's law does not hold.
}
# The constants that the paper prints.
PRINTED = (
    *("elasticity", "goods_share", "housing_land_share"),
    *("migration_elasticity", "migration_cost", "trade_cost"),
)
FINDINGS = "^(productivity_pct|welfare_q|theil_)"
UNFUNDED = (
    "The cut in costs is no measure of welfare, as it ignores the revenue that the wedges raised. "
    "That the paper computes it is a guess."
)
SIMULATED = "The firms behind these results are simulated, so they are no evidence about China."
MEAN_WEDGE = (
    "The firms do not identify the mean land wedge, which follows from land's exponent and "
    "options.rental_rate. The change in land's rent depends on it, as do the cut in costs and the "
    "gain under any land market but the fixed one."
)
OTHER_FIRMS = "The paper's figures are left out, as they are of other firms."


def no_land_wedges(sources: Sources, lab: Lab) -> Bundle:
    """Every firm pays the market rent for land."""
    result = _baseline(sources, lab).run(Change(set=NO_LAND_WEDGES))
    return _bundle(sources, "no-land-wedges", result, {})


def land_and_migration(sources: Sources, lab: Lab) -> Bundle:
    """Land wedges go, and the cost of migration falls by steps to none."""
    steps = within(lab.inputs, "steps", 4, 0)
    baseline, given = _baseline(sources, lab), sources.survey.economy.constants
    cost, epsilon = given.migration_cost, given.migration_elasticity
    both = baseline.run(Change(set=NO_LAND_WEDGES | {"migration_cost": 1.0}))
    costs = np.linspace(cost, 1, steps + 1)
    path = baseline.sweep("migration_cost", costs, Change(set=NO_LAND_WEDGES))
    land_alone = path.table["national_welfare"][cost]
    further = 100 * (both.totals["value"]["national_welfare"] / land_alone - 1)
    more = {"further_welfare_pct": further}
    bundle = _bundle(sources, "land-and-migration", both, more, steps=path)
    # Without this note, the gain would pass for one from a better allocation of workers.
    tastes = 100 * ((2 / (1 + cost**-epsilon)) ** (1 / epsilon) - 1)
    note = (
        f"Free migration adds {further:.1f}% to welfare. Even if all cities were alike it "
        f"would add {tastes:.1f}%, as more workers could follow their tastes."
    )
    return replace(bundle, notes=(*bundle.notes, note))


def no_wedges(sources: Sources, lab: Lab) -> Bundle:
    """The wedges on land, capital and output all go: the efficient benchmark."""
    result = _baseline(sources, lab).run(Change(set=dict.fromkeys(POLICIES, 0.0)))
    return _bundle(sources, "no-wedges", result, {})


def cost_cut(sources: Sources, lab: Lab) -> Bundle:
    """The cut in living costs as land wedges go, at fixed factor prices, beside true welfare."""
    baseline = _baseline(sources, lab)
    result = baseline.run(Change(set=NO_LAND_WEDGES))
    table = _measures(baseline, result)
    tables = {"measures": ("The gain from removing land wedges, in percent", table)}
    return Bundle(result, {}, tables, table["value"].to_dict(), (*_notes(sources), UNFUNDED))


def land_markets(sources: Sources, lab: Lab) -> Bundle:
    """Land wedges go under each land market, and under other slopes of the wedge on city size."""
    has_cities, rows, cases = sources.survey.economy.has_cities, {}, {"this run": dict[str, Any]()}
    for slope in lab.inputs.option("land_on_size", [-0.3, 0.0, 0.3]) if has_cities else []:
        if not abs(slope) <= 1:
            raise InputError(f"options.land_on_size has {slope}. Give slopes from −1 to 1.")
        cases[str(slope)] = _at_slope(lab.result.model.pyomo, slope)
    for label, values in cases.items():
        with _solved_with(lab, values):
            summary = distribution if has_cities else None
            baseline = Baseline(lab.result.model, lab.counterfactual.outcomes, summary=summary)
            for market, switches in LAND_MARKETS.items():
                found = _effects(baseline.run(Change(set=NO_LAND_WEDGES | switches)))
                rows[market, label] = found["value"]
    table = pd.concat(rows, axis=1, names=["land_market", "land_on_size"]).T.loc[list(LAND_MARKETS)]
    table = table.filter(regex="^(national_welfare|welfare_q.|theil)_pct$")
    tables = {"land_markets": ("The effects of removing land wedges, in percent", table)}
    return Bundle(None, {}, tables, {}, _notes(sources))


def paper(sources: Sources, lab: Lab) -> Bundle:
    """The paper's findings, beside ours under its choices and under this run's."""
    economy, results = sources.survey.economy, list[Experiment]()
    choices: dict[str, dict[str, Any]] = {"unlimited_land": {"land_market": "unlimited"}}
    if economy.has_cities:
        choices["steep_wages"] = {"wage_elasticity": economy.constants.compensating_elasticity}
        choices["no_amenities"] = {"amenities": False}

    @cache
    def observed(wage_elasticity: float | None, amenities: bool) -> Baseline:
        """Only wages bear on the estimate, and the land market not even on the baseline."""
        is_same = wage_elasticity in (None, economy.constants.wage_elasticity)
        own = lab if is_same else lab.variant({"wage_elasticity": wage_elasticity})
        with _solved_with(own, {} if amenities else {"amenities": 0.0}):
            return _baseline(sources, own)

    def measure(options: dict[str, Any]) -> pd.DataFrame:
        # The paper's wages leave amenities nothing to make up.
        wages = options.get("wage_elasticity")
        baseline = observed(wages, bool(wages) or "amenities" not in options)
        reform = NO_LAND_WEDGES | LAND_MARKETS.get(options.get("land_market", ""), {})
        both = baseline.run(Change(set=reform | {"migration_cost": 1.0}))
        results.append(land := baseline.run(Change(set=reform)))
        found = [_measures(baseline, land), _effects(land).filter(regex=FINDINGS, axis=0)]
        welfare = [each.totals["value"]["national_welfare"] for each in (land, both)]
        more = {"further_welfare_pct": 100 * (welfare[1] / welfare[0] - 1)}
        if economy.has_cities:
            more["theil_with_migration"] = both.summary["value"]["theil"]
            more |= observed_cities(land.places)
        return pd.concat([*found, pd.Series(more, name="value").to_frame()])

    printed = pd.read_csv(shipped_folder("data") / "fei-results.csv").drop_duplicates("name")
    published, notes = printed.set_index("name")["paper"], (*_notes(sources), UNFUNDED)
    if sources.truth is None:
        published, notes = {}, (*notes, OTHER_FIRMS)
    elif other := [x for x in PRINTED if getattr(economy.constants, x) != getattr(Constants, x)]:
        notes += (f"{CAUTION}Our columns all differ from the paper in options: {listing(other)}.",)
    tables = beside_paper(published, choices, measure)
    return Bundle(results[0], {}, tables, None, notes)


def _at_slope(m: Any, slope: float) -> dict[str, float]:
    """Parameters with this `land_on_size`, and the present sorting and mean log wedge by sales."""
    values, sizes = {}, np.log([m.observed_size[j] for j in m.classes])
    for s in m.sectors:
        rise = slope - m.land_on_size[s].value
        size = np.average(sizes, weights=[m.selling[s, j].value for j in m.classes])
        values[f"land_on_size.{s}"] = slope
        values[f"land_mean.{s}"] = m.land_mean[s].value - rise * size
        values[f"agglomeration.{s}"] = m.agglomeration[s].value + rise * m.land_share[s]
    return values


@contextmanager
def _solved_with(lab: Lab, values: dict[str, Any]) -> Iterator[None]:
    """A block in which the model is the observed economy, as backed out under these `values`."""
    model = lab.result.model
    switches = {name: model.pyomo.component(name) for name in values.keys() - model.parameters}
    with (other := model.variant(switches, ())).restored():
        if values:
            solve(other, values)
        yield


def _effects(result: Experiment) -> pd.DataFrame:
    """The percentage changes and the summary, each with its `value` and any interval."""
    names = {"pct": "value", "pct_lower": "lower", "pct_upper": "upper"}
    totals = result.totals.filter(names).rename(columns=names).add_suffix("_pct", axis=0)
    return pd.concat([totals, result.summary.filter(names.values())])


def _measures(baseline: Baseline, reform: Experiment) -> pd.DataFrame:
    """The gain in the `reform`, and that in the same index of welfare at `FIXED_PRICES`."""
    cut = baseline.run(Change(set=NO_LAND_WEDGES | {"land_is_shared": 0.0}, hold=FIXED_PRICES))
    rows = {"cost_cut_pct": cut, "national_welfare_pct": reform}
    table = pd.DataFrame({k: _effects(x).loc["national_welfare_pct"] for k, x in rows.items()}).T
    return table.rename_axis("name")


def _notes(sources: Sources) -> tuple[str, ...]:
    return (MEAN_WEDGE if sources.truth is None else SIMULATED,)


def _baseline(sources: Sources, lab: Lab) -> Baseline:
    return lab.baseline(summary=distribution if sources.survey.economy.has_cities else None)


def _bundle(
    sources: Sources, name: str, main: Experiment, more: dict[str, float], **cases: Sweep
) -> Bundle:
    totals = main.totals["pct"].add_suffix("_pct").to_dict() | more
    totals |= main.summary["value"].to_dict()
    tables = {}
    if (compared := sources.beside_paper(name, totals)) is not None:
        tables["paper"] = "From simulated firms, beside the paper's results", compared
    return Bundle(main, cases, tables, totals, _notes(sources))


EXPERIMENTS = {
    "no-land-wedges": no_land_wedges,
    "land-and-migration": land_and_migration,
    "no-wedges": no_wedges,
    "cost-cut": cost_cut,
    "land-markets": land_markets,
    "paper": paper,
}
