"""The square root of a table's information, to the digits that its cells hold.

Information is a sum of squares, so it holds half the digits of the slopes. That is too few where
regressors are nearly collinear, as a year and its square are, and the cells are then factorised.
"""

import numpy as np
from scipy.sparse import csr_array, diags_array

from mpec.arrays import Floats
from mpec.estimation.tables import TableAt
from mpec.solvers.linear import Spectrum

# An eigenvalue of the information, scaled to a unit diagonal, has few digits below this.
WEAK = 1e-9
# A singular value of the scaled slopes below this is rounding.
ROUNDING = 1e-11
MOST_ENTRIES = 20_000_000


def information_root(table: TableAt, tangents: Floats) -> Floats:
    """R with RᵀR equal to the information: a few rows for all the cells."""
    with np.errstate(all="ignore"):
        information = table.information(tangents)
    if not np.isfinite(information).all():
        return information
    spectrum = Spectrum.of(information)
    varies, variances = spectrum.varies, table.terms.variances
    weak = spectrum.vectors[:, spectrum.values < WEAK]
    if weak.shape[1] <= np.sum(~varies) or len(variances) * len(varies) > MOST_ENTRIES:
        return spectrum.root()
    weights = csr_array(diags_array(np.sqrt(variances)))
    units = varies / spectrum.sizes
    # Most often the directions are simply null, as under a normalisation.
    if not np.linalg.norm(table.combined(weights, tangents * units @ weak)) > 10 * ROUNDING:
        return spectrum.root()
    triangle = np.linalg.qr(table.combined(weights, tangents * units), mode="r")
    _, values, vectors = np.linalg.svd(triangle, full_matrices=False)
    kept = values > ROUNDING
    return values[kept, None] * vectors[kept] * spectrum.sizes * varies
