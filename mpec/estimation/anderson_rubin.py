"""Tests and confidence sets that hold however weak the instruments are for the parameter in hand.

The statistic is Stock and Wright's (2000) S, which for a linear model is Anderson and Rubin's:
gᵀV⁻¹g, with the moments g and their covariance V both taken at the values under test. It needs no
estimate of those values, and so no first stage. The other parameters are put where S is least,
which takes them to be well identified. A *set* is all the values that the test accepts.
"""

import logging
from collections.abc import Iterator, Mapping
from contextlib import suppress
from itertools import groupby, pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import Bounds, brentq, minimize
from scipy.special import chdtri

from mpec.arrays import Floats, Indices
from mpec.equilibrium.branch import follow
from mpec.equilibrium.system import filled
from mpec.errors import InputError
from mpec.estimation.first_stage import WEAK_F, first_stage
from mpec.estimation.gmm import inverse_root
from mpec.estimation.hypotheses import END_TOLERANCE, Test, Unattainable, held_at, places_of
from mpec.estimation.iterate import Iterate, is_equality
from mpec.estimation.local_optimum import ZERO_SHARE, LocalOptimum, Names
from mpec.estimation.standard_errors import checked_level
from mpec.estimation.variance import needing_variance
from mpec.solvers.linear import SingularMatrix, or_one

log = logging.getLogger(__name__)

USE = "Anderson-Rubin test"
# Values are tried this many standard errors apart, and farther out this share of their distance.
NEAR_SPACING, FAR_SPACING = 0.5, 0.4
# They reach this many times the parameter's size or error, whichever is the larger.
REACH = 1e3
# With strong instruments S only grows, so a rejection this many errors away is the last tried.
STRONG_REACH = 10.0
GRADIENT_TOLERANCE = 1e-3  # In standard errors. S is then within its square of the least.
# The other parameters move by so many standard errors at most. Far away S levels off whatever the
# hypothesis, as V grows with the residuals.
MOST_MOVE, MOST_EVALUATIONS = 6.0, 60
# A value is rejected at once if S / 2 is too high, even less this many times its predicted fall.
FALL_MARGIN = 10.0


def anderson_rubin_test(local: LocalOptimum, hypothesis: Mapping[str, Any]) -> Test:
    """The test of values by name."""
    places, held = held_at(local, hypothesis)
    profile = _Profile(local, places)
    try:
        with local.working():
            return Test(USE, profile.least(held), profile.freedom)
    except Unattainable as cause:
        raise InputError(f"The model has no equilibrium under this hypothesis: {cause}.") from None


def anderson_rubin_sets(local: LocalOptimum, names: Names, level: float) -> pd.DataFrame:
    """A row for each piece of each parameter's set."""
    rows: dict[tuple[str, int], tuple[float, float, str]] = {}
    for place in places_of(local, names):
        log.info("Finding the Anderson-Rubin set of %s", name := local.names[place])
        with local.working():
            pieces = _Scan(local, place, checked_level(level)).pieces()
        rows |= {(name, number): piece for number, piece in enumerate(pieces, 1)}
    keys = pd.MultiIndex.from_tuples(list(rows), names=["name", "piece"])
    return pd.DataFrame(list(rows.values()), keys, ["lower", "upper", "note"])


