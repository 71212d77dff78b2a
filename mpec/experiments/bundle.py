"""Several results that make one named experiment."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import pandas as pd

from mpec.experiments.results import Decomposition, Experiment, Sweep

Result = Experiment | Sweep | Decomposition


class Titled(NamedTuple):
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
