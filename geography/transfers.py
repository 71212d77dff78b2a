"""What a combined mode is made of: other modes, and the stations at which to change."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import geopandas as gpd
import numpy as np
import pandas as pd

from geography.errors import MapError, listed
from geography.maps.attributes import Attributes, Year
from geography.maps.grid import Floats, check_on_earth
from geography.maps.layers import Layer, Mode
from geography.places import place_points

# Stations and lines from two sources rarely agree better, and a much longer reach would put a
# station on a line that it does not serve.
STATION_KM = 1.0


@dataclass(frozen=True)
class Transfer:
    """Stations at which a traveller may change between modes, in any direction.

    Attributes:
        between: The names of two or more parts of a `Combined` mode.
        cost: That of each change, in the units of a distance.
        at: Points or polygons with a coordinate system, or a table of `lon` and `lat`. A polygon
            counts as one point inside it. By default, every place is a station.
        name: What messages call the stations.
        cost_column: The column of `at` with each station's own cost. `cost` then fills its blanks.
        opened: The year in which they opened, or the column of `at` that has it.
        closed: Likewise, the first year in which they are no longer there.
    """

    between: Sequence[str]
    cost: float | None = None
    at: gpd.GeoSeries | pd.DataFrame | None = field(default=None, repr=False)
    name: str = "the stations"
    cost_column: str | None = None
    opened: Year = None
    closed: Year = None

    def __post_init__(self) -> None:
        if isinstance(self.between, str) or not 2 <= len({*self.between}) == len(self.between):
            raise MapError(f"A transfer between {self.between} needs two or more different modes.")
        if not (self.cost_column if self.cost is None else 0 <= self.cost < math.inf):
            raise MapError(f"A change at {self.name} needs a finite cost, of zero or more.")
        _ = self.stations  # So that a fault in them shows at once.

    @cached_property
    def stations(self) -> pd.DataFrame:
        """The `lon`, `lat`, `cost`, `opened` and `closed` of each; one row if `at` is None."""
        table = pd.DataFrame({"lon": [0.0], "lat": 0.0}) if self.at is None else self.at
        if not {"lon", "lat"} <= set(table := place_points(table)):
            raise MapError(f"The table of {self.name} needs a lon and a lat, in degrees.")
        kind = f"{table.index.name} " if table.index.name in ("feature", "line", "row") else ""
        names = [f"{kind}{label} of {self.name}" for label in table.index]
        points = table[["lon", "lat"]].set_axis(names)
        check_on_earth(points)
        attributes = Attributes(table, self.name)
        opened, closed = attributes.years(self.opened, self.closed)
        cost = attributes.fees(self.cost_column, self.cost)
        return points.assign(cost=cost, opened=opened, closed=closed)


@dataclass(frozen=True)
class Combined:
    """A mode whose routes may use several others, and change between them at stations.

    Attributes:
        parts: The modes, by name. Their costs are added, so they must be in the same units.
        transfers: Where a traveller may change, and for how much.
        ends: The parts on which a trip may start and end; by default the first.
        open_ground: The parts that may leave their layers, at their `off_network`; by default the
            first. The others are boarded and left only at stations.
        station_km: How far from one of those others a station may be, and still serve it.
        year: As for a `Mode`: that of the stations, and of each part that has none of its own.
    """

    parts: Mapping[str, Mode]
    transfers: Sequence[Transfer]
    ends: Sequence[str] | None = None
    open_ground: Sequence[str] | None = None
    station_km: float = STATION_KM
    year: float | None = None

    def __post_init__(self) -> None:
        if len(self.parts) < 2 or not all(isinstance(x, Mode) for x in self.parts.values()):
            raise MapError("A combined mode needs two or more parts, none of which is combined.")
        if not 0 < self.station_km < math.inf:
            raise MapError("station_km must be a positive number of kilometres.")
        named = [*self.end_parts, *self.open_parts, *(x for t in self.transfers for x in t.between)]
        if unknown := [name for name in named if name not in self.parts]:
            raise MapError(
                f"'{unknown[0]}' is not one of the modes that are combined: {listed(self.parts)}. "
                "Check its spelling, or add it to them."
            )
        reached = set(self.end_parts)
        for _ in self.parts:
            reached |= {x for t in self.transfers if reached & {*t.between} for x in t.between}
        if unused := [name for name in self.parts if name not in reached]:
            raise MapError(f"No trip can reach the mode '{unused[0]}'. Add a transfer to it.")
        for name, mode in self.parts.items():
            ways = [x for x in mode.layers if not isinstance(x, Layer) or math.isfinite(x.cost)]
            if not (ways or mode.ferries or name in self.open_parts):
                raise MapError(
                    f"The mode '{name}' has no lines or areas to travel on. If it crosses open "
                    "ground, as ships and aircraft do, name it in open_ground."
                )

    @property
    def end_parts(self) -> list[str]:
        """`ends`, or its default."""
        return list(dict.fromkeys(self.ends or list(self.parts)[:1]))

    @property
    def open_parts(self) -> list[str]:
        """`open_ground`, or its default."""
        return list(self.parts)[:1] if self.open_ground is None else list(self.open_ground)

    def year_of(self, part: str) -> float | None:
        """The year in which a `part` is measured."""
        return self.year if (own := self.parts[part].year) is None else own

    @property
    def years_of_change(self) -> Floats:
        """The years in which a shape or a station opens or closes, in order."""
        dates = [transfer.stations[["opened", "closed"]] for transfer in self.transfers]
        years = np.concatenate([*dates, *(m.years_of_change for m in self.parts.values())], None)
        return np.unique(years[np.isfinite(years)])
