"""From a run's maps to its costs.

Each mode of transport has a distance between every two places, and a price: a variable and a fixed
cost, which the run gives or which are fitted to the modes' shares. Traders' choice among the modes
then gives one cost T for each pair. This module loads the map libraries.
"""

import json
import logging
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from itertools import starmap
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

import geography
from geography import ModeCost
from geography.cache import CacheEntry
from geography.costs import MODE_ELASTICITY
from geography.engines import using
from geography.maps.grid import geodesic_km
from geography.years import Lazy, Spool
from mpec.errors import InputError, SolveError
from mpec.files import map_settings
from mpec.files.run_file import Run, open_table
from mpec.files.sections import READING_KEYS
from mpec.files.sources import cache_folder
from mpec.study.ends import read_ends
from mpec.study.maps import read_surveys, sea_legs
from mpec.study.places import with_simulated_files
from workpool import Pool

if TYPE_CHECKING:
    from mpec.study.mode_fit import ModeFit

log = logging.getLogger(__name__)

# Part of the cache's key. Change it with any change that changes an estimate.
FIT_METHOD = "mode choice 1"


@dataclass(frozen=True)
class CostResult:
    """What a run's maps give. Those that need the modes' prices are None without them.

    Attributes:
        distances: Between every two places, by each mode.
        costs: T, as [destination, origin].
        prices: Each mode's variable and fixed cost.
        shares: Each mode's share of each place's trade.
        mode_fit: How the prices were estimated, unless they were given or cached.
        ports: By place, its own `sea_km` if it is coastal, the `port` that it exports through,
            and its `import_port`.
        market_access: By place, if the run asks for it.
        year: That of all the above: the run's `year`, or else the last of its `years`.
        years: The result for each of the run's `years`, which is read from disk when it is used.
        market_access_by_year: By year and place, with its changes.
    """

    distances: geography.Distances = field(repr=False)
    costs: pd.DataFrame | None = field(default=None, repr=False)
    prices: dict[str, geography.ModeCost] | None = None
    shares: pd.DataFrame | None = field(default=None, repr=False)
    mode_fit: "ModeFit | None" = field(default=None, repr=False)
    ports: pd.DataFrame | None = field(default=None, repr=False)
    market_access: pd.Series | None = field(default=None, repr=False)
    year: int | None = None
    years: Mapping[int, "CostResult"] = field(default_factory=dict, repr=False)
    market_access_by_year: pd.DataFrame | None = field(default=None, repr=False)


def measure_costs(run: Run, cache: str | Path | None, pool: Pool | None) -> CostResult:
    """The distances and costs that a run's maps give a model, which are those of one year."""
    with open_maps(run) as maps:
        maps.require_one_year()
        return maps.measure(cache, pool)


@contextmanager
def open_maps(run: Run) -> Iterator["RunMaps"]:
    """The run's maps. An error in them, within the block, names the run file."""
    wanted = run.settings.geography
    if wanted is None:
        raise InputError(f"{run.path} has no [geography], so there are no maps to measure. Add it.")
    with with_simulated_files(run) as ready:
        try:
            yield RunMaps(ready, wanted)
        except geography.MapError as error:
            raise InputError(f"{run.path}: {error}") from None


