"""Find the bounds and inequalities that hold with equality at a point."""

import numpy as np

from mpec.arrays import Floats
from mpec.equilibrium.names import label
from mpec.equilibrium.system import System

TIGHT = 1e-6


def binding_limits(system: System, point: Floats) -> list[str]:
    """A sentence for each."""
    sentences = []
    sizes = np.where(system.in_logs, 1, np.abs(point).clip(min=1e-2))
    used = np.append(system.parameters, system.unknowns)
    for side, bounds in (("lower", system.lower), ("upper", system.upper)):
        for column in used[(np.abs(point - bounds) <= TIGHT * sizes)[used]]:
            name, bound = label(system.leaves[column]), system.levels(bounds)[column]
            sentences.append(f"{name} is at its {side} bound of {bound:g}.")
    rows, values = system.rows, system.at(point).values
    moving = rows.kernel.rows_reading()
    for row in np.flatnonzero(moving & (rows.lower < rows.upper) & (np.abs(values) <= TIGHT)):
        sentences.append(f"The constraint '{rows.sources[row].name}' binds.")
    return sentences
