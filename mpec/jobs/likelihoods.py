"""The tables that a cities run fits by likelihood."""

from typing import Any

from mpec.equilibrium.model import Model
from mpec.files.run_file import Run
from mpec.models.cities import Economy


def read_likelihoods(run: Run, economy: Economy, model: Model) -> list[Any]:
    """A likelihood for each table under the run's `likelihood` key."""
    return []


def stored_likelihoods(run: Run, economy: Economy) -> tuple[dict[str, Any], dict[str, str]]:
    """Top-level entries of the stored run file, and the files they name, by name in `inputs/`."""
    return {}, {}
