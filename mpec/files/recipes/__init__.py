"""Tables that shipped runs read under `{data}`, and that are made from downloaded files.

A *recipe* joins and reshapes files, which must be exactly as they were published. Its table is made
when a run first asks for it, and is kept only in the result. A file of its name in the data folder
is read in its place.
"""

import importlib
import tempfile
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Recipe:
    """The `function` of a `module` here, which takes the paths of the downloads named `files`."""

    module: str
    function: str
    files: tuple[str, ...]


_CITIES = ("cityinfo.csv", "census_county_2010_v1.xlsx", "2012_city_statistics.csv", "adcodes.csv")
_WORKERS = ("counterfactual_objects.mat", "master_stacked.xlsx")
_PURCHASES = ("2012_firm_land.csv", "2012_city_statistics.csv", "census_county_2010_v1.xlsx")
RECIPES = {
    "land_china/made/firms.csv": Recipe("land", "firms", _PURCHASES[:2]),
    "land_china/made/cities.csv": Recipe("land", "cities", _PURCHASES[1:]),
    "china/made/cities.csv": Recipe("china", "cities", (*_CITIES, *_WORKERS)),
    "china/made/migrant_workers.csv": Recipe("china", "migrant_workers", _WORKERS),
    "china/made/provinces.csv": Recipe("china", "provinces", ("census_county_2010_v1.xlsx",)),
}


def made(file: str, sources: list[Path]) -> tempfile.TemporaryDirectory[str]:
    """A folder that holds `file`, made from the `sources`, for as long as it is referred to."""
    from mpec.files.tables import csv_text  # Listing the runs does not need pandas.

    recipe, folder = RECIPES[file], tempfile.TemporaryDirectory(prefix="mpec-")
    table = getattr(importlib.import_module(f"{__name__}.{recipe.module}"), recipe.function)
    Path(folder.name, Path(file).name).write_text(csv_text(table(*sources)), "utf-8")
    return folder