class RunMaps:
    """A run's `[geography]`. Its tables are read at once, as the maps can take minutes."""

    def __init__(self, run: Run, wanted: map_settings.Geography) -> None:
        ends = read_ends(run, with_people=bool(wanted.outputs.market_access))
        self.run, self.wanted, self.sites, self.ends = run, wanted, ends.sites, ends.chosen
        self._elasticity = wanted.mode_elasticity or MODE_ELASTICITY
        self._people = ends.people
        self._observed = pd.DataFrame()
        if wanted.mode_choice and wanted.mode_choice.file:
            table = open_table(run, wanted.mode_choice, "id")
            columns = {mode: table.numbers(mode, may_be_empty=True) for mode in wanted.measured}
            ids = table.keys("id")
            is_known = table.text("id").isin(self.sites.index)
            table.require(is_known, "id", "{} is not one of the places")
            self._observed = pd.DataFrame(columns).set_axis(ids)

    def require_one_year(self) -> None:
        """Refuse maps that do not say which year's costs a model is to use."""
        if self.wanted.year is None and len(self.wanted.years) > 1:
            raise InputError(
                f"{self.run.path}: the model has one matrix of costs, but [geography] has several "
                f"years. Add the like of year = {self.wanted.main_year} to choose one."
            )

    def measure(
        self,
        cache: str | Path | None,
        pool: Pool | None,
        *,
        refit: bool = False,
        every_year: bool = False,
        on_survey: Callable[[Any], None] = lambda survey: None,
    ) -> CostResult:
        """The distances and costs in the run's main year, and with `every_year` in its `years`.

        `refit` fits the prices again although the cache has them.
        """
        run, wanted, cache = self.run, self.wanted, cache_folder(cache)
        found, year = geography.Distances({}, {}, {}, {}), wanted.main_year
        by_year: Mapping[int, geography.Distances] = {}
        with using(pool) as pool:
            surveys = read_surveys(run, wanted, self.sites, cache, pool, **self.ends)
            legs = sea_legs(run, wanted.ports, self.sites, cache) if wanted.ports else None
            if every_year and wanted.years:
                by_year = geography.DistancesByYear(surveys, wanted.years)
            while surveys:  # One at a time, so that each mode's raster is freed.
                if year not in by_year:
                    found |= geography.Distances.of(surveys[0])
                on_survey(surveys.pop(0))
        found = by_year.get(year, found)  # type: ignore[arg-type]
        prices, fit = self._prices(found.matrices, cache, refit) if wanted.priced else (None, None)
        if wanted.outputs.market_access and not prices:
            log.info("The mode has no price, so market access discounts by its distances")
        result = replace(self._result(found, year, prices, legs), mode_fit=fit)
        if not by_year:
            return result

        spool, none = Spool(), geography.Distances({}, {}, {}, {})
        kept = {
            each: spool.keep(replace(self._result(distances, each, prices, legs), distances=none))
            for each, distances in by_year.items()
        }
        years, access = Lazy(kept, lambda k: replace(kept[k](), distances=by_year[k])), None
        if elasticity := wanted.outputs.market_access:
            costs = Lazy(years, lambda each: _at_home(years[each]))
            access = geography.market_access_by_year(costs, self._people, elasticity)
        return replace(result, years=years, market_access_by_year=access)

    def _result(
        self,
        found: geography.Distances,
        year: int | None,
        prices: dict[str, ModeCost] | None,
        legs: pd.Series | None,
    ) -> CostResult:
        """All that follows from one year's distances."""
        wanted, world = self.wanted, self.run.settings.world
        costs = shares = ports = None
        if prices:
            costs = geography.mode_choice_costs(found.matrices, prices, self._elasticity)
            shares = geography.mode_shares(found.matrices, prices, self._elasticity)
        if prices and wanted.ports and world and legs is not None:
            by_sea = list(legs.index), prices[wanted.ports.mode], legs, self._elasticity
            used = geography.ports_used(costs, *by_sea)
            columns = {"sea_km": legs, "port": used["exports"], "import_port": used["imports"]}
            ports = pd.DataFrame(columns, self.sites.index)
            costs = geography.link_world(costs, world.id, *by_sea)
        result = CostResult(found, costs, prices, shares, ports=ports, year=year)
        if not wanted.outputs.market_access:
            return result
        people = self._people[year] if isinstance(self._people, pd.DataFrame) else self._people
        access = geography.market_access(_at_home(result), people, wanted.outputs.market_access)
        return replace(result, market_access=access)

    def _prices(
        self, distances: dict[str, pd.DataFrame], cache: Path, refit: bool
    ) -> tuple[dict[str, ModeCost], "ModeFit | None"]:
        """The fit comes too if one was made: with `refit`, or when none was cached."""
        modes, choice = self.wanted.measured, self.wanted.mode_choice
        if choice is None:
            given = {k: ModeCost(m.variable_cost or 0, m.fixed_cost or 0) for k, m in modes.items()}
            return given, None
        tables = [*distances.values(), self.sites, self._observed.reindex(self.sites.index)]
        asked = choice.model_dump(exclude=READING_KEYS)  # What they read is among the tables.
        method = json.dumps([FIT_METHOD, list(modes), self._elasticity, asked])
        entry = CacheEntry(cache, method, [table.to_numpy(float) for table in tables])
        if not refit and (stored := entry.load()) is not None:
            return dict(zip(modes, starmap(ModeCost, stored.tolist()), strict=True)), None
        log.info("Estimating the modes' costs")
        try:
            with self.run.blamed():
                fit = self._fit(choice, distances)
        except SolveError as error:
            if error.result.status == "interrupted":
                raise KeyboardInterrupt from None
            raise InputError(
                f"{self.run.path}: no start of mode_choice reached an estimate (the first ended as "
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
        options["elasticity"] = self._elasticity
        if choice.national_shares:
            points, ids = self.sites.to_numpy(), self.sites.index
            km = pd.DataFrame(geodesic_km(points, points), ids, ids)
            ranges = {each.km: (each.costs[0], each.costs[1]) for each in choice.cost_ranges}
            return mode_fit.fit_national(distances, km, choice.national_shares, ranges, **options)
        shares = self._observed
        if choice.value_per_tonne:
            shares = mode_fit.value_shares(shares, choice.value_per_tonne)
        return mode_fit.fit_place_shares(distances, shares, **options)


def _at_home(result: CostResult) -> pd.DataFrame:
    """The costs without the rest of the world or, if it has no price, the one mode's distances."""
    distances = next(iter(result.distances.matrices.values()))
    return distances if result.costs is None else result.costs.reindex_like(distances)
