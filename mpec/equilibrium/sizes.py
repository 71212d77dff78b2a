"""The size past which a model can be solved, but its Jacobian cannot be written out."""

from math import sqrt

from mpec.equilibrium.system import System
from mpec.errors import InputError

# Estimation takes up to some 400 bytes for each. The cities model has these at 1,700 places.
MOST_ENTRIES = 50_000_000


def too_large(system: System) -> str:
    """Why its Jacobian cannot be written out; empty if it can."""
    if (entries := system.rows.kernel.structure.filled) <= MOST_ENTRIES:
        return ""
    return (
        f"the Jacobian has {entries / 1e6:,.0f} million entries, and the limit is "
        f"{MOST_ENTRIES / 1e6:,.0f} million, which {sqrt(MOST_ENTRIES / entries):.0%} as many "
        "places would meet"
    )


def require_room(system: System, job: str) -> None:
    if cause := too_large(system):
        raise InputError(f"The model can be solved, but is too large for {job}: {cause}.")
