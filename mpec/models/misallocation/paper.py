"""The figures that Li, Ma and Tang print, to simulate from and to set results beside."""

import pandas as pd

from mpec.errors import InputError
from mpec.study.inputs import Inputs

TABLE, KEYS = "paper", ["source", "row", "column"]


class Paper:
    """Empty if the run has no table `paper`."""

    def __init__(self, inputs: Inputs) -> None:
        self._rows = pd.DataFrame(columns=[*KEYS, "value"])
        if inputs.has(TABLE):
            self._rows = inputs.table(TABLE, keys=KEYS, numbers="value")

    def figure(self, source: str, row: str, column: str = "value") -> float:
        """One that a simulation cannot do without."""
        figures = self._rows.set_index(KEYS)["value"]
        if (source, row, column) not in figures.index:
            raise InputError(
                "With no table of firms, they are simulated from the paper's figures, and the "
                f"table '{TABLE}' lacks {source}, {row}, {column}. Name your own firms under "
                "[tables], or start from the shipped run, misallocation."
            )
        return float(figures[source, row, column])

    def beside(self, ours: pd.DataFrame, *sources: str) -> pd.DataFrame:
        """`ours`, with `X_paper` after each column X that the sources print."""
        rows = self._rows[self._rows["source"].isin(sources)]
        printed = rows.pivot(index="row", columns="column", values="value").reindex(ours.index)
        columns = {}
        for name, column in ours.items():
            columns[name] = column
            if name in printed and printed[name].notna().any():
                columns[f"{name}_paper"] = printed[name]
        return pd.DataFrame(columns, ours.index)
