"""From a line drawn on the map to who gains: `new-route`, for any model that reads costs."""

import math
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mpec.errors import InputError, suggestion
from mpec.experiments.results import Bundle
from mpec.files.map_settings import Geography, LayerSettings, ModeSettings
from mpec.files.run_file import Run, checked, load_run
from mpec.files.settings import Settings
from mpec.files.shipped import shipped_runs
from mpec.study.lab import Lab
from mpec.study.places import ENDS
from mpec.study.subject import Subject

COSTS = "costs"
# Costs that are computed again from the same maps agree far better than this share.
SAME_COST = 1e-7
# The sections of a run that its costs are measured from.
MAP_SECTIONS = ("simulation", "places", "world", "geography")


def named_experiments(subject: Subject) -> dict[str, Callable[[Lab], Any]]:
    """The experiments that a model defines, and `new-route` if it reads costs."""
    own = dict(subject.study.experiments)
    if subject.inputs.has_costs:
        own.setdefault("new-route", new_route)
    return own


def new_route(lab: Lab) -> Bundle:
    """Add a road or a railway, drawn as GeoJSON, to the map, and see who gains."""
    old, world = lab.result.subject.inputs.costs(), lab.result.run.settings.world
    wishes = {name: lab.inputs.option(name, None) for name in ("run", "mode", "cost")}
    route = str(lab.file("route").absolute())
    if lab.inputs.has(COSTS):
        changed = lab.inputs.table(COSTS, keys=ENDS, numbers="cost").set_index(ENDS)["cost"]
    else:
        changed = _changed_costs(lab, old, route, **wishes)
        lab.keep_table(COSTS, changed.reset_index())
    new = changed.unstack("origin").reindex_like(old).fillna(old)

    home = [place for place in old if not (world and place == world.id)]
    savings = (100 * _change(old, new)).loc[home, home]
    table = pd.DataFrame({"mean_pct": savings.sum() / (len(home) - 1), "best_pct": savings.min()})
    title = "The change in the cost of reaching other places"
    return Bundle(lab.at_costs(new), tables={"place_costs": (title, table.rename_axis("id"))})


def _change(old: pd.DataFrame, new: pd.DataFrame) -> pd.DataFrame:
    """The change as a share. A route that stays closed has not changed."""
    return (new / old - 1).mask(new == old, 0.0)


def _changed_costs(
    lab: Lab, old: pd.DataFrame, route: str, run: object, mode: object, cost: object
) -> pd.Series:
    from mpec.study.costs import measure_costs  # It loads the map libraries.

    mapped = _mapped_run(lab, run)
    maps = mapped.settings.geography
    assert maps is not None
    name = _mode_name(lab, maps, mode)
    entry = {"file": route, "cost": _cheapest(lab, maps.modes[name]) if cost is None else cost}
    layer = checked(LayerSettings, entry, lab.run.path)

    before = measure_costs(mapped, lab.cache, lab.pool)
    assert before.costs is not None and before.prices is not None
    apart = ~np.eye(len(old), dtype=bool)
    if not (_change(old, before.costs.reindex_like(old)).abs().to_numpy()[apart] < SAME_COST).all():
        raise InputError(
            f"The maps of {mapped.path} do not give the costs in {lab.result.folder}, so a change "
            "in them would not be the route's alone. Restore the maps, or estimate again."
        )
    # Prices that were fitted to the old map stay, or the route would move them too.
    modes = {
        key: maps.modes[key].model_copy(
            update={"variable_cost": price.variable, "fixed_cost": price.fixed}
        )
        for key, price in before.prices.items()
    }
    modes[name] = modes[name].model_copy(update={"layers": [*modes[name].layers, layer]})
    maps = maps.model_copy(update={"modes": modes, "mode_choice": None})
    drawn = replace(mapped, settings=mapped.settings.model_copy(update={"geography": maps}))
    after = measure_costs(drawn, lab.cache, lab.pool).costs
    assert after is not None
    new = after.reindex_like(old)
    changed = new.where(apart & (_change(old, new).abs() > SAME_COST)).unstack().dropna()
    if not (_change(old, new) < -SAME_COST).to_numpy()[apart].any():
        raise InputError(
            f"{route} makes no journey cheaper as a line of the mode '{name}' with a cost of "
            f"{layer.cost}. Check that it is in longitude and latitude, or lower options.cost."
        )
    return changed.rename("cost")


def _mapped_run(lab: Lab, named: object) -> Run:
    """A result folder keeps costs and not maps, so those are read from where they were."""
    record, run = lab.result.record, None
    path = record.get("run_file") or shipped_runs().get(record.get("run", ""))
    if named is not None:
        name = str(named)
        source = name if name in shipped_runs() else lab.run.locate(lab.run.given(name))
        run = load_run(source, data=lab.run.data)
    elif path and record["settings"].get("geography"):
        given = {key: entry for key in MAP_SECTIONS if (entry := record["settings"].get(key))}
        given["geography"] = _with_infinities(given["geography"])
        settings = checked(Settings, given, lab.result.folder / "result.json")
        run = Run(record["run"], Path(path), settings, lab.run.data)
    if run is None or run.settings.geography is None:
        raise InputError(
            f"A new route needs the maps behind {lab.result.folder}. Name the run file that has "
            "its [geography] with --set options.run=FILE."
        )
    return run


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


def _mode_name(lab: Lab, maps: Geography, given: object) -> str:
    if given is None and len(maps.modes) == 1:
        return next(iter(maps.modes))
    if (name := "road" if given is None else str(given)) not in maps.modes:
        raise InputError(
            f"{lab.run.path}: the maps have no mode '{name}'. Name one with options.mode. "
            f"{suggestion(name, maps.modes)}"
        )
    return name


def _cheapest(lab: Lab, mode: ModeSettings) -> float:
    """The cost of the mode's best kind of line."""
    from geography import PAPER_COSTS

    given = [each.cost for each in mode.layers] + [scan.legend for scan in mode.scans]
    costs = [x for each in given for x in (each.values() if isinstance(each, dict) else [each])]
    best = min((PAPER_COSTS.get(cost, cost) for cost in costs), default=math.inf)
    if best == math.inf:
        raise InputError(f"{lab.run.path}: the mode has no lines to match. Give options.cost.")
    return best
