"""Read and draw a run's maps, without measuring them."""

from pathlib import Path

import numpy as np

import geography
from mpec.audit.findings import Finding, counted
from mpec.errors import InputError, listing
from mpec.files import map_settings
from mpec.files.run_file import Run
from mpec.files.run_tables import open_places
from mpec.jobs.maps.exports import Exports
from mpec.jobs.maps.prices import Pricing
from mpec.jobs.maps.surveys import read_sites, read_surveys
from mpec.jobs.maps.world import sea_legs


def check_maps(run: Run, wanted: map_settings.Geography) -> tuple[list[str], list[Finding]]:
    """The places' ids, and the findings."""
    table = open_places(run)
    places = read_sites(table)
    if wanted.outputs.market_access:
        table.positive("population")
    drawn = f"{counted(len(wanted.modes), 'mode')} around {counted(len(places), 'place')}"
    findings = [Finding("maps", True, f"They were drawn, for {drawn}, but not measured.")]
    try:
        # Each checks its own entries as it is made.
        Exports(wanted.outputs, places)
        Pricing(run, wanted, places)
        if wanted.ports:
            sea_legs(run, wanted.ports, places, Path(), measure=False)
        surveys = read_surveys(run, wanted, places, None)
        while surveys:  # One at a time, so that each mode's raster is freed.
            findings += _stranded(surveys.pop(0))
    except geography.MapError as error:
        raise InputError(f"{run.path}: {error}") from None
    return list(places.index), findings


def _stranded(survey: geography.Survey) -> list[Finding]:
    far = survey.snapped_km.index[np.isinf(survey.snapped_km)]
    detail = f"By {survey.name}, no passable ground is within snap_km of {listing(far)}."
    return [Finding("maps", None, detail)] * bool(len(far))
