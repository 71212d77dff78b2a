"""A way from one model's data to another's: (1 − t) F₀ + t F₁ = 0, with t a parameter."""

from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from mpec.algebra import Evaluation
from mpec.algebra.blocked import Blocked
from mpec.arrays import Floats, Indices
from mpec.equilibrium.names import label
from mpec.equilibrium.system import System
from mpec.errors import InputError, listing


class Blended(System):
    """It has the columns and rows of `new`, whose last parameter is t."""

    def __init__(self, old: System, new: System) -> None:
        vars(self).update(vars(new))
        self._old, self._new = old, new
        columns = ([label(leaf) for leaf in each.leaves] for each in (new, old))
        rows = ([label(each.rows.sources[row]) for row in each.equations] for each in (old, new))
        self._columns = _order(*columns)
        # Rows that are no equations play no part on the way, so any will do.
        self._rows = np.zeros(len(new.rows.sources), np.intp)
        self._rows[new.equations] = old.equations[_order(*rows)]

    def at(self, point: Floats) -> Evaluation:
        old = self._old.at(point[self._columns])
        return _Mixed(old, self._new.at(point), point[-1], self._rows, np.argsort(self._columns))


class _Mixed(Evaluation):
    def __init__(
        self, old: Evaluation, new: Evaluation, share: float, rows: Indices, columns: Indices
    ) -> None:
        self._parts, self._share, self._rows, self._columns = (old, new), share, rows, columns
        with np.errstate(invalid="ignore"):
            self._gaps = new.values - old.values[rows]
            self.values = new.values - (1 - share) * self._gaps

    @cached_property
    def slopes(self) -> Blocked:
        (old, new), share, count = self._parts, self._share, len(self._gaps)
        last = np.arange(count), np.full(count, len(self._columns) - 1)
        in_share = csr_array((self._gaps, last), shape=new.slopes.shape)
        before = old.slopes.rows(self._rows).columns(self._columns)
        return (1 - share) * before + share * new.slopes + in_share


def require_alike(names: list[str], others: list[str]) -> None:
    if odd := sorted(set(names) ^ set(others)):
        raise InputError(
            f"Only one of the two sets of data gives the model {listing(odd, 4)}. An experiment "
            "can change the numbers, but must keep the same places, variables and equations."
        )


def _order(names: list[str], wanted: list[str]) -> Indices:
    require_alike(names, wanted)
    place = {name: number for number, name in enumerate(names)}
    return np.array([place[name] for name in wanted], np.intp)
