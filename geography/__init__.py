"""From transport maps to least-cost distances and geographic costs.

    found = distances(places, {"road": Mode([Layer(roads, cost=1)], off_network=10)}, cell_km=2)
    costs = mode_choice_costs(found.matrices, {"road": ModeCost(variable=1e-4, fixed=0)})

Matrices have destinations as rows and origins as columns.
"""

from geography.costs import ModeCost, mode_choice_costs, mode_shares
from geography.distance import Distances, distances, long_form
from geography.errors import MapError
from geography.ports import coastal_places, link_world
from geography.raster import Layer, Mode

__all__ = [
    "Distances",
    "Layer",
    "MapError",
    "Mode",
    "ModeCost",
    "coastal_places",
    "distances",
    "link_world",
    "long_form",
    "mode_choice_costs",
    "mode_shares",
]
