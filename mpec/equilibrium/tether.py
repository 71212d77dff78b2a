"""An equilibrium in which a spring holds the state near its start.

The law of motion r = 0 becomes r + stiffness · (state − start) = 0. That lowers every eigenvalue
by the stiffness, so no state runs away whatever the parameters.
"""

from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from mpec.algebra import Evaluation
from mpec.algebra.blocked import Blocked
from mpec.arrays import Floats
from mpec.equilibrium.system import System


class Tethered(System):
    def __init__(self, system: System, stiffness: float) -> None:
        vars(self).update(vars(system))
        entries = np.full(len(self.states), stiffness), (self.motion_rows, self.states)
        self._spring = csr_array(entries, shape=(len(self.rows.lower), len(self.leaves)))

    def at(self, point: Floats) -> Evaluation:
        return _Pulled(super().at(point), self._spring, point - self.at_start(point))


class _Pulled(Evaluation):
    def __init__(self, plain: Evaluation, spring: csr_array, stretch: Floats) -> None:
        vars(self).update(vars(plain))
        self.values = plain.values + spring @ stretch
        self._plain, self._spring = plain, spring

    @cached_property
    def slopes(self) -> Blocked:
        return self._plain.slopes + self._spring
