"""`mpec costs`: write a run's distances and costs, with any routes, surfaces and pictures."""

import io
import logging
import re
import warnings
from collections.abc import Mapping
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

import geography
from geography.maps.grid import site_number
from geography.years import Lazy
from mpec.audit.findings import Finding
from mpec.errors import counted, listing
from mpec.files import map_settings
from mpec.files.folders import COSTS, Content, check_target
from mpec.files.pairs import pair_files
from mpec.files.results import write_result
from mpec.files.run_file import Run
from mpec.files.tables import csv_text
from mpec.study.costs import CostResult, open_maps
from mpec.study.maps import read_surveys, sea_legs
from workpool import Pool

log = logging.getLogger(__name__)

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def compute_costs(
    run: Run,
    out: str | Path | None = None,
    *,
    cache: str | Path | None = None,
    pool: Pool | None = None,
) -> CostResult:
    """Compute a run's distances and costs, and return them as a `CostResult`.

    Args:
        run: One with a `[geography]`.
        out: A folder to write them in.
        cache: By default the variable MPEC_CACHE, and then the user's cache folder.
        pool: Where the distances are measured; by default, in a process on each core.
    """
    if out is None:
        with open_maps(run) as maps:
            return maps.measure(cache, pool, every_year=True)
    check_target(Path(out))
    with open_maps(run) as maps:
        exports = Exports(maps.wanted.outputs, maps.sites)
        result = maps.measure(cache, pool, refit=True, every_year=True, on_survey=exports.add_mode)
        exports.add_pairs(result.distances.matrices, result.costs)
    files = {**_tables(result, maps.wanted.outputs.format), **exports.files}
    write_result(Path(out), COSTS, _record(run, result), files)
    return result


def check_maps(run: Run) -> list[Finding]:
    """What reading and drawing a run's maps shows, without measuring them."""
    with open_maps(run) as maps:
        if run.settings.model:
            maps.require_one_year()
        wanted, sites = maps.wanted, maps.sites
        drawn = f"{counted(len(wanted.measured), 'mode')} around {counted(len(sites), 'place')}"
        findings = [Finding("maps", True, f"They were drawn, for {drawn}, but not measured.")]
        Exports(wanted.outputs, sites)
        if wanted.ports:
            sea_legs(maps.run, wanted.ports, sites, Path(), measure=False)
        surveys = read_surveys(maps.run, wanted, sites, None, None, **maps.ends)
        while surveys:  # One at a time, so that each mode's raster is freed.
            survey = surveys.pop(0)
            if len(far := survey.snapped_km.index[np.isinf(survey.snapped_km)]):
                cause = f"no passable ground is within snap_km of {listing(far)}"
                findings.append(Finding("maps", None, f"By {survey.name}, {cause}."))
            if isinstance(survey, geography.CombinedSurvey):
                findings += [Finding("maps", None, f"{each}.") for each in survey.warnings]
    return findings


def _tables(result: CostResult, form: str) -> dict[str, Content]:
    """With years, each has a column for the year. Matrices are read only as they are written."""
    results: Mapping[tuple[int, ...], CostResult] = {(): result}
    if dated := ["year"] if result.years else []:
        results = Lazy(zip(result.years), lambda key: result.years[key[0]])
    keys: list[Any] = [(mode, *key) for mode in result.distances.matrices for key in results]
    by_mode = Lazy(keys, lambda key: results[key[1:]].distances.matrices[key[0]])
    files = pair_files("distances", "distance", by_mode, ["mode", *dated], form, within=False)
    if result.costs is not None:
        costs = Lazy(results, lambda key: results[key].costs)
        files |= pair_files("costs", "cost", costs, dated, form)
    by_place = {"mode_shares": "shares", "ports": "ports", "market_access": "market_access"}
    for name, field in by_place.items():
        if (table := getattr(result, field)) is None:
            continue
        if dated and field == "market_access":
            table = result.market_access_by_year
        elif dated:
            table = pd.concat({year: getattr(each, field) for year, each in result.years.items()})
        files[f"{name}.csv"] = csv_text(table.rename_axis([*dated, "id"]).reset_index())
    if len(years := result.years) > 1:
        series = {
            (mode,): Lazy(years, partial(lambda mode, year: by_mode[mode, year], mode))
            for mode in result.distances.matrices
        }
        files |= _changes("distance", series, ["mode"], form)
        if result.costs is not None:
            files |= _changes("cost", {(): Lazy(years, lambda year: years[year].costs)}, [], form)
    return files


