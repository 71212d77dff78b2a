"""Find the bounds and inequalities that hold with equality at a point."""

import numpy as np

from mpec.arrays import Floats
from mpec.equilibrium.names import label
from mpec.equilibrium.rows import Rows
from mpec.equilibrium.system import System
from mpec.equilibrium.units import variable_sizes

TIGHT = 1e-6
# The share of its natural size against which a variable near zero is measured.
NEAR_ZERO = 1e-2


def binding_limits(system: System, point: Floats) -> list[str]:
    """A sentence for each."""
    used, rows = np.append(system.parameters, system.unknowns), Rows.imposed(system, point, TIGHT)
    lowered, gaps = system.rows, np.abs(rows.at.values)
    is_limit = lowered.kernel.rows_reading() & (lowered.lower < lowered.upper)
    room = np.minimum(np.abs(point - system.lower), np.abs(system.upper - point))

    # The natural sizes take a factorisation, so first see whether any limit is near at all.
    generous = np.where(system.in_logs, 1, np.nanmax(np.abs(point), initial=1))
    near = np.flatnonzero(is_limit)
    if len(near):
        near = near[(gaps <= TIGHT * rows.sizes_for(generous))[near]]
    sizes = np.where(system.in_logs, 1, np.abs(point))
    if len(near) or ((room <= TIGHT * generous) & ~system.in_logs)[system.unknowns].any():
        sizes = np.where(
            system.in_logs, 1, np.fmax(sizes, NEAR_ZERO * variable_sizes(system, point))
        )

    sentences = []
    for side, bounds in (("lower", system.lower), ("upper", system.upper)):
        for column in used[(np.abs(point - bounds) <= TIGHT * sizes)[used]]:
            name, bound = label(system.leaves[column]), system.levels(bounds)[column]
            sentences.append(f"{name} is at its {side} bound of {bound:g}.")
    allowed = TIGHT * rows.sizes_for(sizes) if len(near) else gaps
    for row in near[(gaps <= allowed)[near]]:
        sentences.append(f"The constraint '{lowered.sources[row].name}' binds.")
    return sentences
