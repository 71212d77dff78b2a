"""The shares and elasticities that do not change over time (Pei's section 5.1)."""

from collections.abc import Sequence
from typing import Any

import numpy as np

import mpec
from mpec.arrays import Floats
from mpec.errors import listing
from mpec.files.reading.cells import advice
from mpec.models.trade.economy import Economy
from mpec.models.trade.layout import ratio
from mpec.models.trade.tables.dataset import Dataset, Year
from mpec.models.trade.tables.grid import Grid

BY_SECTOR = {
    "trade_elasticity": 4.0,
    "capital_share": 0.0,
    "land_share": 0.0,
    "income_elasticity": 1.0,
}


def structure(data: Dataset, years: Sequence[Year], in_changes: bool) -> Economy:
    """An economy with the average shares of these years, and as yet no frictions."""
    inputs, accounts = data.inputs, [year.accounts for year in years]
    producing = sum(each.costs > 0 for each in accounts)[:, None, :]  # type: ignore[index]
    input_share = ratio(sum(each.input_shares for each in accounts), producing)
    value_added = 1 - input_share.sum(axis=1)
    given = _by_sector(inputs, data.sectors)
    capital, land = given.pop("capital_share"), given.pop("land_share")
    if not ((capital >= 0) & (land >= 0) & (capital + land < 1)).all():
        raise mpec.InputError(
            "capital_share and land_share are shares of value added. Neither may be negative, and "
            "together they must leave some to labour."
        )
    options: dict[str, Any] = {
        "housing_share": _within(inputs, "housing_share", 0.0, 0, 1),
        "substitution": _within(inputs, "substitution", 1.0, 0.01, 100),
    }
    if inputs.has("migration"):
        options["migration_elasticity"] = _within(inputs, "migration_elasticity", 1.5, 0.01, 100)
    if options["substitution"] == 1 and (given["income_elasticity"] != 1).any():
        raise mpec.InputError(
            "Income elasticities have no effect in Cobb-Douglas demand. Set options.substitution "
            "to a number other than 1."
        )
    return Economy(
        regions=data.regions,
        sectors=data.sectors,
        home=data.home,
        markets=years[0].labour.markets,
        in_changes=in_changes,
        labour_share=value_added * (1 - capital - land),
        capital_share=value_added * capital,
        land_share=value_added * land,
        input_share=input_share,
        final_share=np.mean([each.final_shares for each in accounts], axis=0),
        **given,
        **options,
    )


def _by_sector(inputs: mpec.Inputs, sectors: Sequence[str]) -> dict[str, Any]:
    """A column of the table `sectors`, or else an option for all of them."""
    table = Grid(inputs, "sectors", ["sector"]) if inputs.has("sectors") else None
    if table and not any(map(table.has, BY_SECTOR)):
        raise table.error(
            f"there is none of the columns {listing(BY_SECTOR)}. Rename a column, or "
            + advice('the like of columns = { trade_elasticity = "theta" }')
        )

    def read(name: str, default: float) -> Floats:
        if not (table and table.has(name)):
            if name == "trade_elasticity" and not inputs.has_option(name):
                note = f"No trade_elasticity is given, so it is {default:g} in every sector."
                inputs.note_once(note)
            return np.full(len(sectors), inputs.option(name, default))
        if inputs.has_option(name):
            raise table.error(f"{name} is a column, and it is an option too. Keep one")
        table.at_least(0, name, strictly=name.endswith("elasticity"))
        return table.array(name, None, {"sector": sectors})

    return {name: read(name, default) for name, default in BY_SECTOR.items()}


def _within(inputs: mpec.Inputs, name: str, default: float, low: float, high: float) -> float:
    if not low <= (value := inputs.option(name, default)) < high:
        raise mpec.InputError(
            f"options.{name} is {value:g}, but must be from {low:g} to below {high:g}."
        )
    return value