class _Profile:
    """The least S with the parameters at `places` held. Each search sets out from the last."""

    def __init__(self, local: LocalOptimum, places: Indices) -> None:
        self._residuals = local.targets.require_residuals(USE)
        self._residuals.require_invertible(USE)
        with needing_variance(USE):
            _ = local.variance.of_residuals
        if is_equality(local.system).any():
            raise InputError(
                f"There can be no {USE} with an equality among the parameters. Let it determine "
                "one of them as an unknown."
            )
        self._local, self._places = local, places
        self._others = np.setdiff1d(np.arange(len(local.names)), places)
        self._rows = local.targets.data.index.get_indexer(self._residuals.names)
        self._here = Iterate(local.problem, local.point)
        root = self._root(self._here)
        self.freedom = len(root) - self._basis(root).shape[1]
        if self.freedom < 1:
            raise InputError(
                f"There can be no {USE}, as the other parameters can fit every moment. It makes no "
                "use of likelihoods: fix the parameters that they determine, or add instruments."
            )

    def least(self, held: Floats, critical: float | None = None) -> float:
        """With them at the coordinates `held`. With `critical`, only on the right side of that."""
        here, others = self._here, self._others
        present = here.point[here.system.parameters]
        plain = filled(present, self._places, held)
        # The others start where the estimate's own weights would put them, to first order.
        slopes = here.jacobian[:, others]
        sizes = or_one(np.linalg.norm(slopes, axis=0))
        misses = here.residuals + here.jacobian @ (plain - present)
        step = np.linalg.lstsq(slopes / sizes, -misses)[0] / sizes
        try:
            self._here = self._at(filled(plain, others, plain[others] + step))
        except Unattainable:
            self._here = self._at(plain)
        return self._minimised(critical)

    def _minimised(self, critical: float | None) -> float:
        start, (least, first) = self._here, self._statistic(self._here)
        # Where there is no equilibrium, the minimiser is told of a rise that it can step back from.
        undefined = least + MOST_MOVE**2
        origin, basis = start.point[start.system.parameters], self._basis(self._root(start))

        def halved(move: Floats) -> tuple[float, Floats]:
            nonlocal least
            with suppress(Unattainable):
                there = self._at(goal := origin + basis @ move) if move.any() else start
                value, gradient = self._statistic(there)
                if value < least:
                    least, self._here = value, there
                if move.any():  # A parameter that a bound has stopped has no more effect.
                    gradient = gradient * (goal == self._within_bounds(goal))
                return value / 2, gradient @ basis / 2
            return undefined, 0 * move

        lowest = least / 2 - FALL_MARGIN * np.sum((first @ basis / 2) ** 2)
        if basis.size and (critical is None or lowest <= critical < least):
            options = {"gtol": GRADIENT_TOLERANCE, "maxfun": MOST_EVALUATIONS}
            box, none = Bounds(-MOST_MOVE, MOST_MOVE), np.zeros(basis.shape[1])
            minimize(halved, none, jac=True, method="L-BFGS-B", bounds=box, options=options)
        return least

    def _within_bounds(self, parameters: Floats) -> Floats:
        system = self._local.problem.system
        return parameters.clip(system.lower[system.parameters], system.upper[system.parameters])

    def _at(self, parameters: Floats) -> Iterate:
        problem = self._local.problem
        end = follow(problem.system, self._here.point, self._within_bounds(parameters))
        if end.failure:
            raise Unattainable(end.failure)
        with suppress(SingularMatrix), np.errstate(all="ignore"):
            there = Iterate(problem, end.point)
            if np.isfinite(there.objective) and np.isfinite(there.jacobian).all():
                return there
        raise Unattainable("the moments or their derivatives are not finite")

    def _root(self, here: Iterate) -> Floats:
        """C with CᵀC = V⁻¹. The targets that are not instruments keep their covariance."""
        covariance = self._local.covariance.fillna(0).to_numpy(copy=True)
        own = self._residuals.covariance(here.fit.moments.residual_values)
        covariance[np.ix_(self._rows, self._rows)] = own
        is_used = here.problem.objective.is_weighted
        return inverse_root(covariance * np.outer(is_used, is_used))

    def _basis(self, root: Floats) -> Floats:
        """Moves of the other parameters, a column each, along which S is about a sum of squares."""
        slopes = root @ self._here.moment_jacobian[:, self._others]
        sizes = or_one(np.linalg.norm(slopes, axis=0))
        _, values, vectors = np.linalg.svd(slopes / sizes, full_matrices=False)
        moves = vectors[values > ZERO_SHARE].T / values[values > ZERO_SHARE] / sizes[:, None]
        return np.eye(len(self._local.names))[:, self._others] @ moves

    def _statistic(self, here: Iterate) -> tuple[float, Floats]:
        """S and its gradient, which allows for the change in V."""
        residuals, moments, root = self._residuals, here.fit.moments, self._root(here)
        misses = root @ (moments.values - here.problem.objective.data.to_numpy())
        adjoint = misses @ root
        by_row = adjoint[self._rows] @ residuals.summing
        scores = residuals.correlation.times(by_row * residuals.within(moments.residual_values))
        of_covariance = residuals.within(by_row * scores) @ moments.residuals_times(here.tangents)
        return float(misses @ misses), 2 * (adjoint @ here.moment_jacobian - of_covariance)


