"""From transport maps to least-cost distances and geographic costs.

    found = distances(places, {"road": Mode([Layer(roads, cost=1)], off_network=10)}, cell_km=2)
    costs = mode_choice_costs(found.matrices, {"road": ModeCost(variable=1e-4, fixed=0)})

Matrices have destinations as rows and origins as columns. Pictures are in `geography.pictures`.
"""

from geography.bias import Bias
from geography.boundaries import Crosswalk
from geography.combined import CombinedSurvey
from geography.costs import ModeCost, market_access, mode_choice_costs, mode_shares
from geography.distance import (
    Distances,
    Surface,
    cost_surface,
    distances,
    long_form,
    routes,
    stretches,
)
from geography.errors import MapError
from geography.maps.images import CostRaster
from geography.maps.layers import PAPER_COSTS, Cut, Ferry, Layer, Mode
from geography.maps.scans import Scan
from geography.maps.slopes import WALKING_HOURS, WALKING_MINUTES, Elevation
from geography.maps.streets import read_streets
from geography.places import place_points
from geography.ports import coastal_places, coastal_ports, link_world, ports_used, trade_weighted
from geography.sea import sea_distances
from geography.survey import Survey
from geography.transfers import Combined, Transfer
from geography.years import (
    DistancesByYear,
    distances_by_year,
    market_access_by_year,
    pair_changes,
    place_changes,
)

__all__ = [
    "PAPER_COSTS",
    "WALKING_HOURS",
    "WALKING_MINUTES",
    "Bias",
    "Combined",
    "CombinedSurvey",
    "CostRaster",
    "Crosswalk",
    "Cut",
    "Distances",
    "DistancesByYear",
    "Elevation",
    "Ferry",
    "Layer",
    "MapError",
    "Mode",
    "ModeCost",
    "Scan",
    "Surface",
    "Survey",
    "Transfer",
    "coastal_places",
    "coastal_ports",
    "cost_surface",
    "distances",
    "distances_by_year",
    "link_world",
    "long_form",
    "market_access",
    "market_access_by_year",
    "mode_choice_costs",
    "mode_shares",
    "pair_changes",
    "place_changes",
    "place_points",
    "ports_used",
    "read_streets",
    "routes",
    "sea_distances",
    "stretches",
    "trade_weighted",
]
