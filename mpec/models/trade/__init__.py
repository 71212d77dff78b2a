"""Ricardian trade among regions and sectors, with input-output links and migration.

`data` turns a run's `input_output` and `labour` tables into balanced `accounts`. `calibration`
starts the `economy` of each year from a `closed_form`, and the `equations` make it a model. In
levels, its `moments` then calibrate the fundamentals jointly. `decomposition` splits the change
between years among the `forces`, and `findings` repeats some of that under other options.
"""

from functools import partial, update_wrapper

import pandas as pd

from mpec.models.trade.calibration import Calibration
from mpec.models.trade.economy import Economy, Markets, framed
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
    if inputs.to_estimate and targets and calibration.departs_from_data:
        inputs.notes.append(
            "The calibration fits the shares of trade. With average shares or balanced trade, "
            "that can take the regions' sizes far from the data's, which sectors.csv has too."
        )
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
    columns = {name: model.values(name) for name in ("sales", "spending", "price", "productivity")}
    columns |= {"sales_data": accounts.sales, "spending_data": accounts.spending}
    trade = {"model": model.flows().sum(axis=2), "data": accounts.flows.sum(axis=2)}
    tables = {
        "sectors": framed(columns, region=data.regions, sector=data.sectors),
        "trade": framed(trade, importer=data.regions, exporter=data.regions),
        "gravity": calibration.gravity_table(),
        "adjustments": data.adjustments.table(),
        "imbalances": data.imbalances(),
    }
    return {name: table for name, table in tables.items() if len(table)}
