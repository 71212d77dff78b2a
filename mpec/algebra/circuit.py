"""Slots in levels, each a sum of terms in the slots below it."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from mpec.algebra.assembly import Assembly
from mpec.algebra.blocked import Blocked
from mpec.algebra.chain import Chain
from mpec.algebra.terms import Entries, Terms
from mpec.arrays import Floats, Indices


class Circuit:
    """The first `size` slots are variables, and the rest of level 0 is data.

    Matrices and their vectors list the slots in order of level: `places` has each slot's.
    """

    def __init__(self, size: int, levels: Indices, terms: Sequence[Terms]) -> None:
        self.size, self.levels = size, levels
        self.terms = sorted(terms, key=lambda each: levels[each.targets.flat[0]])
        self.places = np.argsort(np.argsort(levels, kind="stable"))
        self._starts = np.cumsum(np.unique(levels, return_counts=True)[1])[:-1]

    def run(self, inputs: Floats) -> Floats:
        """Every slot's value."""
        slots = np.zeros(len(self.levels))
        slots[: len(inputs)] = inputs
        with np.errstate(all="ignore"):
            for terms in self.terms:
                terms.accumulate(slots)
        return slots

    def chain(self, slots: Floats) -> Chain:
        with np.errstate(all="ignore"):
            values = [slope for terms in self.terms for slope in terms.slopes(slots)]
        return Chain(self._slopes.matrix(values), self._starts, self.size)

    def curvatures(self, slots: Floats, adjoint: Floats) -> Blocked:
        """U, where U + Uᵀ is the sum of each slot's Hessian times its `adjoint`."""
        weights = adjoint[self.places]
        with np.errstate(all="ignore"):
            values = [each for terms in self.terms for each in terms.curvatures(slots, weights)]
        return self._curvatures.matrix(values)

    @cached_property
    def chain_pattern(self) -> Chain:
        return Chain(self._slopes.pattern, self._starts, self.size)

    @property
    def curvature_pattern(self) -> Blocked:
        return self._curvatures.pattern

    @cached_property
    def _slopes(self) -> Assembly:
        return self._assembly([at for terms in self.terms for at in terms.slope_entries])

    @cached_property
    def _curvatures(self) -> Assembly:
        return self._assembly([at for terms in self.terms for at in terms.curvature_entries])

    def _assembly(self, entries: list[Entries]) -> Assembly:
        places = self.places
        return Assembly([(places[rows], places[columns]) for rows, columns in entries], len(places))
