"""The maps behind a result folder, which keeps only their costs, and how they were measured.

An experiment that measures maps must do so as its baseline did, or it would report the change of
method as an effect. So a folder from before `maps_revision` gets the defaults of its own time.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from mpec.files.map_settings import Geography
from mpec.files.results import read_record
from mpec.files.run_file import Run, checked
from mpec.files.settings import Settings
from mpec.files.shipped import shipped_runs

# Raise it when the same run file comes to give other distances, and say here what it gave before.
REVISION = 2
FORMER_MAPS, FORMER_MODE = {"join_km": 0.5}, {"snap_cost": 0}
FORMER_LAYER = dict.fromkeys(["oneway", "bridge", "tunnel", "level"], False)
# The sections of a run that its costs are measured from.
MAP_SECTIONS = ("simulation", "places", "world", "geography")

Record = Mapping[str, Any]


def maps_entries(run: Run) -> dict[str, Any]:
    """What result.json says of a run's maps. A run that was taken from a folder has its maps."""
    is_own = run.settings.geography and shipped_runs().get(run.name) != run.path
    entries = {"run_file": str(run.path.absolute()) if is_own else None, "maps_revision": REVISION}
    if run.earlier is None or run.settings.geography:
        return entries
    first = _first(read_record(run.earlier))
    kept = {key: first.get(key) for key in ("run", *entries)} | {"settings": _sections(first)}
    return entries | {"maps_from": kept}


def is_former(record: Record) -> bool:
    """Whether any maps behind a result's `record` were measured with the former defaults."""
    return not _first(record).get("maps_revision")


def recorded_run(record: Record, folder: Path, data: Path | None) -> Run | None:
    """The run whose maps gave the costs in a `folder`, with its paths as they were then."""
    first = _first(record)
    path, given = (
        first.get("run_file") or shipped_runs().get(first.get("run", "")),
        _sections(first),
    )
    if not (path and "geography" in given):
        return None
    given["geography"] = _with_infinities(given["geography"])
    return Run(first["run"], Path(path), checked(Settings, given, folder / "result.json"), data)


def measured_like(run: Run, record: Record) -> Run:
    """The `run`, with the defaults by which the costs of a result's `record` were measured."""
    maps = run.settings.geography
    if maps is None or not is_former(record):
        return run
    modes = {}
    for name, mode in maps.modes.items():
        engine = mode.engine or maps.engine
        layers = [_with_defaults(layer, FORMER_LAYER) for layer in mode.layers]
        former = {"engine": "raster" if engine == "auto" else engine, "layers": layers}
        modes[name] = _with_defaults(mode, FORMER_MODE).model_copy(update=former)
    maps = _with_defaults(maps, FORMER_MAPS)
    return with_maps(run, maps.model_copy(update={"modes": modes}))


def with_maps(run: Run, maps: Geography) -> Run:
    """The `run` with other `maps`."""
    return replace(run, settings=run.settings.model_copy(update={"geography": maps}))


def _first(record: Record) -> Record:
    return record.get("maps_from") or record


def _sections(record: Record) -> dict[str, Any]:
    return {key: entry for key in MAP_SECTIONS if (entry := record.get("settings", {}).get(key))}


def _with_defaults(section: Any, defaults: Mapping[str, Any]) -> Any:
    unset = {key: x for key, x in defaults.items() if key not in section.model_fields_set}
    return section.model_copy(update=unset)


def _with_infinities(entry: Any, is_cost: bool = False) -> Any:
    """The entry of result.json with its infinite costs, which JSON holds as null."""
    if isinstance(entry, dict):
        return {
            key: _with_infinities(item, is_cost or key in ("cost", "off_network", "legend"))
            for key, item in entry.items()
        }
    if isinstance(entry, list):
        return [_with_infinities(item) for item in entry]
    return math.inf if entry is None and is_cost else entry
