"""New values for an experiment, from its own table or from another column of the baseline's."""

import numpy as np

import mpec
from mpec.arrays import Flags, Floats
from mpec.equilibrium.names import index_text
from mpec.models.trade.calibration import Calibration
from mpec.models.trade.economy import AXES, Economy
from mpec.models.trade.layout import where
from mpec.models.trade.tables.grid import Grid


def source(calibration: Calibration, lab: mpec.Lab, table: str) -> mpec.Inputs:
    return lab.inputs if lab.inputs.has(table) else calibration.data.inputs


def by_route(calibration: Calibration, lab: mpec.Lab, default: str, above: float) -> Floats:
    """The column that `options.column` names in the table `trade`. NaN where there is no row."""
    data, column = calibration.data, lab.inputs.option("column", default)
    table = Grid(source(calibration, lab, "trade"), "trade", ["importer", "exporter"], ["sector"])
    table.at_least(above, column, strictly=True)
    axes = {"importer": data.regions, "exporter": data.regions, "sector": data.sectors}
    return table.array(column, calibration.year, axes, needed=False, otherwise=np.nan)


def between_regions(economy: Economy) -> Flags:
    """The routes that are open, other than a region's own."""
    return (economy.trade_weight > 0) & ~np.eye(len(economy.regions), dtype=bool)[:, :, None]


def entries(economy: Economy, name: str, values: Floats, chosen: Flags) -> dict[str, float]:
    """Some of an array's cells, by the names that a `Change` takes."""
    chosen = np.broadcast_to(chosen, values.shape)
    keys = where(chosen, *economy.names(AXES[name]))
    return {
        f"{name}.{index_text(key)}": x for key, x in zip(keys, values[chosen].tolist(), strict=True)
    }


def require_change(chosen: Flags, what: str) -> None:
    if not chosen.any():
        raise mpec.InputError(
            f"The experiment changes no {what}. Name a column of new values with --set "
            "options.column=NAME, or give the experiment a table of its own."
        )
