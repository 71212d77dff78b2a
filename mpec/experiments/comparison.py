"""A counterfactual beside its baseline, as numbers and as tables."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from mpec.arrays import Floats
from mpec.experiments.intervals import Intervals
from mpec.experiments.outcomes import Outcomes


@dataclass(frozen=True)
class Comparison:
    """`numbers` are laid out as `Outcomes` says, and `variation` as `Intervals` does."""

    outcomes: Outcomes
    before: Floats
    numbers: Floats
    summary_names: tuple[str, ...]
    intervals: Intervals | None
    variation: Floats | None

    def places(self) -> pd.DataFrame:
        table, columns = self.table(), dict[str, pd.Series]()
        for name, at in self.outcomes.columns.items():
            rows = table.iloc[at.to_numpy()].set_axis(at.index)
            columns |= {f"{name}_pct": rows["pct"], f"{name}_baseline": rows["baseline"]}
            columns[name] = rows["value"]
            columns |= {f"{name}_{end}": rows[end] for end in rows if end.startswith("pct_")}
        ids = [place for at in self.outcomes.columns.values() for place in at.index]
        return pd.DataFrame(columns, pd.Index(list(dict.fromkeys(ids)), name="id"))

    def totals(self) -> pd.DataFrame:
        totals = self.outcomes.totals
        return self.table().iloc[list(totals.values())].set_axis(pd.Index(totals, name="name"))

    def summary(self) -> pd.DataFrame:
        columns = {name: column[2 * len(self.before) :] for name, column in self._ends().items()}
        values = {"value": self.numbers[2 * len(self.before) :]}
        return pd.DataFrame(values | columns, pd.Index(self.summary_names, name="name"))

    def table(self) -> pd.DataFrame:
        """A row for each outcome."""
        count, ends = len(self.before), self._ends()
        parts = {"change": slice(count), "pct": slice(count, 2 * count)}
        columns = {"baseline": self.before, "value": self.before + self.numbers[:count]}
        columns |= {name: self.numbers[part] for name, part in parts.items()}
        for name, part in parts.items():
            columns |= {f"{name}_{end}": values[part] for end, values in ends.items()}
        return pd.DataFrame(columns)

    def _ends(self) -> dict[str, Floats]:
        if self.intervals is None or self.variation is None:
            return {}
        with np.errstate(invalid="ignore"):
            lower, upper = self.intervals.ends(self.numbers, self.variation)
        return {"lower": lower, "upper": upper}
