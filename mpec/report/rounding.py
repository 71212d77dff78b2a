"""Tell an experiment's changes from the solver's rounding."""

import pandas as pd

# A change in percent below this is the solver's rounding.
UNCHANGED = 1e-7


def without_rounding(rows: pd.DataFrame) -> pd.DataFrame:
    """With zeros for such changes: in `x_pct` of places, or in `pct` and `change` of totals."""
    rows = rows.copy()
    for name in rows.select_dtypes("number").filter(regex=r"(^|_)pct(_lower|_upper)?$"):
        twin = name.replace("pct", "change")
        both = [name, twin] if name.startswith("pct") and twin in rows else [name]
        rows.loc[rows[name].abs() < UNCHANGED, both] = 0
    return rows
