"""Give a run its simulated country, as files that are then read like anyone else's."""

import logging
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from mpec.files.run_file import Run
from mpec.files.tables import csv_text

log = logging.getLogger(__name__)


@contextmanager
def with_simulated_files(run: Run) -> Iterator[Run]:
    simulation = run.settings.simulation
    if simulation is None or run.simulated:
        yield run
        return
    from mpec.models.cities.simulation import simulate_country  # It loads the map libraries.

    log.info("Simulating a country of %d cities from seed %d", simulation.cities, simulation.seed)
    country = simulate_country(simulation.seed, simulation.cities)
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "places.csv").write_text(csv_text(country.places), encoding="utf-8")
        for name, shapes in country.maps.items():
            shapes.to_file(Path(folder, f"{name}.geojson"))
        yield replace(run, simulated=Path(folder))
