"""The cities model as the subject of a run."""

import logging
from functools import partial, update_wrapper
from pathlib import Path
from typing import Any

import pandas as pd

from mpec.files.readback import read_numbers
from mpec.files.run_file import Run
from mpec.files.tables import csv_text
from mpec.jobs.inputs import read_economy
from mpec.jobs.likelihoods import read_likelihoods
from mpec.jobs.study import Study
from mpec.jobs.subjects.subject import PLACES, Counterfactual, StoredInputs, Subject
from mpec.models.cities import Economy, build, outcomes, parameters
from mpec.models.cities.counterfactual import counterfactual_model, measures, summary
from mpec.models.cities.figures import figures
from mpec.models.cities.outcomes import COLUMNS, load_outcomes
from workpool import Pool

log = logging.getLogger(__name__)


class Cities(Subject):
    """Its `places.csv` holds every unknown."""

    def __init__(
        self, run: Run, cache: str | Path | None, pool: Pool | None, to_estimate: bool = False
    ) -> None:
        self.run, self.economy = run, read_economy(run, cache, pool, to_estimate=to_estimate)
        log.info("Building the model of %d places", len(self.economy.places))
        with run.blamed():
            model = build(self.economy, run.settings.parameters)
        self._fitted = read_likelihoods(run, self.economy)
        self.study = Study(
            model,
            likelihood=self._fitted.likelihoods,
            experiments=_experiments(self.economy),
            figures=figures,
        )
        self.notes = self._fitted.notes

    def tables(self) -> dict[str, pd.DataFrame]:
        return {PLACES: outcomes(self.model, self.economy)}

    def load(self, folder: Path) -> None:
        places = read_numbers(folder / PLACES, ["id"], COLUMNS)
        load_outcomes(self.model, self.economy, places.reindex(self.economy.places))

    def counterfactual(self) -> Counterfactual:
        model = counterfactual_model(self.model, self.economy)
        return Counterfactual(model, partial(measures, self.economy), summary)

    def check_parameters(self) -> None:
        super().check_parameters()
        parameters.check(self.model.parameter_values())

    def stored_inputs(self) -> StoredInputs:
        """With tables in place of the maps and the simulation."""
        economy = self.economy
        entries = self.run.settings.model_dump(
            include={"model", "world"}, exclude_unset=True, exclude_none=True
        )
        entries["places"] = {"file": "places.csv", "numeraire": economy.unit_wage_place}
        entries["costs"] = {"file": "costs.csv"}
        places = pd.DataFrame({"population": economy.population}).rename_axis("id")
        if economy.entrepreneur_share is not None:
            places["entrepreneur_share"] = economy.entrepreneur_share
        pairs = pd.MultiIndex.from_product([economy.places] * 2, names=["origin", "destination"])
        costs = pd.DataFrame({"cost": economy.cost_between().T.ravel()}, pairs)
        files = {
            "places.csv": csv_text(places.reset_index()),
            "costs.csv": csv_text(costs.reset_index()),
        }
        return StoredInputs(entries | self._fitted.entries, {**files, **self._fitted.files})


def _experiments(economy: Economy) -> dict[str, Any]:
    # They take a Lab, which in turn builds subjects.
    from mpec.jobs.experiments.new_route import new_route
    from mpec.models.cities.experiments import EXPERIMENTS

    named = EXPERIMENTS | {"new-route": new_route}
    return {name: update_wrapper(partial(each, economy), each) for name, each in named.items()}
