"""The forces of the accounting, and the shocks that the calibration gives them.

A force is a set of an economy's givens, such as the costs of internal trade (Pei's Tables 10 and
11). Its shock is the mean change in those givens between two years (Tables 6 to 8).
"""

from collections.abc import Callable, Mapping, Sequence
from itertools import product
from typing import TypeAlias

import numpy as np

from mpec.arrays import Flags, Floats
from mpec.errors import InputError, listing
from mpec.models.trade.data import Year
from mpec.models.trade.economy import AXES, Economy, ratio
from mpec.models.trade.equations import WEIGHTS

# Flags on the cells of each given, by its name.
Force: TypeAlias = dict[str, Flags]
ALL, SHOCK, EVERYWHERE = "(all)", "shock_pct", np.array(True)
DEFICIT_GIVENS = ("deficit", "deficit_ratio", "workers_saving", "owners_saving")
# What weighs each cell of a given in its mean change.
AMOUNTS: dict[str, Callable[[Year], Floats]] = {
    "productivity": lambda year: year.accounts.value_added,
    "trade_cost": lambda year: year.accounts.flows,
    "mobility_cost": lambda year: year.labour.people,
}


def main_forces(economy: Economy) -> dict[str, Force]:
    """Table 10's rows, the forces that its model lacks, and the last panel of Table 11."""
    home, workers = economy.at_home, economy.at_home[economy.markets.region]
    own, moving, supply = (
        {"productivity": home[:, None]},
        _moves(EVERYWHERE),
        {"registered": workers},
    )
    internal, external = _routes(np.outer(home, home)), _routes(home[:, None] != home)
    abroad = {
        "foreign productivity": {"productivity": ~home[:, None]},
        "foreign trade costs": _routes(np.outer(~home, ~home)),
        "foreign labour": {"registered": ~workers},
    }
    productivity, costs = {"productivity": EVERYWHERE}, _routes(EVERYWHERE)
    forces = {
        "productivity": own,
        "labour": _union(moving, supply),
        "mobility costs": moving,
        "labour supply": supply,
        "trade costs": _union(internal, external),
        "internal trade costs": internal,
        "international trade costs": external,
        "export costs": _routes(np.outer(~home, home)),
        "import costs": _routes(np.outer(home, ~home)),
        "foreign forces": _union(*abroad.values()),
        **abroad,
        "tariffs": {"tariff": EVERYWHERE},
        "capital and land": dict.fromkeys(("capital", "land"), EVERYWHERE),
        "deficits": dict.fromkeys(DEFICIT_GIVENS, EVERYWHERE),
        "productivity and trade costs": _union(own, internal, external),
        "world productivity and trade costs": _union(productivity, costs),
        "world productivity": productivity,
        "world trade costs": costs,
    }
    return {"all": _union(*forces.values()), **forces}


def in_sector(economy: Economy, force: Force, sector: str) -> Force:
    """The part of a force of productivity or of the costs of trade that acts in a sector."""
    if sector != ALL and (other := [given for given in force if not AXES[given].endswith("s")]):
        raise InputError(f"{other[0]} does not differ by sector. Write {ALL} in place of {sector}.")
    chosen = EVERYWHERE if sector == ALL else np.array(economy.sectors) == sector
    return {given: cells & chosen for given, cells in force.items()}


def region_forces(economy: Economy) -> dict[tuple[str, str], Force]:
    """A region's productivity, its trade with abroad, and the costs of moving to it."""
    regions, abroad = np.array(economy.regions), ~economy.at_home
    forces = {}
    for region in economy.home:
        own = regions == region
        forces["productivity", region] = {"productivity": own[:, None]}
        forces["international trade costs", region] = _routes(
            np.outer(own, abroad) | np.outer(abroad, own)
        )
        forces["mobility costs", region] = _moves(own[economy.markets.region][:, None])
    return dict(sorted(forces.items(), key=lambda pair: pair[0][0], reverse=True))


def summarised_forces(economy: Economy) -> dict[tuple[str, str, str, str], Force]:
    """The cells of Tables 6 to 8, by force, region, sector and the origin of migrants."""
    main, regions, forces = main_forces(economy), np.array(economy.regions), {}
    costs = ("export costs", "import costs", "internal trade costs", "foreign trade costs")
    rows = {(name, ALL): main[name] for name in ("productivity", *costs)}
    for region in regions[~economy.at_home].tolist():
        rows["foreign productivity", region] = {"productivity": (regions == region)[:, None]}
    for (key, force), sector in product(rows.items(), [ALL, *economy.sectors]):
        forces[*key, sector, ALL] = in_sector(economy, force, sector)
    markets = regions[economy.markets.region]
    for end, origin in product([ALL, *economy.home], repeat=2):
        pairs = np.outer(*((markets == name) | (name == ALL) for name in (end, origin)))
        forces["mobility costs", end, ALL, origin] = _moves(pairs)
    return forces


def shock(
    force: Force, old: Mapping[str, Floats], new: Mapping[str, Floats], years: Sequence[Year]
) -> float:
    """The mean percentage change in a force of one kind, from its `old` values to its `new`.

    A cell weighs as its share of the force's value added, trade or migrants, averaged over the
    `years`. A route or a move that is closed at either end has no change, and is left out.
    """
    kinds = [name for name in force if name not in WEIGHTS]
    if len(kinds) > 1 or (name := kinds[0]) not in AMOUNTS:
        raise InputError(
            f"There is no {SHOCK} of {listing(kinds, 3)}. Name a force of productivity alone, or "
            "of the costs of trade or of moving."
        )
    cells, amounts = force[name], np.array([AMOUNTS[name](year) for year in years])
    for weight in force.keys() - {name}:
        between = ~np.eye(len(old[weight]), dtype=bool)  # The first two axes, once transposed.
        cells = cells & ((old[weight] * new[weight] > 0).T & between).T
    weights = sum(ratio(each * cells, (each * cells).sum()) for each in amounts)
    changes = 100 * (new[name] / old[name] - 1)
    return float(ratio(np.sum(weights * changes), np.sum(weights), np.nan))


def _union(*forces: Force) -> Force:
    whole: Force = {}
    for force in forces:
        whole |= {name: whole.get(name, False) | cells for name, cells in force.items()}
    return whole


def _routes(pairs: Flags) -> Force:
    return dict.fromkeys(("trade_cost", "trade_weight"), pairs[..., None])


def _moves(pairs: Flags) -> Force:
    return dict.fromkeys(("mobility_cost", "migration_weight"), pairs)
