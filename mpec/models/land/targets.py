"""A sector's moments in the data: thirteen of its wedges, and the paper's thirteen of sorting."""

from functools import partial

import numpy as np
import pandas as pd

import mpec
from mpec.arrays import Floats, Indices
from mpec.models.land.firm_sizes import SizeBins
from mpec.models.land.survey import WEDGES, Survey

COUNT = "count"
# A log wedge that varies by less than this, given those before it, is rounding.
LEAST_SPREAD = 1e-6


def size_bins(survey: Survey) -> dict[str, SizeBins]:
    logs = np.log(survey.firms["value_added"]).groupby(survey.firms["sector"])
    return {sector: SizeBins.at_percentiles_of(own.to_numpy()) for sector, own in logs}


def samples(survey: Survey, bins: dict[str, SizeBins], draws: int) -> list[mpec.Sample]:
    """One for each sector, whose firms are redrawn `draws` times for the moments' covariance."""
    found = []
    for sector, firms in survey.firms.groupby("sector", sort=False):
        logs = np.log(firms[["value_added", "size", *WEDGES]])
        if np.linalg.eigvalsh(logs[WEDGES].cov())[0] < LEAST_SPREAD**2:
            raise mpec.InputError(
                f"In the sector {sector}, the wedges do not vary, or one follows from the others. "
                "Check that no column of the table firms was imputed from another."
            )
        table = logs.assign(quartile=firms["quartile"], **{COUNT: 1})
        moments = partial(_moments, sector, bins[sector], survey.economy.has_cities)
        found.append(mpec.Sample(table, moments, counts=COUNT, draws=draws))
    return found


def moment_name(name: str, sector: str, number: int | None = None) -> str:
    return f"{name}.{sector}" if number is None else f"{name}.{sector},{number}"


def _moments(
    sector: str, bins: SizeBins, has_cities: bool, table: pd.DataFrame
) -> dict[str, float]:
    rows = np.repeat(table.to_numpy(), table[COUNT], axis=0)
    logs = dict(zip(table.columns, rows.T, strict=True))
    single, binned = _of_wedges(logs), {"firm_share": bins.shares(logs["value_added"])}
    if has_cities:
        binned |= _by_quartile(np.exp(logs["value_added"]), logs["quartile"].astype(int) - 1)
    else:
        del single["land_with_size"]
    return {moment_name(name, sector): value for name, value in single.items()} | {
        moment_name(name, sector, number): value
        for name, values in binned.items()
        for number, value in enumerate(values, 1)
    }


def _of_wedges(logs: dict[str, Floats]) -> dict[str, float]:
    capital, output, land = logs["capital_wedge"], logs["output_wedge"], logs["land_wedge"]
    terms = np.column_stack([np.ones_like(land), capital, output])
    slopes = np.linalg.lstsq(terms, np.column_stack([land, logs["value_added"]]))[0]
    rest = land - terms @ slopes[:, 0]
    return {
        "capital_mean": capital.mean(),
        "capital_spread": capital.std(ddof=1),
        "output_mean": output.mean(),
        "output_spread": output.std(ddof=1),
        "wedge_correlation": np.corrcoef(capital, output)[0, 1],
        "land_mean": land.mean(),
        "land_spread": rest.std(ddof=3),
        "land_on_capital": slopes[1, 0],
        "land_on_output": slopes[2, 0],
        # Covariances near zero would count as far misses when the search opens.
        "land_with_size": np.exp(np.mean(rest * logs["size"])),
        "land_with_value_added": np.exp(np.mean(rest * logs["value_added"])),
        "value_added_on_capital": slopes[1, 1],
        "value_added_on_output": slopes[2, 1],
    }


def _by_quartile(value_added: Floats, quartile: Indices) -> dict[str, Floats]:
    totals, counts = np.bincount(quartile, value_added), np.bincount(quartile)
    return {
        "mean_value_added": totals / counts / value_added.mean(),
        "value_added_share": totals / totals.sum(),
    }
