"""Give a run its simulated country, as files that are then read like anyone else's."""

import io
import logging
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from mpec.errors import InputError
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
        files = {"places.csv": csv_text(country.places).encode()}
        for name, shapes in country.maps.items():
            # By way of memory, as GDAL does not say when a disk is full.
            shapes.to_file(buffer := io.BytesIO(), driver="GeoJSON", layer=name)
            files[f"{name}.geojson"] = buffer.getvalue()
        try:
            for name, content in files.items():
                Path(folder, name).write_bytes(content)
        except OSError as error:
            raise InputError(
                f"The simulated maps could not be written in {folder}: {error.strerror}. Free some "
                "space, or set TMPDIR to another folder."
            ) from None
        yield replace(run, simulated=Path(folder))
