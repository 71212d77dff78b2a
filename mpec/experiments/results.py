"""What experiments return: one counterfactual, a sweep, a decomposition, or a bundle of them."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mpec.arrays import Floats
from mpec.audit.findings import Audit, Finding
from mpec.display import Displayed
from mpec.equilibrium.dimensions import ByPlace
from mpec.equilibrium.model import Model, assign
from mpec.equilibrium.solution import Solution
from mpec.errors import InputError, SolveError
from mpec.experiments.change import Members
from mpec.experiments.outcomes import Comparison, Values


@dataclass(frozen=True, kw_only=True)
class Experiment(ByPlace, Solution):
    """A counterfactual equilibrium beside the baseline. One that stopped short has empty tables.

    Its `status`, `message`, `max_residual`, `variables`, `parameter_values`, `stability`,
    `other_families` and `pairs` are those of any `Solution`.

    Attributes:
        places: By id. For each indexed outcome x: `x_pct`, `x_baseline`, `x`, and with intervals
            `x_pct_lower` and `x_pct_upper`. A percentage of a baseline of zero is NaN.
        totals: For each single outcome: `baseline`, `value`, `change`, `pct`, and their intervals.
        summary: The `value` of each number of the baseline's `summary`, and its interval.
        changed: The `baseline` and the `value` of each number that was changed or chosen.
        audit: The findings on this equilibrium; None if the path stopped short.
        completed: The share of the change that was made.
        jumped: Whether the economy left the baseline's branch. `notes` say where.
        levels: The unknowns, and all that was changed or held, by name.
        switched: For each complementarity pair that switched, what binds `before` and `after`.
        relative: The outcomes whose percentages are of another expression.
    """

    places: pd.DataFrame = field(repr=False)
    totals: pd.DataFrame = field(repr=False)
    summary: pd.DataFrame = field(repr=False)
    changed: pd.DataFrame = field(repr=False)
    levels: pd.Series = field(repr=False)
    audit: Audit | None = field(default=None, repr=False)
    completed: float = 1.0
    jumped: bool = False
    notes: tuple[str, ...] = ()
    switched: pd.DataFrame = field(default_factory=pd.DataFrame, repr=False)
    relative: tuple[str, ...] = ()
    _comparison: Comparison | None = field(default=None, repr=False, compare=False)

    def statistics(
        self, function: Callable[[Values], Mapping[Any, float]], *, backwards: bool = False
    ) -> pd.DataFrame:
        """Further numbers from the percentage changes: the `value` of each, and its interval.

        Args:
            function: Gives the numbers by name, from the percentages by outcome. Those of an
                indexed outcome are a Series by id.
            backwards: Take the changes from this equilibrium to the baseline.
        """
        if self._comparison is None:
            raise SolveError(self)
        return self._comparison.statistics(function, backwards)

    def load(self, model: Model) -> None:
        """Put this equilibrium into `model`, as the baseline of a further experiment."""
        members = Members(model)
        for name, value in (self.parameter_values | self.levels.to_dict()).items():
            assign(members[name], value)

    @contextmanager
    def loaded(self, model: Model) -> Iterator[None]:
        """A block within which `model` holds this equilibrium. It has its own values after."""
        members = Members(model)
        with model.variant({name: members[name] for name in self.levels.index}, ()).restored():
            self.load(model)
            yield


def joint_statistics(
    results: Mapping[str, Experiment], function: Callable[[dict[str, Values]], Mapping[Any, Any]]
) -> pd.DataFrame:
    """Numbers from several experiments, such as a ratio of effects, as `Experiment.statistics`.

    Args:
        results: By name. They come from one `Baseline`, or from those that it `advance`s to, so
            the intervals can allow for the errors that they share.
        function: Gives the numbers by name. Its argument has, for each result, the percentage
            `X_pct` of each total and the numbers of the summary. It must work on arrays.
    """
    found = {}
    for name, result in results.items():
        if result._comparison is None:
            raise SolveError(result)
        found[name] = result._comparison
    keys = [(case, name, at) for case, x in found.items() for name, at in x.headlines.items()]

    def named(rows: Floats) -> Mapping[Any, Any]:
        given: dict[str, Values] = {case: {} for case in found}
        for (case, name, _), row in zip(keys, rows, strict=True):
            given[case][name] = row
        with np.errstate(all="ignore"):
            return function(given)

    numbers = np.array([found[case].numbers[at] for case, _, at in keys])
    table = pd.Series(named(numbers), dtype=float).to_frame("value")
    variations = {case: x.variation for case, x in found.items() if x.variation is not None}
    if len(variations) < len(found) or not (sampling := found[name].sampling):
        return table
    if len({each.shape[1] for each in variations.values()}) > 1:
        raise InputError("Those experiments have no errors in common. Run them on one Baseline.")
    moves = np.array([variations[case][at] for case, _, at in keys])
    moves = sampling.through(lambda rows: np.array([*named(rows).values()]), numbers, moves)
    lower, upper = sampling.interval(table["value"].to_numpy(), moves)
    return table.assign(lower=lower, upper=upper)


@dataclass(frozen=True)
class Sweep(ByPlace, Displayed):
    """The counterfactuals at many values of one number.

    Attributes:
        table: By value: `status`, whether it `jumped`, each total with its `_pct`, and the summary.
            A value that the branch does not reach has no numbers.
        places: As in `Experiment`, by value and id.
        notes: Where the branch ends, and whatever else qualifies the result.
        max_residual: Over the values that have numbers; None if none has.
        stable: Whether all of those are; None without a law of motion, or if it was not required.
        cautions: On the bases of its percentages, at the last value that has any.
    """

    table: pd.DataFrame
    places: pd.DataFrame = field(repr=False)
    notes: tuple[str, ...]
    max_residual: float | None
    stable: bool | None
    cautions: tuple[Finding, ...] = ()


@dataclass(frozen=True)
class Decomposition(ByPlace, Displayed):
    """The effect of a change, shared out among its causes.

    Attributes:
        totals: By name, method and part: `pct`, in points of the baseline, with its interval, and
            `change`. The parts of a method add up to its `total`.
        places: The same by id, for the indexed outcomes.
        whole: The experiment with every cause at work.
        notes: Any jumps, and whatever else qualifies the result.
        cases: The `totals` of each equilibrium, as in `Experiment`, by the set of causes at work.
    """

    totals: pd.DataFrame
    places: pd.DataFrame = field(repr=False)
    whole: Experiment = field(repr=False)
    notes: tuple[str, ...]
    cases: Mapping[frozenset[str], pd.DataFrame] = field(default_factory=dict, repr=False)


Result = Experiment | Sweep | Decomposition


class Titled(NamedTuple):
    """A table with its title."""

    title: str
    table: pd.DataFrame


@dataclass(frozen=True)
class Bundle:
    """What a named experiment returns, if one result is not enough.

    Attributes:
        main: Gives the folder its `places.csv` and its totals.
        cases: Further results by name. Each is written to files that end in `-NAME.csv`.
        tables: A title and a table, by the stem of its file. Each is written with its index.
        totals: Headline numbers, in place of those of `main`.
        notes: Sentences that qualify the whole.
    """

    main: Result | None = None
    cases: Mapping[str, Result] = field(default_factory=dict)
    tables: Mapping[str, tuple[str, pd.DataFrame]] = field(default_factory=dict)
    totals: Mapping[str, float] | None = None
    notes: tuple[str, ...] = ()

    @property
    def results(self) -> dict[str, Result]:
        """The cases by name, after `main`, whose name is empty."""
        return ({} if self.main is None else {"": self.main}) | dict(self.cases)