class _Side(NamedTuple):
    """The values tried on one side of the estimate, outwards, as coordinates.

    Attributes:
        tried: Each with whether it is accepted. The ends of pieces are among them.
        end: What the last stands for if it is accepted: a bound, infinity, or NaN if not known.
        accepted, rejected: The note for either case.
    """

    tried: list[tuple[float, bool]]
    end: float
    accepted: str = ""
    rejected: str = ""


class _Scan:
    """The set of the parameter at `place`, from values tried ever farther to each side."""

    def __init__(self, local: LocalOptimum, place: int, level: float) -> None:
        self._local, self._place, self._level = local, place, level
        self._column, self._size = local.system.parameters[place], local.parameter_scale[place]
        local.targets.require_residuals(USE)
        with needing_variance(USE):
            self._error = np.sqrt(abs(local.variance.sandwich[place, place])) or self._size
            self._is_strong = bool((first_stage(local) >= WEAK_F).all())

    def pieces(self) -> list[tuple[float, float, str]]:
        below, above = self._side(-1), self._side(1)
        tried = [*reversed(below.tried), *above.tried]
        unseen = [side.rejected for side in (below, above) if not side.tried[-1][1]]
        found = []
        for is_accepted, run in groupby(tried, key=lambda each: each[1]):
            if is_accepted:
                first, *_, last = 2 * list(run)
                lower, upper, notes = first[0], last[0], []
                if first is tried[0]:
                    lower, notes = below.end, [below.accepted]
                if last is tried[-1]:
                    upper, notes = above.end, [*notes, above.accepted]
                found.append((self._value(lower), self._value(upper), _joined(*notes, *unseen)))
        empty = "Every value tried is rejected, so an instrument, the model or a bound is wrong."
        return found or [(np.nan, np.nan, _joined(empty, *unseen))]

    def _side(self, sign: int) -> _Side:
        local, word = self._local, "Below" if sign < 0 else "Above"
        profile = _Profile(local, np.array([self._place]))
        critical, known = float(chdtri(profile.freedom, 1 - self._level)), dict[float, float]()

        def excess(coordinate: float, roughly: bool = False) -> float:
            """In square roots, in which it is nearly linear."""
            if coordinate not in known:
                least = profile.least(np.array([coordinate]), critical if roughly else None)
                known[coordinate] = float(np.sqrt(least) - np.sqrt(critical))
            return known[coordinate]

        bound = (local.system.lower if sign < 0 else local.system.upper)[self._column]
        grid = list(self._grid(sign, bound))
        tried = [(grid[0], excess(grid[0], roughly=True) <= 0)]
        try:
            for near, far in pairwise(grid):
                if (is_accepted := excess(far, roughly=True) <= 0) != tried[-1][1]:
                    end = brentq(excess, near, far, xtol=END_TOLERANCE * abs(far - near))
                    tried.append((end, True))
                tried.append((far, is_accepted))
                is_far = abs(far - grid[0]) > STRONG_REACH * self._error
                if self._is_strong and is_far and not is_accepted:
                    break
        except Unattainable as cause:
            note = f"{word} {self._value(tried[-1][0]):.4g} no value could be tried: {cause}."
            return _Side(tried, np.nan, note, note)
        if grid[-1] == bound:
            return _Side(tried, bound, f"{word}, the set ends at the bound.")
        note = f"{word}, it has no end as far as {self._value(grid[-1]):.4g}, the last value tried."
        return _Side(tried, bound, note)

    def _grid(self, sign: int, bound: float) -> Iterator[float]:
        local, centre = self._local, self._local.point[self._column]
        size, error = self._size, self._error
        reach = np.log(REACH) if local.system.in_logs[self._column] else REACH * max(size, error)
        distance = 0.0
        while distance < abs(bound - centre):
            yield centre + sign * distance
            if distance >= reach:
                return
            distance += max(NEAR_SPACING * min(size, error), FAR_SPACING * distance)
        yield bound

    def _value(self, coordinate: float) -> float:
        return float(np.exp(coordinate) if self._local.system.in_logs[self._column] else coordinate)


def _joined(*sentences: str) -> str:
    return " ".join(filter(None, sentences))
