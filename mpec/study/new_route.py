"""From a line drawn on the map to who gains: `new-route`, for any model that reads costs."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from mpec.errors import InputError, suggestion
from mpec.experiments.results import Bundle
from mpec.files.map_settings import Geography, LayerSettings, ModeSettings
from mpec.files.run_file import Run, checked, load_run
from mpec.files.shipped import shipped_runs
from mpec.study.lab import Lab
from mpec.study.places import ENDS
from mpec.study.stored_maps import is_former, measured_like, recorded_run, with_maps
from mpec.study.subject import Subject

COSTS = "costs"
# Costs that are computed again from the same maps agree far better than this share.
SAME_COST = 1e-7
# Mended engines may move an earlier version's costs by this share. More means other maps.
FORMER_COST = 0.05


def named_experiments(subject: Subject) -> dict[str, Callable[[Lab], Any]]:
    """The experiments that a model defines, and `new-route` if it reads costs."""
    own = dict(subject.study.experiments)
    if subject.inputs.has_costs:
        own.setdefault("new-route", new_route)
    return own


def new_route(lab: Lab) -> Bundle:
    """Add a road or a railway, drawn as GeoJSON, to the map, and see who gains."""
    old, world = lab.result.subject.inputs.costs(), lab.result.run.settings.world
    wishes = {name: lab.inputs.option(name, None) for name in ("run", "mode", "cost", "speed")}
    route = str(lab.file("route").absolute())
    if lab.inputs.has(COSTS):
        changed = lab.inputs.table(COSTS, keys=ENDS, numbers="cost").set_index(ENDS)["cost"]
    else:
        changed = _changed_costs(lab, old, route, **wishes)
        lab.keep_table(COSTS, changed.reset_index())
    new = changed.unstack("origin").reindex_like(old).fillna(old)

    home = [place for place in old if not (world and place == world.id)]
    savings = (100 * _change(old, new)).loc[home, home]
    # The table of a former folder has no columns for the way in, and its audit computes it again.
    ways = {"": savings} | ({} if is_former(lab.result.record) else {"inward_": savings.T})
    table = pd.DataFrame()
    for way, changes in ways.items():
        table[f"{way}mean_pct"] = changes.sum() / (len(home) - 1)
        table[f"{way}best_pct"] = changes.min()
    title = "The change in the cost of reaching other places"
    return Bundle(lab.at_costs(new), tables={"place_costs": (title, table.rename_axis("id"))})


def _change(old: pd.DataFrame, new: pd.DataFrame) -> pd.DataFrame:
    """The change as a share. A route that stays closed has not changed."""
    return (new / old - 1).mask(new == old, 0.0)


def _changed_costs(
    lab: Lab, old: pd.DataFrame, route: str, run: object, mode: object, **pace: object
) -> pd.Series:
    from mpec.study.costs import measure_costs  # It loads the map libraries.

    mapped = _mapped_run(lab, run)
    maps = mapped.settings.geography
    assert maps is not None
    name = _mode_name(lab, maps, mode)
    pace = {key: each for key, each in pace.items() if each is not None}
    pace = pace or {"cost": _cheapest(lab, maps.modes[name])}
    layer = checked(LayerSettings, {"file": route, **pace}, lab.run.path)
    if layer.is_timed and "minutes" not in maps.modes[name].units:
        raise InputError(
            f"{lab.run.path}: options.speed gives minutes, but the mode '{name}' has no speeds, so "
            "its costs may be in other units. Give options.cost, the cost of a kilometre."
        )

    before = measure_costs(mapped, lab.cache, lab.pool)
    assert before.costs is not None and before.prices is not None
    drift = _drift(lab, mapped, old, before.costs.reindex_like(old))
    # Prices that were fitted to the old map stay, or the route would move them too.
    modes = maps.modes | {
        key: maps.modes[key].model_copy(
            update={"variable_cost": price.variable, "fixed_cost": price.fixed}
        )
        for key, price in before.prices.items()
    }
    modes[name] = modes[name].model_copy(update={"layers": [*modes[name].layers, layer]})
    maps = maps.model_copy(update={"modes": modes, "mode_choice": None})
    after = measure_costs(with_maps(mapped, maps), lab.cache, lab.pool).costs
    assert after is not None
    new = after.reindex_like(old) / (1 + drift)
    changed = new.where(_change(old, new).abs() > SAME_COST).unstack().dropna()
    if not (_change(old, new) < -SAME_COST).any(axis=None):
        raise InputError(
            f"{route} makes no journey cheaper as a line of the mode '{name}' with a "
            f"{'speed' if layer.speed else 'cost'} of {layer.speed or layer.cost}. Check that it "
            "is in longitude and latitude, or lower options.cost, or raise options.speed."
        )
    return changed.rename("cost")


def _drift(lab: Lab, mapped: Run, stored: pd.DataFrame, measured: pd.DataFrame) -> pd.DataFrame:
    """By what share the maps now give other costs, which is kept out of the route's effect."""
    drift = _change(stored, measured)
    most = np.abs(drift.to_numpy()).max()
    if not most < (FORMER_COST if is_former(lab.result.record) else SAME_COST):
        raise InputError(
            f"The maps of {mapped.path} do not give the costs in {lab.result.folder}, so a change "
            "in them would not be the route's alone. Restore the maps, or estimate again."
        )
    if most >= SAME_COST:
        lab.inputs.note_once(
            f"An earlier version measured the baseline, and the maps now give costs up to "
            f"{100 * most:.2g}% from its. So they were measured with the route and without, and "
            "the baseline's costs change by that ratio."
        )
    return drift


def _mapped_run(lab: Lab, named: object) -> Run:
    """A result folder keeps costs and not maps, so those are read from where they were."""
    result = lab.result
    if named is None:
        run = recorded_run(result.record, result.folder, lab.run.data)
    else:
        name = str(named)
        source = name if name in shipped_runs() else lab.run.locate(lab.run.given(name))
        run = load_run(source, data=lab.run.data)
    if run is None or run.settings.geography is None:
        raise InputError(
            f"A new route needs the maps behind {result.folder}. Name the run file that has "
            "its [geography] with --set options.run=FILE."
        )
    return measured_like(run, result.record)


def _mode_name(lab: Lab, maps: Geography, given: object) -> str:
    plain = [name for name, mode in maps.modes.items() if not mode.combines]
    if given is None and len(plain) == 1:
        return plain[0]
    if (name := "road" if given is None else str(given)) not in plain:
        raise InputError(
            f"{lab.run.path}: the maps have no mode '{name}' with lines of its own. Name one with "
            f"options.mode. {suggestion(name, plain)}"
        )
    return name


def _cheapest(lab: Lab, mode: ModeSettings) -> float:
    """The cost of the mode's best kind of line."""
    from geography import PAPER_COSTS
    from mpec.study.maps import PACES

    if any(each.is_timed or each.cost_column for each in mode.layers):
        raise InputError(
            f"{lab.run.path}: the mode's lines have speeds, or costs of their own, so the route "
            "needs one too. Give options.speed in km/h, or options.cost."
        )
    given = [each.cost for each in mode.layers] + [scan.legend for scan in mode.scans]
    costs = [x for each in given for x in (each.values() if isinstance(each, dict) else [each])]
    best = min(({**PAPER_COSTS, **PACES}.get(cost, cost) for cost in costs), default=math.inf)
    if best == math.inf:
        raise InputError(f"{lab.run.path}: the mode has no lines to match. Give options.cost.")
    return best
