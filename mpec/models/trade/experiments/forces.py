"""The forces of Pei's Tables 10 and 11: which of an economy's givens each one moves."""

from typing import TypeAlias

import numpy as np

from mpec.arrays import Flags
from mpec.models.trade.economy import Economy

# Flags on the cells of each given, by its name.
Force: TypeAlias = dict[str, Flags]

EVERYWHERE = np.array(True)
DEFICITS = ("deficit", "deficit_ratio", "workers_saving", "owners_saving")


def union(*forces: Force) -> Force:
    whole: Force = {}
    for force in forces:
        whole |= {name: whole.get(name, False) | cells for name, cells in force.items()}
    return whole


def main_forces(economy: Economy) -> dict[str, Force]:
    """Table 10's rows, then the forces that its model lacks."""
    home, workers = economy.at_home, economy.at_home[economy.markets.region]
    moving, supply = _moves(EVERYWHERE), {"registered": workers}
    internal, external = _routes(np.outer(home, home)), _routes(home[:, None] != home)
    abroad = {
        "foreign productivity": {"productivity": ~home[:, None]},
        "foreign trade costs": _routes(np.outer(~home, ~home)),
        "foreign labour": {"registered": ~workers},
    }
    forces = {
        "productivity": {"productivity": home[:, None]},
        "labour": union(moving, supply),
        "mobility costs": moving,
        "labour supply": supply,
        "trade costs": union(internal, external),
        "internal trade costs": internal,
        "international trade costs": external,
        "foreign forces": union(*abroad.values()),
        **abroad,
        "tariffs": {"tariff": EVERYWHERE},
        "capital and land": dict.fromkeys(("capital", "land"), EVERYWHERE),
        "deficits": dict.fromkeys(DEFICITS, EVERYWHERE),
    }
    return {"all": union(*forces.values()), **forces}


def joint_forces(economy: Economy) -> dict[str, Force]:
    """The last panel of Table 11."""
    main = main_forces(economy)
    productivity, costs = {"productivity": EVERYWHERE}, _routes(EVERYWHERE)
    return {
        "productivity and trade costs": union(main["productivity"], main["trade costs"]),
        "world productivity and trade costs": union(productivity, costs),
        "world productivity": productivity,
        "world trade costs": costs,
    }


def sector_forces(economy: Economy) -> dict[tuple[str, str], Force]:
    main, sectors = main_forces(economy), np.array(economy.sectors)
    return {
        (name, sector): {given: cells & (sectors == sector) for given, cells in main[name].items()}
        for name in ("productivity", "international trade costs", "internal trade costs")
        for sector in economy.sectors
    }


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


def _routes(pairs: Flags) -> Force:
    return dict.fromkeys(("trade_cost", "trade_weight"), pairs[..., None])


def _moves(pairs: Flags) -> Force:
    return dict.fromkeys(("mobility_cost", "migration_weight"), pairs)
