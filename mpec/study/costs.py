"""Each mode's variable and fixed cost: as the run gives them, or estimated from mode shares."""

import json
import logging
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from geography import ModeCost
from geography.cache import Entry
from geography.costs import MODE_ELASTICITY
from geography.maps.grid import geodesic_km
from mpec.errors import InputError, SolveError
from mpec.files import map_settings
from mpec.files.run_file import Run, open_table
from mpec.files.sections import READING_KEYS

if TYPE_CHECKING:
    from mpec.models.modes import ModeFit

log = logging.getLogger(__name__)

# Part of the cache's key. Change it with any change that changes an estimate.
METHOD = "mode choice 1"


class Pricing:
    """Reads its data at once, so that a bad table is refused before the maps are measured."""

    def __init__(self, run: Run, wanted: map_settings.Geography, places: pd.DataFrame) -> None:
        self.elasticity = wanted.mode_elasticity or MODE_ELASTICITY
        self._run, self._wanted, self._places = run, wanted, places
        self._observed = pd.DataFrame()
        if wanted.mode_choice and wanted.mode_choice.file:
            table = open_table(run, wanted.mode_choice, "id")
            columns = {mode: table.numbers(mode, may_be_empty=True) for mode in wanted.modes}
            ids = table.keys("id")
            table.require(table.text("id").isin(places.index), "id", "{} is not one of the places")
            self._observed = pd.DataFrame(columns).set_axis(ids)

    def prices(
        self, distances: dict[str, pd.DataFrame], cache: Path, refit: bool
    ) -> tuple[dict[str, ModeCost], "ModeFit | None"]:
        """The fit comes too if one was made: with `refit`, or when none was cached."""
        modes, choice = self._wanted.modes, self._wanted.mode_choice
        if choice is None:
            given = {k: ModeCost(m.variable_cost or 0, m.fixed_cost or 0) for k, m in modes.items()}
            return given, None
        tables = [*distances.values(), self._places, self._observed.reindex(self._places.index)]
        asked = choice.model_dump(exclude=READING_KEYS)  # What they read is among the tables.
        method = json.dumps([METHOD, list(modes), self.elasticity, asked])
        entry = Entry(cache, method, [table.to_numpy(float) for table in tables])
        if not refit and (stored := entry.load()) is not None:
            return {
                mode: ModeCost(*row) for mode, row in zip(modes, stored.tolist(), strict=True)
            }, None
        log.info("Estimating the modes' costs")
        try:
            with self._run.blamed():
                fit = self._fit(choice, distances)
        except SolveError as error:
            if error.result.status == "interrupted":
                raise KeyboardInterrupt from None
            raise InputError(
                f"{self._run.path}: no start of mode_choice reached an estimate (the last ended as "
                f"{error.result.status}). Check that the shares vary between places, that none of "
                "the modes is unused, and that there are more targets than costs."
            ) from None
        entry.store(np.array([[fit.costs[m].variable, fit.costs[m].fixed] for m in modes]))
        return fit.costs, fit

    def _fit(
        self, choice: map_settings.ModeChoice, distances: dict[str, pd.DataFrame]
    ) -> "ModeFit":
        from mpec.study import mode_fit  # It loads Pyomo and Ipopt.

        options = choice.model_dump(include={"starts", "seed", "lowest_fixed"}, exclude_none=True)
        options["elasticity"] = self.elasticity
        if choice.national_shares:
            points, ids = self._places.to_numpy(), self._places.index
            km = pd.DataFrame(geodesic_km(points, points), ids, ids)
            ranges = {each.km: (each.costs[0], each.costs[1]) for each in choice.cost_ranges}
            return mode_fit.fit_national(distances, km, choice.national_shares, ranges, **options)
        shares = self._observed
        if choice.value_per_tonne:
            shares = mode_fit.value_shares(shares, choice.value_per_tonne)
        return mode_fit.fit_place_shares(distances, shares, **options)
