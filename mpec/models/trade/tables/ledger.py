"""A record of every number that the data work changes."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from mpec.arrays import Floats

COLUMNS = ["year", "step", "item", "region", "partner", "sector", "before", "after"]
ROUNDING = 1e-12


@dataclass(frozen=True)
class Ledger:
    """A `partner` is the exporter of a flow, or the good that is an input."""

    year: str | None = None
    _parts: list[pd.DataFrame] = field(default_factory=list)

    def of(self, year: str | None) -> "Ledger":
        """The same book, open at a year."""
        return replace(self, year=year)

    def record(
        self, step: str, item: str, before: Floats, after: Floats, *names: Sequence[str]
    ) -> None:
        """`names` are those of the region, any partner, and the sector."""
        changed = np.abs(after - before) > ROUNDING * np.abs(before).max(initial=0)
        axes = ["region", "partner", "sector"] if len(names) == 3 else ["region", "sector"]
        cells = zip(axes, names, np.nonzero(changed), strict=True)
        part = pd.DataFrame({axis: np.array(known, object)[at] for axis, known, at in cells})
        part = part.assign(before=before[changed], after=after[changed])
        if len(part):
            labels = {"year": self.year or "", "step": step, "item": item}
            self._parts.append(part.assign(**labels, partner=part.get("partner", "")))

    def table(self) -> pd.DataFrame:
        table = pd.concat(self._parts, ignore_index=True) if self._parts else pd.DataFrame()
        table = table.reindex(columns=COLUMNS)
        return table.set_axis(pd.RangeIndex(1, len(table) + 1, name="entry"))

    def summary(self) -> Iterator[str]:
        if counts := self.table().groupby("step", sort=False).size().to_dict():
            steps = ", ".join(f"{count:,} in {step}" for step, count in counts.items())
            yield f"The data work changed numbers: {steps}. adjustments.csv lists them."
