"""Routes, cost surfaces and pictures, as the contents of files."""

import io
import logging
import re
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING

import pandas as pd

import geography
from geography.sites import site_number
from mpec.files import map_settings

if TYPE_CHECKING:
    from matplotlib.figure import Figure

log = logging.getLogger(__name__)


class Exports:
    """Collects `files`. Checks the places that are asked for before any is measured."""

    def __init__(self, wanted: map_settings.Outputs, places: pd.DataFrame) -> None:
        self.files: dict[str, str | bytes] = {}
        self._wanted, self._places = wanted, places
        self._routes: list[pd.DataFrame] = []
        for place in [*wanted.surfaces, *(place for pair in wanted.routes for place in pair)]:
            site_number(places, place)

    def add_mode(self, survey: geography.Survey) -> None:
        wanted = self._wanted
        if wanted.routes:
            self._routes.append(geography.routes(survey, [(a, b) for a, b in wanted.routes]))
            table = pd.concat(self._routes, ignore_index=True).replace(float("inf"), float("nan"))
            self.files["routes.geojson"] = table.to_json(drop_id=True, ensure_ascii=False)
        if wanted.pictures:
            from geography import pictures  # Matplotlib is slow to load.

            self._add(f"network-{survey.name}", "png", _png(pictures.draw_network(survey)))
        for place in wanted.surfaces:
            log.info("Marching from %s by %s", place, survey.name)
            surface = geography.cost_surface(survey, place)
            self._add(f"surface-{survey.name}-{place}", "tif", surface.geotiff())
            if wanted.pictures:
                picture = _png(pictures.draw_isochrones(surface, self._places))
                self._add(f"isochrones-{survey.name}-{place}", "png", picture)

    def add_pairs(self, distances: Mapping[str, pd.DataFrame], costs: pd.DataFrame | None) -> None:
        if self._wanted.pictures:
            from geography import pictures

            panels = {f"Distance by {mode}": matrix for mode, matrix in distances.items()}
            panels |= {} if costs is None else {"Geographic cost": costs}
            picture = _png(pictures.draw_against_distance(panels, self._places))
            self._add("cost-against-distance", "png", picture)

    def _add(self, stem: str, extension: str, content: bytes) -> None:
        stem = re.sub(r"[^\w-]", "_", stem)[:80]
        # Two ids can share a safe name, and some file systems ignore letter case.
        while f"{stem}.{extension}".casefold() in map(str.casefold, self.files):
            stem += "_"
        self.files[f"{stem}.{extension}"] = content


def _png(figure: "Figure") -> bytes:
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # A box stands in for the letter.
        figure.savefig(buffer, format="png", dpi=150)
    return buffer.getvalue()
