"""The distance from one place to everywhere."""

from dataclasses import dataclass, field

import numpy as np
from rasterio.io import MemoryFile

from geography.grid import Floats, Grid
from geography.sites import site_number
from geography.survey import Survey


@dataclass(frozen=True)
class Surface:
    """`distances` has a value for each cell of `grid`, infinite where there is no way."""

    origin: str
    mode: str
    grid: Grid
    distances: Floats = field(repr=False)

    def geotiff(self) -> bytes:
        """The contents of a GeoTIFF file, with no data where there is no way."""
        values = np.where(np.isfinite(self.distances), self.distances, np.nan).astype(np.float32)
        with MemoryFile() as memory:
            with memory.open(
                driver="GTiff",
                height=self.grid.shape[0],
                width=self.grid.shape[1],
                count=1,
                dtype="float32",
                nodata=np.nan,
                crs=self.grid.crs.to_wkt(),
                transform=self.grid.transform,
                compress="deflate",
                predictor=3,
            ) as file:
                file.write(values, 1)
            return bytes(memory.read())


def cost_surface(survey: Survey, origin: str) -> Surface:
    """By fast marching, whichever engine the survey uses between places."""
    site = site_number(survey.places, origin)
    field = survey.overland_surface(site)
    if len(survey.crossings.lines):
        overland, count = (survey.one_way + survey.one_way.T) / 2, len(survey.places)
        arrivals = survey.crossings.to_terminals(overland)[:, site]
        for terminal in np.flatnonzero(arrivals < 0.99 * overland[count:, site]):
            onward = survey.overland_surface(count + int(terminal))
            field = np.minimum(field, arrivals[terminal] + onward)
    return Surface(origin, survey.name, survey.grid, field)
