"""Ricardian trade among regions and sectors, with input-output links and migration.

`data` turns a run's `input_output` and `labour` tables into balanced `accounts`. `calibration`
starts the `economy` of each year from a `closed_form`, and the `equations` make it a model. In
levels, its `moments` then calibrate the fundamentals jointly. `decomposition` splits the change
between years among the `forces`, and `findings` repeats some of that under other options.
"""

from functools import partial, update_wrapper

import pandas as pd

from mpec.models.trade.calibration import Calibration
from mpec.models.trade.economy import Economy, Markets
from mpec.models.trade.equations import TradeModel
from mpec.models.trade.experiments import EXPERIMENTS
from mpec.models.trade.figures import figures
from mpec.study.inputs import Inputs
from mpec.study.study import Study

__all__ = ["Economy", "Markets", "TradeModel", "build"]


def build(inputs: Inputs) -> Study:
    """The study of the run whose tables and options are `inputs`, calibrated to its last year."""
    calibration = Calibration(inputs)
    model, targets = calibration.model(calibration.year)
    return Study(
        model,
        targets=targets,
        places=model.places(),
        functions=model.totals(),
        experiments={
            name: update_wrapper(partial(experiment, calibration, model), experiment)
            for name, experiment in EXPERIMENTS.items()
        },
        tables=partial(_tables, calibration, model),
        figures=figures,
    )


def _tables(calibration: Calibration, model: TradeModel) -> dict[str, pd.DataFrame]:
    data = calibration.data
    accounts = data.years[calibration.year].accounts
    cells = pd.MultiIndex.from_product([data.regions, data.sectors], names=["region", "sector"])
    pairs = pd.MultiIndex.from_product(2 * [data.regions], names=["importer", "exporter"])
    columns = {name: model.values(name) for name in ("sales", "spending", "price", "productivity")}
    columns |= {"sales_data": accounts.sales, "spending_data": accounts.spending}
    trade = {"model": model.flows(), "data": accounts.flows}
    tables = {
        "sectors": pd.DataFrame({name: x.ravel() for name, x in columns.items()}, cells),
        "trade": pd.DataFrame({name: x.sum(axis=2).ravel() for name, x in trade.items()}, pairs),
        "gravity": calibration.gravity_table(),
        "adjustments": data.adjustments.table(),
        "imbalances": data.imbalances(),
    }
    return {name: table for name, table in tables.items() if len(table)}
