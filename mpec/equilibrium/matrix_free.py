"""The linearisation of a large model, which forms no matrix with a row and a column for each state.

Eigenvalues come from Arnoldi's method, which finds the outermost without proving that it has.
"""

from functools import cached_property

import numpy as np
from scipy.sparse import csr_array, diags_array
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from mpec.algebra.blocked import Blocked
from mpec.arrays import Floats, Indices
from mpec.equilibrium.stability import Complex, Linearisation, Stability
from mpec.equilibrium.system import System, filled
from mpec.equilibrium.units import scale_above
from mpec.solvers import krylov
from mpec.solvers.linear import SingularMatrix, Solver
from mpec.solvers.scaling import unit_for
from mpec.solvers.sketch import RoughInverse, Sketch, sketched

# Of a solve along the way, which the next correction mends.
PATH_TOLERANCE = 1e-2
EIGENVALUE_TOLERANCE = 1e-4
ARNOLDI_VECTORS, ARNOLDI_RESTARTS = 20, 30
FEWEST_STATES = 2 * ARNOLDI_VECTORS
# A reciprocal condition number below this may be due to the units of the unknowns alone.
DOUBTFUL = 1e-6


def linearised(system: System, point: Floats) -> Linearisation:
    """For following the motion and judging stability. Raises `SingularMatrix`."""
    is_large = (
        len(system.static_unknowns) >= krylov.LARGE_ORDER
        and len(system.states) >= FEWEST_STATES
        and system.rows.kernel.structure.is_mostly_dense()
    )
    return (MatrixFree if is_large else Linearisation)(system, point)


def local_properties(system: System, point: Floats) -> tuple[float, Stability | None]:
    """A square system's reciprocal condition number, and its stability if it has a motion."""
    stability = None
    try:
        linear = linearised(system, point)
        stability = linear.stability() if system.model.motion else None
        condition = linear.reciprocal_condition()
        if condition < DOUBTFUL and not isinstance(linear, MatrixFree):
            condition = max(condition, _in_own_units(system, point))
        return condition, stability
    except SingularMatrix:
        return 0.0, stability


def _in_own_units(system: System, point: Floats) -> float:
    """The reciprocal condition number, with each unknown in units of its size."""
    units = unit_for(scale_above(system, point))[system.unknowns]
    if (units == 1).all():
        return 0.0
    slopes = system.at(point).slopes.rows(system.equations).columns(system.unknowns)
    return krylov.solver_for(slopes.times(csr_array(diags_array(units)))).reciprocal_condition()


class MatrixFree(Linearisation):
    def settling(self, residuals: Floats) -> Floats:
        return -self._static_solve(residuals, PATH_TOLERANCE)

    def responding(self, move: Floats) -> Floats:
        return self.settling(self.static_in_states @ move)

    def shifted(self, diagonal: Floats) -> Solver:
        """Roughly solves with R + diag(`diagonal`)."""
        places = np.arange(len(self.system.static_unknowns), len(self.system.unknowns))
        added = csr_array((diagonal, (places, places)), self._sketch.sparse.shape)
        return _Last(RoughInverse(self._sketch.plus(added)), places, len(self.system.unknowns))

    def is_stable(self) -> bool:
        return self._leading[0].real < 1

    def stability(self) -> Stability:
        if not (largest := self._outermost("LM")):
            return super().stability()
        (value, vector), system = self._leading, self.system
        return Stability(
            eigenvalue=float(value.real),
            spectral_radius=float(max(abs(value), abs(largest[0]))),
            centre=system.leaves[system.states[np.argmax(np.abs(vector))]].name,
        )

    def reciprocal_condition(self) -> float:
        return krylov.solver_for(self._whole).reciprocal_condition()

    @cached_property
    def _whole(self) -> Blocked:
        system = self.system
        rows = self.at.slopes.rows(np.append(system.static_rows, system.motion_rows))
        return rows.columns(np.append(system.static_unknowns, system.states))

    @cached_property
    def _sketch(self) -> Sketch:
        return sketched(self._whole)

    @cached_property
    def _leading(self) -> tuple[complex, Complex]:
        return self._outermost("LR") or (self.modes[0].eigenvalue, self.modes[0].right)

    def _outermost(self, which: str) -> tuple[complex, Complex] | None:
        count = len(self.system.states)
        try:
            values, vectors = eigs(
                LinearOperator((count, count), self._implied, dtype=float),
                1,
                which=which,
                v0=np.random.default_rng(0).normal(size=count),
                ncv=ARNOLDI_VECTORS,
                maxiter=ARNOLDI_RESTARTS,
                tol=EIGENVALUE_TOLERANCE,
            )
        except ArpackError:
            return None
        return values[0], vectors[:, 0]

    def _implied(self, move: Floats) -> Floats:
        """M @ move."""
        static = self._static_solve(self.static_in_states @ move, EIGENVALUE_TOLERANCE / 10)
        return move - self.motion_in_states @ move + self.motion_slopes @ static

    def _static_solve(self, right: Floats, tolerance: float) -> Floats:
        if isinstance(self.static_factor, krylov.Iterative):
            return self.static_factor.solve(right, tolerance=tolerance)
        return self.static_factor.solve(right)


class _Last:
    """Solves for the last `places` of a system whose other rows are zero."""

    def __init__(self, solver: Solver, places: Indices, order: int) -> None:
        self._solver, self._places, self._order = solver, places, order

    def solve(self, right: Floats, /) -> Floats:
        return self._solver.solve(filled(np.zeros(self._order), self._places, right))[self._places]