def _changes(
    what: str, series: Mapping[Any, Mapping[int, pd.DataFrame]], labels: list[str], form: str
) -> dict[str, Content]:
    """The changes by pair and by place in each `series` of matrices, which `labels` tell apart."""
    by_pair = {key: geography.pair_changes(matrices) for key, matrices in series.items()}
    keys: list[Any] = [(*key, *span) for key, spans in by_pair.items() for span in spans]
    changes = Lazy(keys, lambda key: by_pair[key[:-2]][key[-2:]])
    columns = [*labels, "from_year", "year"]
    files = pair_files(f"{what}_changes", "log_change", changes, columns, form, within=False)
    by_place = pd.concat(
        geography.place_changes(matrices)
        .reset_index()
        .assign(**dict(zip(labels, key, strict=True)))
        for key, matrices in series.items()
    )
    files[f"{what}_changes_by_place.csv"] = csv_text(by_place.set_index(columns).reset_index())
    return files


def _record(run: Run, result: CostResult) -> dict[str, Any]:
    found, fit = result.distances, result.mode_fit
    return {
        "run": run.name,
        **({} if result.year is None else {"year": result.year}),
        **({"unserved": found.unserved} if found.unserved else {}),
        "engines": found.engines,
        "asymmetry": found.asymmetry,
        "snapped_km": found.snapped_km,
        "components": {mode: found.components(mode) for mode in found.matrices},
        "bias": {mode: asdict(bias) for mode, bias in found.bias.items()},
        "prices": result.prices and {mode: asdict(price) for mode, price in result.prices.items()},
        "mode_fit": fit
        and {
            "moments": fit.moments.to_dict("index"),
            "optima": fit.optima.to_dict("records"),
            "failed": fit.failed,
            "binding": fit.binding,
        },
        "settings": run.settings.model_dump(exclude_unset=True, by_alias=True),
    }


class Exports:
    """Routes, cost surfaces and pictures, as `files`. The places asked for are checked at once."""

    def __init__(self, wanted: map_settings.Outputs, places: pd.DataFrame) -> None:
        self.files: dict[str, str | bytes] = {}
        self._wanted, self._places = wanted, places
        self._lines: dict[str, list[pd.DataFrame]] = {}
        for place in [*wanted.surfaces, *(place for pair in wanted.routes for place in pair)]:
            site_number(places, place)

    def add_mode(self, survey: geography.Survey | geography.CombinedSurvey) -> None:
        wanted = self._wanted
        if pairs := [(a, b) for a, b in wanted.routes]:
            self._add_lines("routes", geography.routes(survey, pairs))
        if isinstance(survey, geography.CombinedSurvey):
            if pairs:
                self._add_lines("stretches", geography.stretches(survey, pairs))
            if wanted.pictures or wanted.surfaces:
                log.warning("%s combines modes, so it has no surfaces and no map", survey.name)
            return
        if wanted.pictures:
            from geography import pictures  # Matplotlib is slow to load.

            self._add(f"network-{survey.name}", "png", _png(pictures.draw_network(survey)))
        for place in wanted.surfaces:
            log.info("Marching from %s by %s", place, survey.name)
            surface = geography.cost_surface(survey, place)
            self._add(f"surface-{survey.name}-{place}", "tif", surface.geotiff())
            if wanted.pictures:
                picture = _png(pictures.draw_isochrones(surface, self._places))
                self._add(f"isochrones-{survey.name}-{place}", "png", picture)

    def add_pairs(self, distances: Mapping[str, pd.DataFrame], costs: pd.DataFrame | None) -> None:
        if self._wanted.pictures:
            from geography import pictures

            panels = {f"Distance by {mode}": matrix for mode, matrix in distances.items()}
            panels |= {} if costs is None else {"Geographic cost": costs}
            picture = _png(pictures.draw_against_distance(panels, self._places))
            self._add("cost-against-distance", "png", picture)

    def _add_lines(self, stem: str, lines: pd.DataFrame) -> None:
        self._lines.setdefault(stem, []).append(lines)
        table = pd.concat(self._lines[stem], ignore_index=True).replace(np.inf, np.nan)
        self.files[f"{stem}.geojson"] = table.to_json(drop_id=True, ensure_ascii=False)

    def _add(self, stem: str, extension: str, content: bytes) -> None:
        stem = re.sub(r"[^\w-]", "_", stem)[:80]
        # Two ids can share a safe name, and some file systems ignore letter case.
        while f"{stem}.{extension}".casefold() in map(str.casefold, self.files):
            stem += "_"
        self.files[f"{stem}.{extension}"] = content


def _png(figure: "Figure") -> bytes:
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # A box stands in for the letter.
        figure.savefig(buffer, format="png", dpi=150)
    return buffer.getvalue()
